"""Kupiec's and Christoffersen's likelihood-ratio tests, with asymptotic and exact p-values."""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from jaxrisk.evaluation.nulls import (
    CACHED_SIZES,
    ExactLaw,
    Hits,
    count_tables,
    likely_counts,
    log_binomial,
)
from jaxrisk.evaluation.sample import SIGNIFICANCE, Columns, Samples
from jaxrisk.segments import Segments

DEGREES = {"uc": 1, "ind": 1, "cc": 2}
# With more consecutive hits expected, the enumeration is large and chi-square is accurate.
MOST_ENUMERATED_PAIRS = 200
_NEGLIGIBLE_LOG_PROBABILITY = -36


def kupiec_statistic(hits: Any, n: Any, level: float) -> np.ndarray:
    """2 log [L(hits / n) / L(level)] with L(p) = p^hits (1 - p)^(n - hits). Kupiec (1995)."""
    xlogx = count_tables(n)[1]
    null = hits * math.log(level) + (n - hits) * math.log1p(-level)
    return np.maximum(2 * (xlogx[n - hits] + xlogx[hits] - xlogx[n] - null), 0.0)


class Transitions:
    """Classes of hit sequences, with all that Christoffersen's statistic needs but the length.

    `n11` counts the hits that follow a hit. The `groups` of classes agree in their `hits`, and in
    `first` and `last`, which are 1 if that day is a hit. Those three have a value for each group.
    """

    def __init__(self, hits: Any, first: Any, last: Any, n11: Any, groups: Segments) -> None:
        self.hits, self.groups = hits, groups
        self._before, self._after = hits - last, hits - first
        xlogx = count_tables(2 * int(hits.max(initial=0)))[1]
        n10, n01 = groups.spread(self._before) - n11, groups.spread(self._after) - n11
        self.other_than_n00 = n01 + n10 + n11
        self._own = xlogx[n11] + xlogx[n01] + xlogx[n10]
        self._own -= groups.spread(xlogx[self._before] + xlogx[self._after])

    def independence(self, n: Any, n00: np.ndarray) -> np.ndarray:
        """The likelihood ratio of a Markov chain to independent hits. Christoffersen (1998)."""
        xlogx, pairs = count_tables(2 * n)[1], n - 1
        ratio = xlogx.take(n00, mode="wrap")
        ratio += self.groups.spread(
            xlogx[pairs] - xlogx[pairs - self._before] - xlogx[pairs - self._after]
        )
        ratio += self._own
        ratio += np.abs(ratio)  # twice the ratio, or zero if rounding has made it negative
        return ratio


def coverage_statistics(hits: Hits) -> dict[str, np.ndarray]:
    """Each sequence's statistics. Those of independence need two days."""
    count, uc = hits.counts, kupiec_statistic(hits.counts, hits.n, hits.level)
    among = (hits.day == 0, hits.days_left == 0, hits.pairs_within(1)[0])
    first, last, n11 = (np.bincount(hits.sequence[each], minlength=count.size) for each in among)
    each = Transitions(count, first, last, n11, Segments(np.ones_like(count)))
    ind = np.where(hits.n > 1, each.independence(hits.n, hits.n - 1 - each.other_than_n00), np.nan)
    return {"uc": uc, "ind": ind, "cc": uc + ind}


