"""Tests on the waiting times for hits."""

import functools
import math

import numpy as np
from scipy.special import chdtrc

from jaxrisk.evaluation.coverage import kupiec_statistic
from jaxrisk.evaluation.nulls import Hits, by_simulated_length, null_draws, tied_with
from jaxrisk.evaluation.sample import Columns, Samples

# Equal gaps send the Weibull shape to infinity.
LARGEST_SHAPE = 10.0


def weibull_fit(hits: Hits) -> tuple[np.ndarray, np.ndarray]:
    """Each sequence's Weibull shape b, and the likelihood ratio against b = 1.

    With K complete gaps and the scale profiled out, the log-likelihood is, up to a constant,
    K log b - K log sum(d^b) + (b - 1) sum(log d). The first sum includes the censored spells before
    the first hit and after the last. Both results are NaN with fewer than two hits.
    """
    shapes, ratios = np.full((2, hits.sequences), np.nan)
    counts = hits.counts
    usable = counts >= 2
    if not usable.any():
        return shapes, ratios
    day, counts = hits.day if usable.all() else hits.day[usable[hits.sequence]], counts[usable]
    ends = counts.cumsum()
    starts = ends - counts
    waits = day.astype(float)
    waits[1:] -= day[:-1]
    waits[starts] = day[starts] + 1
    log_wait = np.log(waits)
    mean_log_gap = (np.add.reduceat(log_wait, starts) - log_wait[starts]) / (counts - 1)
    last_wait = np.broadcast_to(hits.n, usable.shape)[usable] - 1 - day[ends - 1]
    log_last = np.log(np.maximum(last_wait, 1))
    # A hit on the first or the last day leaves no censored spell at that end.
    absent = (day[starts] == 0).astype(float) + (last_wait == 0)

    def moments(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """sum(d^b log(d)^k) for k = 0, 1, 2."""
        power, last = shape.repeat(counts), np.exp(shape * log_last)
        power *= log_wait
        total = np.add.reduceat(np.exp(power, out=power), starts) + last - absent
        power *= log_wait
        first = np.add.reduceat(power, starts) + last * log_last
        power *= log_wait
        return total, first, np.add.reduceat(power, starts) + last * log_last**2

    shape, moving = np.ones(counts.size), np.ones(counts.size, bool)
    total, first, second = moments(shape)
    exponential_total = total
    for _ in range(50):
        # Newton's method; the profile is concave.
        mean = first / total
        step = (1 / shape + mean_log_gap - mean) / (shape**-2 + second / total - mean**2)
        previous, shape = shape, np.clip(shape + step * moving, shape / 2, LARGEST_SHAPE)
        total, first, second = moments(shape)
        # A fit that has ended stays where it is, so that it does not depend on the others.
        moving = np.abs(shape - previous) >= 1e-4
        if not moving.any():
            break
    gain = np.log(shape * exponential_total / total) + (shape - 1) * mean_log_gap
    shapes[usable], ratios[usable] = shape, np.maximum(2 * (counts - 1) * gain, 0.0)
    return shapes, ratios


def _signed_root(hits: Hits) -> np.ndarray:
    shapes, ratios = weibull_fit(hits)
    return np.copysign(np.sqrt(ratios), shapes - 1)


def _simulated_p(statistics: np.ndarray, n: np.ndarray, level: float) -> np.ndarray:
    """The Monte Carlo p-values of the likelihood ratios of samples of `n` days.

    Whole days are not a continuous law, so the ratio's signed root drifts as the root of n.
    """
    p, least = np.empty(len(n)), np.sqrt(np.maximum(tied_with(statistics), 0))
    for length, own in by_simulated_length(n, level):
        roots = null_draws(_signed_root, length, level)
        drift = roots.sum() / max(roots.size, 1) * (np.sqrt(n[own] / length) - 1)
        below = roots.searchsorted(-least[own] - drift, "right")
        smaller = np.maximum(roots.searchsorted(least[own] - drift) - below, 0)
        p[own] = (1 + roots.size - smaller) / (1 + roots.size)
    return p


def duration_test(samples: Samples) -> Columns:
    """Do the gaps between hits lack memory? Christoffersen and Pelletier (2004).

    A shape below 1 means clusters.
    """
    shape, statistic = weibull_fit(samples.hits)
    ran, simulated = ~np.isnan(statistic), np.full(len(statistic), np.nan)
    simulated[ran] = _simulated_p(statistic[ran], samples.n[ran], samples.level)
    return {
        "duration_shape": shape,
        "duration_stat": statistic,
        "duration_p": chdtrc(1, statistic),
        "duration_sim_p": simulated,
    }


@functools.lru_cache(32)
def _first_failures(days: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The statistics of a first hit on each day, from the least of them backwards and onwards."""
    statistics = kupiec_statistic(1, np.arange(1, days + 1), level)
    least = statistics.argmin()
    return statistics[:least][::-1].copy(), statistics[least:]


def first_failure_test(samples: Samples) -> Columns:
    """Kupiec's (1995) time until first failure: his ratio on the days up to the first hit."""
    n, level, hits = samples.n, samples.level, samples.hits
    days = np.fmin(hits.first_day, n).astype(int)
    statistic = kupiec_statistic(np.minimum(hits.counts, 1), days, level)
    # The statistic is as large up to the day `early`, after the day `late`, and maybe with no hit.
    least = tied_with(statistic)
    before, after = _first_failures(1 << int(n.max()).bit_length(), level)
    early = np.minimum(len(before) - before.searchsorted(least), n)
    late = np.minimum(len(before) + after.searchsorted(least), n)
    until = np.where(kupiec_statistic(0, n, level) >= least, np.inf, n)
    calm = math.log1p(-level)
    p = -np.expm1(calm * early) - np.exp(calm * late) * np.expm1(calm * (until - late))
    return {"tuff_stat": statistic, "tuff_exact_p": np.minimum(p, 1.0)}
