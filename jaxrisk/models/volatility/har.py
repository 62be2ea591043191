"""The heterogeneous autoregression of a realised measure."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.distributions.catalogue import random_laws
from jaxrisk.models.volatility.base import ConditionalScale
from jaxrisk.models.volatility.measured import ReadsMeasure
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.window import Window
from jaxrisk_kernels.numerics.markov import total

_WEEK, _MONTH = 5, 22


class HARState(NamedTuple):
    level: Scalar
    floor: Scalar
    measures: tuple[Scalar, ...]  # latest first


def _most_weight(model: Any, window: Window) -> Scalar:
    """Bound a weight, so that on average its term adds at most five times the variance."""
    return 5 * window.variance / model.mean_measure(window)


class HAR(ReadsMeasure, ConditionalScale):
    """The heterogeneous autoregression of Corsi (2009), as the variance of the return.

        h' = omega + daily x + weekly mean(last 5 x) + monthly mean(last 22 x)

    x is the measure of a day's variance, and h' the conditional variance of the next return.
    The weights maximise the likelihood of the returns, so they make up for what the measure
    misses, such as the night. Before the window, x is taken to be at its mean.

    Args:
        law: Of the shocks; normal by default.
        omega: The intercept, above zero.
        daily, weekly, monthly: The weights, at least zero.
        inputs: The measure's name; by default `rv`, or `range` where there is no `rv`.

    Example:
        >>> HAR(StudentT(), inputs=["range"]).name
        'zero-har-std'
    """

    law: Law = Normal()
    omega: Number = param(0.1, Interval(1e-8, 10.0, unit=2, bend=7.0))
    daily: Number = param(0.25, Interval(0.0, _most_weight, bend=3.0))
    weekly: Number = param(0.4, Interval(0.0, _most_weight, bend=3.0))
    monthly: Number = param(0.25, Interval(0.0, _most_weight, bend=3.0))

    def start_level(self, window: Window) -> Scalar:
        return self.omega + (self.daily + self.weekly + self.monthly) * self.mean_measure(window)

    def init(self, window: Window) -> HARState:
        level, floor = super().init(window)
        return HARState(level, floor, (self.mean_measure(window),) * (_MONTH - 1))

    def update(self, state: HARState, y: Scalar, x: Any = None) -> HARState:
        measures = (x[self.measure], *state.measures)
        week = total(measures[:_WEEK])
        month = week + total(measures[_WEEK:])
        level = self.omega + self.daily * measures[0]
        level += self.weekly / _WEEK * week + self.monthly / _MONTH * month
        return HARState(self.limited(level, state.floor), state.floor, measures[:-1])

    def regime_properties(self) -> list[dict[str, Scalar]]:
        """Report nothing: persistence belongs to the measure, which is not modelled."""
        return [{}]

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        variance = np.exp(rng.normal(0, 0.7, count)) / self.law.spread**2
        parts = variance * rng.dirichlet([1, 2, 2, 2], count).T
        values = dict(zip(("omega", "daily", "weekly", "monthly"), parts, strict=True))
        return self._with(law=random_laws(self.law, rng, count), **values)
