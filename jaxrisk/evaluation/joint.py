"""One p-value from the verdict's four, by Westfall and Young's (1993) method of the smallest p.

The tests overlap, and some are discrete or cautious, so Bonferroni's bound wastes power. Here all
four run on each sequence that was simulated under a correct model.
"""

import functools
import math

import numpy as np
from scipy.special import chdtrc, poch, stdtrit

from jaxrisk.evaluation.coverage import coverage_statistics, exact_laws
from jaxrisk.evaluation.nulls import CACHED_SIZES, null_hits, simulated_length
from jaxrisk.evaluation.sample import Row
from jaxrisk.evaluation.shortfall import gamma_tail, overshoot_variance

COMBINED = ("uc_exact_p", "cc_exact_p", "dq_sim_p", "z1_p")
# The depths of simulated hits follow the Student t whose ratio of VaR to ES is nearest the data's.
_DEGREES = np.array([2.5, 3, 3.5, 4, 5, 6, 8, 12, 25, 1000])
# Their quantiles are interpolated between this many log depths, from minus the deepest to 0.
_DEPTHS, _DEEPEST = 400, 20


def smallest_p(tests: Row) -> float:
    return min(tests[name] for name in COMBINED if not math.isnan(tests.get(name, math.nan)))


def joint_p(level: float, tests: Row) -> float:
    """How often a correct model has a p-value as small as the smallest of these `tests`."""
    least = smallest_p(tests) * (1 + 1e-9)
    ran = not math.isnan(tests.get("dq_stat", math.nan))
    length, null = tests["dq_null"] if ran else (simulated_length(tests["n"], level), None)
    extreme = _coverage_p(length, level) <= least
    if null is not None:
        rank = len(null) - 1 - int(least * (len(null) + 1))
        extreme |= rank < 0 or null > np.partition(null, rank)[rank] * (1 + 1e-8)
    if not math.isnan(ratio := tests.get("var_to_es", math.nan)):
        nearest = int(np.abs(_student_tails(level)[1] - (1 - ratio)).argmin())
        extreme |= _shortfall_p(length, level, nearest) <= least
    return (1 + np.count_nonzero(extreme)) / (1 + len(extreme))


@functools.lru_cache(CACHED_SIZES)
def _coverage_p(n: int, level: float) -> np.ndarray:
    """For each simulated sequence, the smaller of its uc_exact_p and cc_exact_p."""
    statistics, laws = coverage_statistics(null_hits(n, level)), exact_laws(n, level)
    uc, cc = statistics["uc"], statistics["cc"]
    if n == 1:
        return laws["uc"].p_values(uc)
    cc_p = laws["cc"].p_values(cc) if "cc" in laws else chdtrc(2, cc)
    return np.minimum(laws["uc"].p_values(uc), cc_p)


@functools.lru_cache(CACHED_SIZES)
def _student_tails(level: float) -> tuple[np.ndarray, np.ndarray]:
    """For each number of degrees of freedom: the ES, and 1 - VaR / ES."""
    nu, var = _DEGREES, stdtrit(_DEGREES, level)
    density = poch(nu / 2, 0.5) / np.sqrt(nu * np.pi) * (1 + var**2 / nu) ** (-(nu + 1) / 2)
    es = -density * (nu + var**2) / ((nu - 1) * level)
    return es, 1 - var / es


@functools.lru_cache(CACHED_SIZES)
def _tail_quantiles(level: float, tail: int) -> np.ndarray:
    return stdtrit(_DEGREES[tail], level * np.exp(np.linspace(-_DEEPEST, 0, _DEPTHS)))


@functools.lru_cache(8 * CACHED_SIZES)
def _shortfall_p(n: int, level: float, tail: int) -> np.ndarray:
    """Each simulated sequence's z1_p; infinite where it has no hit, and so no test."""
    hits = null_hits(n, level)
    es, gap = (values[tail] for values in _student_tails(level))
    quantiles = _tail_quantiles(level, tail)
    place = np.maximum(1 + np.log(hits.depth) / _DEEPEST, 0) * (_DEPTHS - 1)
    below = place.astype(int)
    steps = np.diff(quantiles, append=0)
    total = hits.total(quantiles[below] + (place - below) * steps[below]) / es
    count = np.maximum(hits.counts, 1)
    p = gamma_tail(total - count, count * gap, count * overshoot_variance(gap))
    return np.where(hits.counts > 0, p, np.inf)
