"""Tests on the waiting times for hits."""

import functools
import math

import numpy as np
from scipy.special import chdtrc

from jaxrisk.evaluation.coverage import kupiec_statistic
from jaxrisk.evaluation.nulls import ExactLaw, Hits, monte_carlo_p, null_draws, simulated_length
from jaxrisk.evaluation.sample import Row, Sample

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
    last_wait = hits.n - 1 - day[ends - 1]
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

    shape = np.ones(counts.size)
    total, first, second = moments(shape)
    exponential_total = total
    for _ in range(50):
        # Newton's method; the profile is concave.
        mean = first / total
        step = (1 / shape + mean_log_gap - mean) / (shape**-2 + second / total - mean**2)
        previous, shape = shape, np.minimum(np.maximum(shape + step, shape / 2), LARGEST_SHAPE)
        total, first, second = moments(shape)
        if np.abs(shape - previous).max() < 1e-4:
            break
    gain = np.log(shape * exponential_total / total) + (shape - 1) * mean_log_gap
    shapes[usable], ratios[usable] = shape, np.maximum(2 * (counts - 1) * gain, 0.0)
    return shapes, ratios


def _signed_root(hits: Hits) -> np.ndarray:
    shapes, ratios = weibull_fit(hits)
    return np.copysign(np.sqrt(ratios), shapes - 1)


def _null_ratios(n: int, level: float) -> np.ndarray:
    """Return simulated likelihood ratios under a correct model, adjusted to `n` days.

    Whole days are not a continuous law, so the ratio's signed root drifts as the root of n.
    """
    length = simulated_length(n, level)
    roots = null_draws(_signed_root, length, level)
    return (roots + roots.sum() / max(roots.size, 1) * (math.sqrt(n / length) - 1)) ** 2


def duration_test(sample: Sample) -> Row:
    """Do the gaps between hits lack memory? Christoffersen and Pelletier (2004).

    A shape below 1 means clusters.
    """
    if sample.hits < 2:
        return {}
    hits = Hits.observed(sample.hit, sample.level)
    (shape,), (statistic,) = weibull_fit(hits)
    return {
        "duration_shape": shape,
        "duration_stat": statistic,
        "duration_p": chdtrc(1, statistic),
        "duration_sim_p": monte_carlo_p(_null_ratios(sample.n, sample.level), statistic),
    }


@functools.lru_cache(32)
def _first_failures(days: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The statistic and the probability of a first hit on each day."""
    day = np.arange(1, days + 1)
    return kupiec_statistic(1, day, level), level * (1 - level) ** (day - 1)


def _first_failure_law(n: int, level: float) -> ExactLaw:
    statistics, probabilities = _first_failures(1 << n.bit_length(), level)
    return ExactLaw(
        np.append(statistics[:n], kupiec_statistic(0, n, level)),
        np.append(probabilities[:n], (1 - level) ** n),
    )


def first_failure_test(sample: Sample) -> Row:
    """Kupiec's (1995) time until first failure: his ratio on the days up to the first hit."""
    days = int(sample.hit.argmax()) + 1 if sample.hits else sample.n
    statistic = float(kupiec_statistic(min(sample.hits, 1), days, sample.level))
    law = _first_failure_law(sample.n, sample.level)
    return {"tuff_stat": statistic, "tuff_exact_p": law.p_value(statistic)}
