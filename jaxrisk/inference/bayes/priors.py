"""Prior distributions, by parameter name."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Scalar

from jaxrisk.distributions import GED, HansenT, JohnsonSU, Skewed, StudentT
from jaxrisk.errors import InputError, unknown
from jaxrisk.inference.bayes.packing import packed, unpacked
from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.models import Model, core
from jaxrisk.parameters.constraints import Context, Interval, Value
from jaxrisk.parameters.leaves import follow
from jaxrisk.parameters.space import Coordinates, FreeParameter, ParameterSpace
from jaxrisk.parameters.structured import TransitionMatrix
from jaxrisk.window import Window

# Above one, so that no regime drops out of the chain and leaves its parameters to the prior.
_MOVES = 2.0


@dataclasses.dataclass(frozen=True)
class _Narrowed(Interval):
    """An interval cut to a prior's support, so that a sampler meets no wall."""

    inner: Any = None

    @property
    def dependent(self) -> bool:
        return self.inner.dependent

    def bounds(self, context: Context) -> tuple[Value, Value]:
        low, high = self.inner.bounds(context)
        return jnp.maximum(low, self.low), jnp.minimum(high, self.high)  # type: ignore[arg-type]


def _default(item: FreeParameter, model: Model, stickiness: float) -> dist.Distribution | None:
    """Return a parameter's default prior; None for a proper, unit-free law of its coordinates."""
    leaf = item.leaves[0]
    if isinstance(item.constraint, TransitionMatrix):
        return dist.Dirichlet(_MOVES + stickiness * np.eye(leaf.shape[0]))
    if not np.isfinite(item.constraint.box[0]):
        return dist.Normal(0.0, 1.0)
    return {
        (StudentT, "nu"): dist.Gamma(2.0, 0.1),  # Juarez and Steel (2010)
        (HansenT, "nu"): dist.Gamma(2.0, 0.1),
        (HansenT, "skew"): dist.Normal(0.0, 0.3),
        (JohnsonSU, "skew"): dist.Normal(0.0, 1.0),
        (JohnsonSU, "shape"): dist.LogNormal(math.log(2.0), 0.5),
        (GED, "nu"): dist.LogNormal(math.log(1.7), 0.5),
        (Skewed, "xi"): dist.LogNormal(0.0, 0.3),
    }.get((type(follow(model, leaf.owner)), leaf.stem))  # type: ignore[arg-type]


