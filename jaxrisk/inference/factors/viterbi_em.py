"""Saidane's (2022) Viterbi-EM: decode the regimes, then estimate as if they had been seen."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxrisk.inference.search.bfgs import Transformation, bounded_bfgs
from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.models.factors import FHMV, FactorHMM
from jaxrisk.models.factors.base import Decoded, FactorModel
from jaxrisk.models.factors.parts import GQARCH, SPECIFIC_FLOOR, Component
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import factors

_VARIANCE_EVALUATIONS = 4
# The factors' variances depend on the loadings, which the closed forms ignore. So an iteration can
# lose a little, and one without gain is not yet the end.
_PATIENCE = 3


class BestPath(Likelihood):
    """Minus the log-density of the returns and their best path of regimes."""

    def __call__(self, u: Coordinates, data: Window) -> Scalar:
        return -self.space.decode(u, data).decode(data).score

    def penalty(self, u: Coordinates, data: Window) -> Scalar:
        """Return the offset that makes the fit report the usual log-likelihood."""
        return self.space.decode(u, data).loglik(data) + self(u, data)


class _State(NamedTuple):
    best: Coordinates
    value: Scalar
    converged: Bool[Array, ""]
    sound: Bool[Array, ""]
    memory: Float[Array, " 0"]
    curvature: Array  # the memory of the numerical step's own solver
    idle: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class ViterbiEM:
    """A solver whose update is one iteration. It reads no gradient, so XLA computes none."""

    def memory_shape(self, size: int) -> tuple[int, ...]:
        return (0,)

    def transformation(self, space: ParameterSpace) -> Transformation:
        template = space.template
        size = ParameterSpace(_Variances.of(template)).size if isinstance(template, FHMV) else 0

        def init(point: Coordinates) -> _State:
            worst, no = jnp.asarray(jnp.inf, point.dtype), jnp.asarray(False)
            curvature = jnp.zeros((size, size), point.dtype)
            return _State(point, worst, no, no, point[:0], curvature, jnp.int32(0))

        def update(
            _: Any, state: _State, point: Coordinates, *, data: Window, tolerance: Scalar, **__: Any
        ) -> tuple[Coordinates, _State]:
            model = space.decode(point, data)
            decoded = model.decode(data)
            model, curvature = closed_form_step(model, decoded, data), state.curvature
            if isinstance(model, FHMV):
                model, curvature = _variance_step(model, decoded.path, data, curvature)
            value = -decoded.score
            better = value < state.value
            idle = jnp.where(value < state.value - tolerance, 0, state.idle + 1)
            return space.encode(model, data) - point, state._replace(
                best=jnp.where(better, point, state.best),
                value=jnp.where(better, value, state.value),
                converged=idle >= _PATIENCE,
                sound=jnp.isfinite(value),
                curvature=curvature,
                idle=idle,
            )

        return Transformation(init, update)


def closed_form_step(model: FactorModel, decoded: Decoded, window: Window) -> FactorModel:
    """The chain, means, loadings and specific variances, by the paper's equations 22 to 25."""
    regress = jax.vmap(_regressed, (0, 0, 0, 0, None))
    model = model.with_stacked(
        regress(model.stacked(), decoded.weights, decoded.means, decoded.covariances, window)
    )
    weights = decoded.weights.reshape(len(model.regimes), -1, len(decoded.path))
    if model.transition is not None:
        taken = weights.sum(1)
        transition = _frequencies(taken[:, :-1] @ taken[:, 1:].T, model.transition)
        model = eqx.tree_at(lambda m: m.transition, model, transition)
    if isinstance(model, FactorHMM) and model.shares is not None:
        model = eqx.tree_at(lambda m: m.shares, model, _frequencies(weights.sum(2), model.shares))
    return model


def _frequencies(counts: Array, old: Array) -> Array:
    totals = counts.sum(1, keepdims=True)
    return jnp.where(totals > 0, counts / totals, old)


def _regressed(
    old: Component,
    weights: Float[Array, " time"],
    means: Float[Array, "time factor"],
    covariances: Float[Array, "time factor factor"],
    window: Window,
) -> Component:
    days = weights.sum()
    weights = weights / days
    mu = weights @ window.values - old.loadings @ (weights @ means)
    centred, weighted = window.values - mu, weights[:, None] * means
    doubt = jnp.tensordot(weights, covariances, 1)
    root = jnp.linalg.cholesky(doubt + means.T @ weighted)
    # Asset i loads on the first i factors only. The leading blocks of one Cholesky factor serve
    # each of those smaller regressions.
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
    loadings = jnp.tril(centred.T @ weighted @ inverse.T) @ inverse
    unexplained = weights @ (centred - means @ loadings.T) ** 2
    specific = unexplained + (loadings @ doubt * loadings).sum(1)
    new = Component(mu, loadings, jnp.maximum(specific, SPECIFIC_FLOOR * window.variance))
    # On fewer dates than this the regression is perfect, and the component would collapse.
    return jax.tree.map(lambda a, b: jnp.where(days > len(root) + 1, a, b), new, old)


class _Variances(eqx.Module):
    """What is found numerically. Scaling a factor's loadings does the work of a free beta0."""

    dynamics: tuple[GQARCH, ...]
    scales: Float[Array, "regime factor"] = param(dataclasses.MISSING, Interval(0.5, 1.5))

    @classmethod
    def of(cls, model: FHMV) -> "_Variances":
        return cls(model.dynamics, jnp.ones((len(model.regimes), model.n_factors)))


def _variance_step(
    model: FHMV, path: Int[Array, " time"], window: Window, memory: Array
) -> tuple[FHMV, Array]:
    """Some BFGS steps on the likelihood along the path: the paper's equation 26."""
    space = ParameterSpace(_Variances.of(model))
    optimizer = bounded_bfgs(*space.box)
    grams = [part.gram for part in model.components]
    projections = factors.pick(path, model.projections(window.values))

    def loss(u: Coordinates) -> Scalar:
        trial = space.decode(u, window)
        regimes = list(map(factors.Regime, grams, (d.coefficients for d in trial.dynamics)))
        scales = factors.entries(trial.scales)
        return -factors.path_loglik(regimes, scales, path, projections, window.count)

    def evaluate(carry: tuple, _: None) -> tuple[tuple, None]:
        trial, state = carry
        value, gradient = jax.value_and_grad(loss)(trial)
        step, state = optimizer.update(gradient, state, trial, value=value, tolerance=0.0)
        return (trial + step, state), None

    point = space.encode(space.template, window)
    state = optimizer.init(point)._replace(memory=memory)  # type: ignore[attr-defined]
    state = lax.scan(evaluate, (point, state), length=_VARIANCE_EVALUATIONS)[0][1]
    found, stacked = space.decode(state.best, window), model.stacked()
    rescaled = Component(stacked.mu, stacked.loadings * found.scales[:, None], stacked.specific)
    model = eqx.tree_at(lambda m: m.dynamics, model.with_stacked(rescaled), found.dynamics)
    return model, state.memory
