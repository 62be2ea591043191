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

    `n11` counts the hits that follow a hit. `first` and `last` are 1 if that day is a hit.
    """

    def __init__(self, hits: Any, n11: Any, first: Any, last: Any) -> None:
        runs, self._most = hits - n11, 2 * int(np.asarray(hits).max(initial=0))
        xlogx = count_tables(self._most)[1]
        self._before, self._after = hits - last, hits - first
        self.other_than_n00 = self._before + runs - first
        self._own = xlogx[n11] + xlogx[runs - first] + xlogx[runs - last]
        self._own -= xlogx[self._before] + xlogx[self._after]

    def independence(self, n: Any) -> np.ndarray:
        """The likelihood ratio of a Markov chain to independent hits. Christoffersen (1998)."""
        xlogx, aside = count_tables(2 * n)[1], (self.other_than_n00, self._before, self._after)
        if np.ndim(n):
            n00, before, after = (xlogx[n - 1 - each] for each in aside)
        else:  # there are far more classes than counts, so a table of these is quicker
            rest = xlogx[n - 1 - np.arange(self._most + 1)]
            n00, before, after = map(rest.take, aside)
        return np.maximum(2 * (n00 - before - after + (self._own + xlogx[n - 1])), 0.0)


def coverage_statistics(hits: Hits) -> dict[str, np.ndarray]:
    """Each sequence's statistics. Those of independence need two days."""
    count, uc = hits.counts, kupiec_statistic(hits.counts, hits.n, hits.level)
    among = (hits.pairs_within(1)[0], hits.day == 0, hits.days_left == 0)
    n11, first, last = (np.bincount(hits.sequence[each], minlength=count.size) for each in among)
    ind = np.where(hits.n > 1, Transitions(count, n11, first, last).independence(hits.n), np.nan)
    return {"uc": uc, "ind": ind, "cc": uc + ind}


@functools.lru_cache(CACHED_SIZES)
def _likely_classes(
    shortest: int, longest: int, level: float
) -> tuple[np.ndarray, Transitions, np.ndarray]:
    """The likely classes of sequences with both kinds of day, for this range of lengths.

    With each come its hits, and the part of the log of its size that the length does not change.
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
    rows, n11 = np.nonzero(kept & (pairs < counts[:, None]))
    # A sequence with a hit at one end stands for its mirror image too.
    first, last, copies = np.repeat([[0, 1, 1], [0, 0, 1], [1, 2, 1]], rows.size, axis=1)
    hits, n11 = np.tile(counts[rows], 3), np.tile(n11, 3)
    runs = hits - n11
    ways = log_factorial[hits - 1] - log_factorial[runs - 1] - log_factorial[n11] + np.log(copies)
    ways -= log_factorial[runs - first - last]
    hits, n11, first, last, ways = (a[ways > -np.inf] for a in (hits, n11, first, last, ways))
    return hits, Transitions(hits, n11, first, last), ways


@functools.lru_cache(16)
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
    hits, classes, ways = _likely_classes(n & ~spare, n | spare, level)
    log_factorial = count_tables(2 * n)[0]
    by_hits = log_factorial[n - 1 - counts] + counts * math.log(level / (1 - level))
    by_hits[n:] = -np.inf
    by_hits += n * math.log1p(-level)
    n00 = n - 1 - classes.other_than_n00
    mixed = np.exp(ways + by_hits[hits] - log_factorial[n00])
    # To those are added the sequences with no hits at all, and with nothing but hits.
    probability = np.append(mixed, [(1 - level) ** n, level**n])
    ind = np.append(classes.independence(n), [0, 0])
    cc = ind + np.append(uc[hits], [uc[0], -2 * n * math.log(level)])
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