class Posterior(Likelihood):
    """Minus the log-posterior in the coordinates, for the optimiser; and its density for samplers.

    Attributes:
        priors: For each free parameter, a `packed` law of the parameter itself, which the
            constraints truncate. None is flat in the parameter if `flat`, and otherwise a default
            in its coordinates.
        unbounded: Whether to optimise the density that samplers see, whose modes are never on a
            bound. Otherwise it is the log-likelihood plus the logs of `priors`.
    """

    priors: tuple[Any, ...]
    flat: bool = eqx.field(static=True)
    unbounded: bool = eqx.field(static=True)
    by_regime: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        chosen: Mapping[str, Any] | None,
        flat: bool,
        stickiness: float,
        unbounded: bool,
        parallel_time: bool,
    ) -> None:
        space, chosen = ParameterSpace(model), dict(chosen or {})
        if space.size == 0:
            raise InputError(
                f"{model.name} has no parameters, so it takes no prior; use method 'mle'"
            )
        names = list(dict.fromkeys(n for b in space.free for n in (b.name, b.leaves[0].stem)))
        for name, prior in chosen.items():
            if name not in names:
                raise unknown("parameter in the priors:", name, names)
            if not isinstance(prior, dist.Distribution):
                raise InputError(
                    f"the prior of {name} must be a numpyro distribution; got {prior!r}"
                )
        own = [chosen.get(item.name, chosen.get(item.leaves[0].stem)) for item in space.free]
        defaults = [None if flat else _default(b, model, stickiness) for b in space.free]
        self.priors = tuple(
            packed(_as_arrays(d if p is None else p)) for p, d in zip(own, defaults, strict=True)
        )
        self.space = space.with_constraints(
            [_within(b, p) for b, p in zip(space.free, own, strict=True)]
        )
        self.flat, self.unbounded, self.parallel_time = flat, unbounded, parallel_time
        self.by_regime = any(b.name in chosen and b.name != b.leaves[0].stem for b in space.free)

    def improper(self) -> list[str]:
        """The parameters whose prior has no finite integral."""
        return [
            item.name
            for item, prior in zip(self.space.free, unpacked(self.priors), strict=True)
            if not np.isfinite(item.constraint.box[0])
            and (prior is None or isinstance(prior, dist.ImproperUniform))
        ]

    def log_prior(self, u: Coordinates, window: Window, jacobian: bool) -> tuple[Model, Scalar]:
        """The model at `u`, and its log-prior: a density in `u` if `jacobian`."""
        model, log_jacobians = self.space.decode_with_jacobians(u, window)
        arrays, total = jax.tree.leaves(model), jnp.zeros((), u.dtype)
        for item, prior, log_jacobian in zip(
            self.space.free, unpacked(self.priors), log_jacobians, strict=True
        ):
            if prior is not None:
                total += prior.log_prob(arrays[item.leaves[0].position]).sum()
            elif not self.flat and _is_scale(item.constraint):
                # Beta(3, 4): the ends of a scale's range are safeguards, not plausible values.
                inside = jnp.clip(u[item.start : item.stop], 1e-7, 1 - 1e-7)
                total += (2 * jnp.log(inside) + 3 * jnp.log1p(-inside)).sum()
            if jacobian and (prior is not None or self.flat):
                total += log_jacobian
        return model, total

    def log_density(self, z: Coordinates, window: Window) -> Scalar:
        """The prior's log-density in the unbounded coordinates, up to a constant."""
        u, log_slope = self.space.to_box(z)
        model, log_prior = self.log_prior(u, window, jacobian=True)
        value = self.loglik(model, window) + log_prior + log_slope
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def __call__(self, u: Coordinates, data: Window) -> Scalar:
        model, penalty = self._penalised(u, data)
        return penalty - self.loglik(model, data)

    def penalty(self, u: Coordinates, data: Window) -> Scalar:
        return self._penalised(u, data)[1]

    def _penalised(self, u: Coordinates, window: Window) -> tuple[Model, Scalar]:
        model, log_prior = self.log_prior(u, window, jacobian=self.unbounded)
        if self.unbounded:
            inside = jnp.where(np.isfinite(self.space.box[0]), u, 0.5)
            log_prior += jnp.log(inside * (1 - inside)).sum()
        return model, -log_prior

    def identified(self, model: Model, window: Window) -> Model:
        """Order the regimes from calm to turbulent, unless their priors tell them apart."""
        return model if self.by_regime else core.ordered(model, window)

    def describe(self, z: Coordinates, window: Window) -> tuple[Value, Scalar]:
        """A draw's parameters and log-likelihood."""
        model = self.space.decode(self.space.to_box(z)[0], window)
        return self.space.flatten(self.identified(model, window)), model.loglik(window)


def _is_scale(constraint: Any) -> bool:
    """Whether the parameter has the data's unit and ranges over orders of magnitude."""
    return isinstance(constraint, Interval) and constraint.unit > 0 and constraint.bend > 0


def _as_arrays(prior: dist.Distribution | None) -> dist.Distribution | None:
    """Turn a prior's settings into arrays, so that they are a compiled program's arguments."""
    if prior is not None:
        prior = jax.tree.map(
            lambda leaf: np.asarray(leaf, float) if isinstance(leaf, float) else leaf, prior
        )
        prior._validate_args = False
    return prior


def _within(item: FreeParameter, prior: dist.Distribution | None) -> Any:
    inner = item.constraint
    if prior is None or not isinstance(inner, Interval):
        return inner
    support = getattr(prior.support, "base_constraint", prior.support)
    low = float(np.max(getattr(support, "lower_bound", -np.inf)))
    high = float(np.min(getattr(support, "upper_bound", np.inf)))
    plain = not (inner.dependent or inner.unit)
    if plain and (low >= inner.high or high <= inner.low):  # type: ignore[operator]
        raise InputError(
            f"the prior of {item.name} lies outside its range, {inner.low:g} to {inner.high:g}"
        )
    return _Narrowed(low, high, bend=inner.bend, reciprocal=inner.reciprocal, inner=inner)
