"""One p-value from the verdict's four, by Westfall and Young's (1993) method of the smallest p.

The tests overlap, and some are discrete or cautious, so Bonferroni's bound wastes power. Here all
four run on each sequence that was simulated under a correct model.
"""

import functools
import math

import numpy as np
from scipy.special import chdtrc, poch, stdtrit

from jaxrisk.evaluation.coverage import exact_laws, independence_statistic, kupiec_statistic
from jaxrisk.evaluation.nulls import CACHED_SIZES, null_hits
from jaxrisk.evaluation.sample import Row, Sample
from jaxrisk.evaluation.shortfall import gamma_tail, overshoot_variance

COMBINED = ("uc_exact_p", "cc_exact_p", "dq_sim_p", "z1_p")
# The depths of simulated hits follow the Student t whose ratio of VaR to ES is nearest the data's.
_DEGREES = np.array([2.5, 3, 3.5, 4, 5, 6, 8, 12, 25, 1000])


def smallest_p(tests: Row) -> float:
    return min(tests[name] for name in COMBINED if not math.isnan(tests.get(name, math.nan)))


def joint_p(sample: Sample, tests: Row) -> float:
    """How often a correct model has a p-value as small as the smallest of these `tests`."""
    least = smallest_p(tests) * (1 + 1e-9)
    extreme = _coverage_p(sample.n, sample.level) <= least
    if "dq_null" in tests:
        null = tests["dq_null"]
        rank = len(null) - 1 - int(least * (len(null) + 1))
        extreme |= rank < 0 or null > np.partition(null, rank)[rank] * (1 + 1e-8)
    if (days := sample.with_es).n:
        gaps = _student_tails(sample.level)[1]
        nearest = int(np.abs(gaps - np.mean(1 - days.var / days.es)).argmin())
        extreme |= _shortfall_p(sample.n, sample.level, nearest) <= least
    return (1 + int(extreme.sum())) / (1 + len(extreme))


@functools.lru_cache(CACHED_SIZES)
def _coverage_p(n: int, level: float) -> np.ndarray:
    """For each simulated sequence, the smaller of its uc_exact_p and cc_exact_p."""
    hits, laws = null_hits(n, level), exact_laws(n, level)
    count = hits.total()
    uc = kupiec_statistic(count, n, level)
    if n == 1:
        return laws["uc"].p_values(uc)
    follows = np.append(False, (np.diff(hits.day) == 1) & (np.diff(hits.sequence) == 0))
    n11 = hits.total(follows[: hits.day.size])
    n01, n10 = (count - n11 - hits.total(hits.day == end) for end in (0, n - 1))
    cc = uc + independence_statistic(n - 1 - n01 - n10 - n11, n01, n10, n11)
    cc_p = laws["cc"].p_values(cc) if "cc" in laws else chdtrc(2, cc)
    return np.minimum(laws["uc"].p_values(uc), cc_p)


@functools.lru_cache(CACHED_SIZES)
def _student_tails(level: float) -> tuple[np.ndarray, np.ndarray]:
    """For each number of degrees of freedom: the ES, and 1 - VaR / ES."""
    nu, var = _DEGREES, stdtrit(_DEGREES, level)
    density = poch(nu / 2, 0.5) / np.sqrt(nu * np.pi) * (1 + var**2 / nu) ** (-(nu + 1) / 2)
    es = -density * (nu + var**2) / ((nu - 1) * level)
    return es, 1 - var / es


@functools.lru_cache(8 * CACHED_SIZES)
def _shortfall_p(n: int, level: float, tail: int) -> np.ndarray:
    """Each simulated sequence's z1_p; infinite where it has no hit, and so no test."""
    hits = null_hits(n, level)
    es, gap = (values[tail] for values in _student_tails(level))
    log_depths = np.linspace(-20, 0, 400)
    quantiles = stdtrit(_DEGREES[tail], level * np.exp(log_depths))
    total = hits.total(np.interp(np.log(hits.depth), log_depths, quantiles) / es)
    count = np.maximum(hits.total(), 1)
    p = gamma_tail(total - count, count * gap, count * overshoot_variance(gap))
    return np.where(hits.total() > 0, p, np.inf)