@functools.lru_cache(CACHED_SIZES)
def _likely_classes(shortest: int, longest: int, level: float) -> tuple[Transitions, np.ndarray]:
    """The likely classes of sequences for this range of lengths, after two that are left blank.

    With each comes the part of the log of its size that the length does not change.
    """
    log_factorial = count_tables(2 * longest)[0]
    counts = np.arange(
        max(likely_counts(shortest, level)[0], 1), likely_counts(longest, level)[-1] + 1
    )
    pairs = np.arange(likely_counts(counts[-1], min(counts[-1] / shortest, 1))[-1] + 1)
    kept = np.zeros((counts.size, pairs.size), bool)
    for n in {shortest, (shortest + longest) // 2, longest}:
        # Given the hits, the consecutive ones have lighter tails than this Poisson law.
        mean = counts**2 / n
        bound = (log_binomial(counts, n, level) - mean)[:, None] + np.log(mean)[:, None] * pairs
        kept |= bound - log_factorial[pairs] > _NEGLIGIBLE_LOG_PROBABILITY
    # A sequence with a hit at one end stands for its mirror image too.
    first, last, copies = np.repeat([[0, 1, 1], [0, 0, 1], [1, 2, 1]], counts.size, axis=1)
    hits = np.tile(counts, 3)
    possible = np.tile(kept, (3, 1)) & (pairs < (hits - last)[:, None])
    group, n11 = np.nonzero(possible)
    runs = hits[group] - n11
    ways = (log_factorial[hits - 1] + np.log(copies))[group] - log_factorial[n11]
    ways -= log_factorial[runs - 1] + log_factorial[runs - (first + last)[group]]
    hits, first, last, n11, ways = (np.append([0, 0], a) for a in (hits, first, last, n11, ways))
    groups = Segments(np.append([1, 1], possible.sum(axis=1)))
    return Transitions(hits, first, last, n11, groups), ways


@functools.lru_cache(4)
def exact_laws(n: int, level: float) -> dict[str, ExactLaw]:
    """The null laws of the three statistics.

    They depend on a sequence only through its number of hits, its number of consecutive hits, and
    its first and last day. The theory of runs counts the sequences that share those.
    """
    # Further out, probabilities round to zero.
    counts = np.arange(min(n, int(1.25 * n * level + 40 * math.sqrt(n * level) + 200)) + 1)
    uc = kupiec_statistic(counts, n, level)
    laws = {"uc": ExactLaw(uc, np.exp(log_binomial(counts, n, level)))}
    if n * level**2 > MOST_ENUMERATED_PAIRS:
        return laws
    # Lengths that agree in their four leading bits share a list of classes, and no more than that.
    spare = (1 << max(n.bit_length() - 4, 0)) - 1 if n > 2 * likely_counts(n, level)[-1] + 64 else 0
    classes, ways = _likely_classes(n & ~spare, n | spare, level)
    log_factorial = count_tables(2 * n)[0]
    by_hits = log_factorial[n - 1 - counts] + counts * math.log(level / (1 - level))
    by_hits += n * math.log1p(-level)
    by_hits[n:] = -np.inf
    # A sweep has thousands of lengths, so these long arrays are changed in place.
    n00 = n - 1 - classes.other_than_n00
    probability = classes.groups.spread(by_hits[classes.hits])
    probability += ways
    probability -= log_factorial.take(n00, mode="wrap")
    np.exp(probability, out=probability)
    ind, cc = classes.independence(n, n00), classes.groups.spread(uc[classes.hits])
    cc += ind
    # The blank classes are for the sequences with no hits at all, and with nothing but hits.
    probability[:2], ind[:2] = ((1 - level) ** n, level**n), 0
    cc[:2] = uc[0], -2 * n * math.log(level)
    return laws | {"ind": ExactLaw(ind, probability), "cc": ExactLaw(cc, probability)}


@functools.lru_cache(CACHED_SIZES)
def _critical_value(test: str, significance: float) -> float:
    return float(chdtri(DEGREES[test], significance))


def coverage_tests(samples: Samples, significance: Any = SIGNIFICANCE) -> Columns:
    """Unconditional coverage (uc), independence (ind), and their sum, conditional coverage (cc).

    Each test's `size` is how often its chi-square p-value rejects a correct model, at each sample's
    `significance`.
    """
    statistics, columns = coverage_statistics(samples.hits), Columns()
    wanted = np.broadcast_to(significance, samples.n.shape).tolist()
    for test, statistic in statistics.items():
        p = chdtrc(DEGREES[test], statistic)
        columns |= {f"{test}_stat": statistic, f"{test}_p": p, f"{test}_exact_p": p.copy()}
        columns[f"{test}_size"] = np.array(wanted)
    alike: dict[tuple[int, float], list[int]] = {}
    for place, key in enumerate(zip(samples.n.tolist(), wanted, strict=True)):
        alike.setdefault(key, []).append(place)
    for (n, nominal), places in alike.items():
        for test, law in exact_laws(n, samples.level).items():
            size = law.p_value(_critical_value(test, nominal))
            for place in places if n > 1 or test == "uc" else ():
                columns[f"{test}_exact_p"][place] = law.p_value(float(statistics[test][place]))
                columns[f"{test}_size"][place] = size
    return columns
