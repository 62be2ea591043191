"""Finite-sample null distributions.

Under a correct model the hits are independent coin flips and the PITs are uniform, whatever the
model is. So a statistic of them has a null law that depends only on the length and the level, and
one enumeration or simulation serves every backtest of that size. A simulated law changes slowly
with the length, so long samples share those of a grid of lengths.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from jaxrisk.segments import Segments

DRAWS = 1999
# A sequence costs time and memory for each hit, so long samples get fewer: (most hits, draws).
# The shortest are the subsamples of overlapping forecasts, whose p-values are read far in the tail.
DRAWS_BY_EXPECTED_HITS = ((5, 19_999), (50, DRAWS), (1000, 999), (np.inf, 199))
CACHED_SIZES = 64
# Below either, a law has atoms that move with the length, so each length is simulated for itself.
FEWEST_SHARING_DAYS, FEWEST_SHARING_HITS = 500, 8
# Ties are common, and rounding must not split them.
_TIE = 1e-8


def tied_with(statistic: Any) -> Any:
    """The least value that counts as being as large as the statistic."""
    return statistic - _TIE * (1 + abs(statistic))


@dataclasses.dataclass(frozen=True)
class ExactLaw:
    """The enumerated law of a statistic whose large values reject."""

    values: np.ndarray
    probabilities: np.ndarray

    def p_value(self, statistic: float) -> float:
        return min(float(self.probabilities[self.values >= tied_with(statistic)].sum()), 1.0)

    def p_values(self, statistics: np.ndarray) -> np.ndarray:
        order = np.argsort(self.values)
        at_least = np.append(np.cumsum(self.probabilities[order][::-1])[::-1], 0.0)
        return np.minimum(at_least[self.values[order].searchsorted(tied_with(statistics))], 1.0)


def monte_carlo_p(draws: np.ndarray, statistic: float) -> float:
    """Dufour's (2006) p-value. It counts `statistic` as one more draw, which keeps the size."""
    if math.isnan(statistic):
        return np.nan
    return (1 + np.count_nonzero(draws >= tied_with(statistic))) / (1 + draws.size)


def ranked_p(ordered: np.ndarray, statistics: np.ndarray) -> np.ndarray:
    """`monte_carlo_p` for several statistics, against draws in rising order."""
    p = (1 + ordered.size - ordered.searchsorted(tied_with(statistics))) / (1 + ordered.size)
    return np.where(np.isnan(statistics), np.nan, p)


def simulated_length(n: int, level: float) -> int:
    """The length of the simulated sequences that a sample of `n` days is compared with."""
    if n < FEWEST_SHARING_DAYS or n * level < FEWEST_SHARING_HITS:
        return n
    # The laws change fastest while few hits are expected on consecutive days.
    per_doubling = 8 if n * level**2 < 2 else 3
    return round(1000 * 2 ** (round(per_doubling * math.log2(n / 1000)) / per_doubling))


def by_simulated_length(sizes: np.ndarray, level: float) -> Iterator[tuple[int, np.ndarray]]:
    """Each `simulated_length` of these samples, with the places of those that have it."""
    lengths = np.array([simulated_length(n, level) for n in sizes.tolist()])
    for length in set(lengths.tolist()):
        yield length, np.flatnonzero(lengths == length)


@dataclasses.dataclass(frozen=True)
class Hits:
    """Hit sequences of `n` days, stored by hit, in order of sequence and then of day.

    `n` is one length for all the sequences, or one for each. `depth` is a hit's PIT divided by the
    level: uniform under a correct model.
    """

    sequences: int
    n: Any
    level: float
    sequence: np.ndarray
    day: np.ndarray
    depth: np.ndarray

    @classmethod
    def observed(
        cls, hit: np.ndarray, level: float, days: Segments, pit: np.ndarray | None = None
    ) -> "Hits":
        """The hits of sequences that lie end to end."""
        place = np.flatnonzero(hit)
        sequence = days.ends.searchsorted(place, "right")
        depth = np.full(place.size, np.nan) if pit is None else pit[place] / level
        return cls(len(days), days.sizes, level, sequence, place - days.starts[sequence], depth)

    @property
    def days_left(self) -> np.ndarray:
        """The number of days between each hit and the end of its sequence."""
        return (self.n[self.sequence] if np.ndim(self.n) else self.n) - 1 - self.day

    def total(self, values: np.ndarray | None = None) -> np.ndarray:
        """For each sequence, the sum of `values` over its hits; by default their number."""
        return np.bincount(self.sequence, values, self.sequences)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return self.total()

    @functools.cached_property
    def segments(self) -> Segments:
        return Segments(self.counts)

    @property
    def first_day(self) -> np.ndarray:
        """The day of each sequence's first hit, counted from 1; NaN if it has no hit."""
        return self.segments.reduce(np.minimum, self.day + 1.0)

    def pairs_within(self, days: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the earlier and the later hit of each pair at most `days` apart."""
        place = self.day + self.sequence * np.int64(np.max(self.n) + days)
        near, apart = np.flatnonzero(place[1:] - place[:-1] <= days), 1
        earlier, later = [near], [near + 1]
        while near.size:
            apart += 1
            near = near[near + apart < place.size]
            near = near[place[near + apart] - place[near] <= days]
            earlier.append(near)
            later.append(near + apart)
        return np.concatenate(earlier), np.concatenate(later)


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
    gaps = np.minimum(rng.standard_exponential(enough) / -math.log1p(-level), days)
    position = np.cumsum(gaps.astype(np.int64) + 1) - 1
    position = position[: position.searchsorted(days)]
    sequence = position // n
    day = (position - sequence * n).astype(np.int32)
    return Hits(sequences, n, level, sequence, day, 1 - rng.random(day.size))


@functools.lru_cache(8 * CACHED_SIZES)
def null_draws(statistic: Callable[[Hits], np.ndarray], n: int, level: float) -> np.ndarray:
    """The statistic of each simulated sequence that has one, in rising order."""
    values = statistic(null_hits(n, level))
    return np.sort(values[~np.isnan(values)])


def count_tables(n: Any) -> tuple[np.ndarray, np.ndarray]:
    """log(k!) and k log(k), to be indexed by counts from -n to n. Below 0 they are inf and 0."""
    largest = n.max() if isinstance(n, np.ndarray) else n
    return _count_tables(1 << int(largest + 1).bit_length())


@functools.cache
def _count_tables(size: int) -> tuple[np.ndarray, np.ndarray]:
    k = np.arange(size)
    return np.append(gammaln(k + 1), np.full(size, np.inf)), np.append(xlogy(k, k), np.zeros(size))


def likely_counts(n: int, level: float) -> range:
    """The numbers of hits outside which a correct model has a probability below 1e-12."""
    mean, reach = n * level, 7.5 * math.sqrt(n * level) + 10
    return range(max(0, int(mean - reach)), min(n, int(mean + reach)) + 1)


def log_binomial(counts: np.ndarray, n: Any, level: float) -> np.ndarray:
    log_factorial = count_tables(n)[0]
    ways = log_factorial[n] - log_factorial[counts] - log_factorial[n - counts]
    return ways + counts * math.log(level) + (n - counts) * math.log1p(-level)
