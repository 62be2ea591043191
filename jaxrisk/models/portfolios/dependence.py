"""Filters of normal scores: static, score-driven and switching copulas."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxrisk.distributions import Mixture
from jaxrisk.distributions.copulas.family import CopulaLaw, Family, Pairs, Prepared, Scores
from jaxrisk.models import core
from jaxrisk.models.core import Model, Search
from jaxrisk.models.regimes.switching import Switching, SwitchingState
from jaxrisk.models.volatility.base import log_uniform
from jaxrisk.parameters import Interval, param
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import markov
from jaxrisk_kernels.numerics.correlation import for_each_pair

Point = Scores | Prepared


def dependence_lanes() -> int | None:
    """Return one lane on a CPU, where too few likelihoods wait to fill its vectors; else None."""
    return 1 if jax.default_backend() == "cpu" else None


class StaticCopula(core.SeveralAssets, Model):
    """The same copula on every date. The state is its coordinates."""

    family: Family

    def init(self, window: Window) -> Pairs:
        return self.family.coordinates.astype(window.values.dtype)

    def predict(self, state: Pairs) -> CopulaLaw:
        return CopulaLaw(self.family, state)

    def moved(self, f: Pairs, score: Pairs, probability: Scalar | None) -> Pairs:
        """The next coordinates. A regime's score counts by its filtered `probability`."""
        return f

    def step(self, state: Pairs, y: Point, x: core.Inputs = None) -> tuple[Pairs, Scalar]:
        log_density, score = self.family.evaluate(state, y)
        return self.moved(state, score, None), log_density

    def update(self, state: Pairs, y: Point) -> Pairs:
        return self.step(state, y)[0]

    def _prepared(self, window: Window) -> Prepared:
        return Prepared(self.family.features(jnp.asarray(window.values)))

    def loglik(self, window: Window) -> Scalar:
        f, points = self.init(window), self._prepared(window)
        return jnp.where(window.valid, jax.vmap(self.predict(f).logpdf)(points), 0).sum()

    def for_assets(self, count: int) -> Self:
        return self._with(family=self.family.for_assets(count))

    @property
    def search(self) -> Search:
        return Search(starts=1, carried=1, lanes=dependence_lanes())

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        return self._with(family=self.family.random_starts(rng, count))

    def regime_properties(self) -> list[dict[str, Scalar]]:
        """Return the measures of association at the long-run level, averaged over the pairs."""
        association = self.family.association(self.family.coordinates)
        return [{name: values.mean() for name, values in association._asdict().items()}]


class ScoreDrivenCopula(StaticCopula):
    """f' = level + b (f - level) + a s, where s is the gradient of the log-density in f.

    The level is that of the family's own parameters. `a` and `b` are numbers, or have a value for
    each coordinate.
    """

    a: Float[Array, "..."] = param(0.015, Interval(0.0, 2.0, bend=7.0))
    b: Float[Array, "..."] = param(0.97, Interval(0.0, 0.9999, bend=-5.0))

    def moved(self, f: Pairs, score: Pairs, probability: Scalar | None) -> Pairs:
        a, b = jnp.broadcast_to(self.a, f.shape), jnp.broadcast_to(self.b, f.shape)
        if probability is not None:
            score = score * for_each_pair(probability, len(f))
        f = (1 - b) * self.family.coordinates + b * f + a * score
        low, high = self.family.limits
        return jnp.where(f < low, low, jnp.where(f > high, high, f))

    def loglik(self, window: Window) -> Scalar:
        return Model.loglik(self, window)

    def for_assets(self, count: int) -> Self:
        sized, pairs = super().for_assets(count), count * (count - 1) // 2
        if np.shape(self.a) in ((), (pairs,)):
            return sized
        return sized._with(a=np.full(pairs, self.a[0]), b=np.full(pairs, self.b[0]))

    @property
    def search(self) -> Search:
        return Search(starts=2, carried=2, lanes=dependence_lanes())

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        each = np.ones((count, *[1] * np.ndim(self.a)))
        a, decay = log_uniform(rng, 0.003 * each, 0.1), log_uniform(rng, 0.003 * each, 0.3)
        return super().random_starts(rng, count)._with(a=a, b=1 - decay)

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return [super().regime_properties()[0] | {"persistence": jnp.mean(self.b)}]


class SwitchingCopula(Switching, core.SeveralAssets):
    """A hidden Markov chain picks each date's copula (Bernardi and Catania, 2019)."""

    regimes: tuple[StaticCopula, ...]

    def predict(self, state: SwitchingState) -> Mixture:
        pairs = enumerate(zip(self.regimes, state.regimes, strict=True))
        laws: Any = tuple(CopulaLaw(regime.family, f, k) for k, (regime, f) in pairs)
        return Mixture(markov.predict_regimes(state.filtered, self.transition), laws)

    def step(
        self, state: SwitchingState, y: Any, x: core.Inputs = None
    ) -> tuple[SwitchingState, Scalar]:
        """Filter one date, computing each regime's density and score in one pass."""
        points = y if type(y) is tuple else (y,) * len(self.regimes)
        parts = list(zip(self.regimes, state.regimes, points, strict=True))
        logs, scores = zip(*(m.family.evaluate(f, point) for m, f, point in parts), strict=True)
        predicted = markov.predict_regimes(state.filtered, self.transition)
        filtered, loglik = markov.hamilton_step(predicted, logs)
        moves = zip(parts, scores, filtered, strict=True)
        moved = tuple(regime.moved(f, score, p) for (regime, f, _), score, p in moves)
        return state._replace(regimes=moved, filtered=filtered), loglik

    def _prepared(self, window: Window) -> tuple[Prepared, ...]:
        return tuple(regime._prepared(window) for regime in self.regimes)

    def for_assets(self, count: int) -> Self:
        return self._with(regimes=tuple(regime.for_assets(count) for regime in self.regimes))

    @property
    def search(self) -> Search:
        return dataclasses.replace(self.regimes[0].search, starts=8, carried=2, scouts=1)

    def turbulence(self, window: Window) -> Float[Array, " regime"]:
        """Rank regimes by their correlation, since assets move together in a crisis."""
        return jnp.stack([row["correlation"] for row in self.regime_properties()])
