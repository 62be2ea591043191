"""Finite-sample null distributions.

Under a correct model the hits are independent coin flips and the PITs are uniform, whatever the
model is. So a statistic of them has a null law that depends only on the length and the level, and
one enumeration or simulation serves every backtest of that size.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaln

DRAWS = 1999
# A sequence costs time and memory for each hit, so long samples get fewer: (most hits, draws).
# The shortest are the subsamples of overlapping forecasts, whose p-values are read far in the tail.
DRAWS_BY_EXPECTED_HITS = ((5, 19_999), (50, DRAWS), (1000, 999), (np.inf, 199))
CACHED_SIZES = 32
# Ties are common, and rounding must not split them.
_TIE = 1e-8


@dataclasses.dataclass(frozen=True)
class NullLaw:
    """A discrete law of a statistic whose large values reject."""

    ascending: np.ndarray
    at_least: np.ndarray

    @classmethod
    def exact(cls, values: np.ndarray, probabilities: np.ndarray) -> "NullLaw":
        order = np.argsort(values)
        at_least = np.cumsum(probabilities[order][::-1])[::-1]
        return cls(values[order], np.append(np.minimum(at_least, 1.0), 0.0))

    @classmethod
    def simulated(cls, values: np.ndarray) -> "NullLaw":
        """Counts the observed value as one more draw, which keeps the test's size."""
        values = np.sort(values[~np.isnan(values)])
        return cls(values, np.arange(values.size + 1, 0, -1) / (values.size + 1))

    def p_value(self, statistic: float) -> float:
        if math.isnan(statistic):
            return np.nan
        slack = _TIE * (1 + abs(statistic))
        return float(self.at_least[self.ascending.searchsorted(statistic - slack)])

    def p_values(self, statistics: np.ndarray) -> np.ndarray:
        return self.at_least[self.ascending.searchsorted(statistics - _TIE * (1 + abs(statistics)))]


@dataclasses.dataclass(frozen=True)
class Hits:
    """Hit sequences of `n` days, stored by hit, in order of sequence and then of day.

    `depth` is a hit's PIT divided by the level: uniform under a correct model.
    """

    sequences: int
    n: int
    level: float
    sequence: np.ndarray
    day: np.ndarray
    depth: np.ndarray

    @classmethod
    def observed(cls, hit: np.ndarray, level: float, pit: np.ndarray | None = None) -> "Hits":
        day = np.flatnonzero(hit)
        depth = np.full(day.size, np.nan) if pit is None else pit[day] / level
        return cls(1, hit.size, level, np.zeros_like(day), day, depth)

    def total(self, values: np.ndarray | None = None) -> np.ndarray:
        """For each sequence, the sum of `values` over its hits; by default their number."""
        return np.bincount(self.sequence, values, self.sequences)


@functools.lru_cache(CACHED_SIZES)
def null_hits(n: int, level: float) -> Hits:
    """Sequences under a correct model. The seed is fixed, so p-values are reproducible."""
    # Past about a hundred days a hit, it is the days that take the memory.
    cost = n * max(level, 0.01)
    sequences = next(draws for most, draws in DRAWS_BY_EXPECTED_HITS if cost <= most)
    rng = np.random.default_rng(0)
    days = sequences * n
    # Drawing the gaps costs one number for each hit, not for each day.
    enough = int(days * level + 10 * np.sqrt(days * level) + 10)
    position = np.cumsum(np.minimum(rng.geometric(level, enough), days + 1)) - 1
    sequence, day = (part.astype(np.int32) for part in np.divmod(position[position < days], n))
    return Hits(sequences, n, level, sequence, day, 1 - rng.random(day.size))


@functools.lru_cache(8 * CACHED_SIZES)
def _simulated_law(statistic: Callable[[Hits], np.ndarray], n: int, level: float) -> NullLaw:
    return NullLaw.simulated(statistic(null_hits(n, level)))


def simulated_p(statistic: Callable[[Hits], np.ndarray], value: float, hits: Hits) -> float:
    """The Monte Carlo p-value (Dufour 2006) of `value`, the `statistic` of the observed `hits`."""
    return _simulated_law(statistic, hits.n, hits.level).p_value(value)


def log_choose(n: int | np.ndarray, k: np.ndarray) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def likely_counts(n: int, level: float) -> np.ndarray:
    """The numbers of hits outside which a correct model has a probability below 1e-12."""
    mean, reach = n * level, 7.5 * np.sqrt(n * level) + 10
    return np.arange(max(0, int(mean - reach)), min(n, int(mean + reach)) + 1)


def binomial_probability(counts: np.ndarray, n: int, level: float) -> np.ndarray:
    return np.exp(log_choose(n, counts) + counts * np.log(level) + (n - counts) * np.log1p(-level))
