"""The prior and the likelihood of many particles at once, on the devices.

A particle holds the normal scores of the bounded coordinates. A uniform prior is then a standard
normal law, and a posterior has lighter tails than in the chains' logistic coordinates.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from scipy.special import log_ndtr

from jaxrisk.inference.smc.evidence import Evidence, pooled_evidence
from jaxrisk.inference.smc.particles import Cloud
from jaxrisk.inference.smc.proposals import Points
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.parameters.structured import TransitionMatrix
from jaxrisk.runtime.batches import CPU_LANES, take
from jaxrisk.runtime.devices import Devices
from jaxrisk.window import Window

if TYPE_CHECKING:
    from jaxrisk.inference.bayes.priors import Posterior

# Some particles, and whether their likelihoods are wanted.
Question = tuple[Points, bool]


def _terms(
    shared: tuple["Posterior", Window, Bool[Array, ""]], batches: Float[Array, "batch lane free"]
) -> Float[Array, "batch lane 2"]:
    """Log-priors up to a constant, and log-likelihoods if they are `wanted`."""
    posterior, window, wanted = shared
    bounded = np.isfinite(posterior.space.box[0])

    def one(x: Array) -> Array:
        u = jnp.where(bounded, jax.scipy.special.ndtr(x), x)
        model, log_prior = posterior.log_prior(u, window, jacobian=True)
        loglik = lax.cond(
            wanted,
            lambda: posterior.loglik(model, window).astype(x.dtype),
            lambda: jnp.zeros((), x.dtype),
        )
        return jnp.stack([log_prior - (bounded * x**2).sum() / 2, loglik])

    return lax.map(jax.vmap(one), batches)


def _swapping_regimes(space: ParameterSpace) -> np.ndarray:
    order, named = np.arange(space.size), {item.name: item for item in space.free}
    for name, item in named.items():
        own, size = np.arange(item.start, item.stop), item.stop - item.start
        twin = named.get(name.removesuffix("_1") + "_2") if name.endswith("_1") else None
        if twin and twin.stop - twin.start == size:
            order[own], order[twin.start : twin.stop] = np.arange(twin.start, twin.stop), own
        elif isinstance(item.constraint, TransitionMatrix) and size == 2:
            order[own] = own[::-1]
    return order


def _terms_by_window(shared: tuple, batches: Float[Array, "batch window lane free"]) -> Array:
    posterior, windows, wanted = shared
    each = jax.vmap(lambda window, own: _terms((posterior, window, wanted), own), (0, 1), 1)
    return each(windows, batches)


class Evaluator:
    """Evaluates the particles of a batch of windows, `width` for each window in a call."""

    def __init__(
        self, posterior: "Posterior", windows: Window, devices: Devices, width: int
    ) -> None:
        self.posterior, self.dtype = posterior, windows.mean.dtype
        self._windows, self._devices = windows, devices
        each = math.ceil(width / devices.count)
        lanes = CPU_LANES if devices.platform == "cpu" else each
        lanes = min(
            lanes, devices.most_lanes or lanes, posterior.space.template.search.lanes or lanes
        )
        self._shape = (devices.count * math.ceil(each / lanes), lanes)

    def __call__(self, asked: dict[int, Question]) -> dict[int, Float[np.ndarray, "particle 2"]]:
        """Return the log-priors and log-likelihoods of each asking window's particles."""
        wanted = np.bool_(any(likelihood for _, likelihood in asked.values()))
        width, count, parts = math.prod(self._shape), len(self._windows.mean), []
        anyones = next(iter(asked.values()))
        sets = [asked.get(row, anyones)[0] for row in range(count)]
        for start in range(0, max(map(len, sets)), width):
            rows = np.arange(start, start + width).reshape(self._shape)
            batches = np.stack([each[rows % len(each)] for each in sets], 1).astype(self.dtype)
            if count == 1:
                shared = (self.posterior, take(self._windows, 0), wanted)
                parts.append(
                    np.asarray(self._devices.split(_terms, shared, batches[:, 0]))[:, None]
                )
            else:
                shared = (self.posterior, self._windows, wanted)
                parts.append(np.asarray(self._devices.split(_terms_by_window, shared, batches)))
        terms = np.concatenate(parts, dtype=float).swapaxes(0, 1).reshape(count, -1, 2)
        return {
            row: np.where([True, likelihood], terms[row, : len(points)], 0)
            for row, (points, likelihood) in asked.items()
        }


class Target:
    """One window's posterior. `ask` takes its particles to the `evaluator`."""

    def __init__(self, evaluator: Evaluator, ask: Callable[[Question], np.ndarray]) -> None:
        self._posterior, self._dtype, self._ask = evaluator.posterior, evaluator.dtype, ask
        self.evaluations = 0

    @classmethod
    def alone(cls, posterior: "Posterior", window: Window, devices: Devices, width: int) -> Self:
        evaluator = Evaluator(posterior, take(window, None), devices, width)
        return cls(evaluator, lambda question: evaluator({0: question})[0])

    def __call__(self, points: Points, likelihood: bool = True) -> Float[np.ndarray, "particle 2"]:
        """Each particle's log-prior and log-likelihood."""
        terms = self._ask((points, likelihood))
        self.evaluations += likelihood * len(points)
        return np.where(np.isfinite(terms).all(axis=1, keepdims=True), terms, -np.inf)

    def sample(self, count: int, moves: int, rng: np.random.Generator) -> tuple[Cloud, Evidence]:
        """Temper from a standard normal law to the prior, and from there to the posterior.

        The constraints truncate the prior, so neither its draws nor its integral are known. The
        first leg gives both, and the evidence is the ratio of the two legs' integrals.
        """

        def to_prior(points: Points) -> np.ndarray:
            normal = -(points**2).sum(axis=1) / 2
            return np.column_stack([normal, self(points, likelihood=False)[:, 0] - normal])

        points = rng.normal(size=(count, self._posterior.space.size))
        cloud = Cloud(points, self.mirror(points), moves, rng)
        prior = cloud.temper(to_prior)
        joint = cloud.temper(self) if np.isfinite(prior).all() else prior
        return cloud, pooled_evidence(joint - prior)

    def mirror(self, points: Points) -> np.ndarray | None:
        """The order of coordinates that swaps two regimes, if the density at `points` allows it."""
        order = _swapping_regimes(self._posterior.space)
        if (order == np.arange(len(order))).all():
            return None
        some = points[:: max(len(points) // CPU_LANES, 1)]
        plain, swapped = np.split(self(np.concatenate([some, some[:, order]])), 2)
        return order if np.isclose(plain, swapped, 1e-4, 1e-3).all(axis=1).mean() > 0.9 else None

    def logistic(self, points: Points) -> Points:
        """The particles in the chains' coordinates, which `Posterior.describe` takes."""
        bounded = np.isfinite(self._posterior.space.box[0])
        z = np.where(bounded, log_ndtr(points) - log_ndtr(-points), points)
        return z.astype(self._dtype)
