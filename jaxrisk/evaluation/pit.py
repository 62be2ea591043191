"""Tests on the probability integral transform u = F(y), uniform and independent if F is right."""

import numpy as np
from scipy.special import chdtrc, kolmogorov, ndtri

from jaxrisk.evaluation.nulls import Hits, by_simulated_length, null_draws, ranked_p
from jaxrisk.evaluation.sample import Columns, Samples
from jaxrisk.segments import Segments

DU_ESCANCIANO_LAGS = 5
FEWEST_DAYS = 10


def inside_unit_interval(pit: np.ndarray) -> np.ndarray:
    """Moves 0 and 1, which historical simulation gives, to just beyond the other values.

    At machine precision they would be eight-sigma days, and would reject a correct model.
    """
    if pit.min() > 0 and pit.max() < 1:
        return pit
    distance = np.minimum(pit, 1 - pit)
    margin = 0.5 * np.min(distance[distance > 0], initial=1 / (pit.size + 1))
    margin = max(margin, np.finfo(float).eps)
    return np.where(pit <= 0, margin, np.where(pit >= 1, 1 - margin, pit))


def kolmogorov_smirnov_test(pit: np.ndarray, days: Segments) -> Columns:
    """The largest distance between the PITs' distribution function and the uniform one."""
    above, n = pit.copy(), days.sizes
    for own in days.slices:
        above[own].sort()
    above = days.counting_from(1) - above * days.spread(n.astype(float))
    statistic = np.maximum(days.reduce(np.maximum, above), 1 - days.reduce(np.minimum, above)) / n
    return {"ks_stat": statistic, "ks_p": kolmogorov(np.sqrt(n) * statistic)}


def berkowitz_test(pit: np.ndarray, days: Segments) -> Columns:
    """The likelihood ratio of a Gaussian AR(1) to N(0, 1) noise for z = Phi^-1(u), given z_1.

    Chi-square with three degrees of freedom. Berkowitz (2001).
    """
    z, pairs, tiny = ndtri(pit), Segments(days.sizes - 1), np.finfo(float).tiny
    later = days.trimmed(z, 1)
    today, yesterday = pairs.centred(later), pairs.centred(days.trimmed(z, 0, 1))
    slope = pairs.sum(today * yesterday) / np.maximum(pairs.sum(yesterday**2), tiny)
    residual = today - yesterday * pairs.spread(slope)
    variance = np.maximum(pairs.sum(residual**2) / pairs.sizes, tiny)
    statistic = np.maximum(pairs.sum(later**2) - pairs.sizes * (1 + np.log(variance)), 0.0)
    return {"berkowitz_stat": statistic, "berkowitz_p": chdtrc(3, statistic)}


def tail_risk(hits: Hits) -> np.ndarray:
    """Wong's (2010) mean of max(Phi^-1(level) - Phi^-1(u), 0); large when risk is understated."""
    return hits.total(ndtri(hits.level) - ndtri(hits.depth * hits.level)) / hits.n


def cumulative_violation_score(hits: Hits) -> np.ndarray:
    """The standardised mean of H = max(1 - u / level, 0). Du and Escanciano (2017)."""
    level = hits.level
    mean = hits.total(1 - hits.depth) / hits.n
    return (mean - level / 2) * np.sqrt(hits.n / (level * (1 / 3 - level / 4)))


def _cumulative_violation_distance(hits: Hits) -> np.ndarray:
    return np.abs(cumulative_violation_score(hits))


def cumulative_violation_portmanteau(hits: Hits) -> np.ndarray:
    """Their conditional test: n times the sum of squared autocorrelations of H about level / 2."""
    n, lags, centre, violation = hits.n, DU_ESCANCIANO_LAGS, hits.level / 2, 1 - hits.depth
    # H is zero off the hits, so only hits within `lags` days of each other have a product.
    near, far = hits.pairs_within(lags)
    cell = (hits.day[far] - hits.day[near]) * hits.sequences + hits.sequence[near]
    products = np.bincount(cell, violation[near] * violation[far], (lags + 1) * hits.sequences)
    products = products.reshape(lags + 1, -1).astype(float)
    products[0] = hits.total(violation**2)
    lag = np.arange(lags + 1)[:, None]
    # Each H meets the centre twice, except within `lag` days of an end.
    products -= 2 * centre * hits.total(violation)
    days_left = hits.days_left
    if (edge := np.flatnonzero((hits.day < lags) | (days_left < lags))).size:
        missed = (hits.day[edge] < lag).astype(float) + (days_left[edge] < lag)
        np.add.at(products, (lag, hits.sequence[edge]), centre * missed * violation[edge])
    covariance = products / (n - lag) + centre**2
    return n * sum((covariance[1:] / covariance[0]) ** 2)


def pit_tests(samples: Samples) -> Columns:
    samples = samples.where(~np.isnan(samples.pit))
    return samples.tested_if(samples.n >= FEWEST_DAYS, _pit_tests)


class _WholeLawTests:
    """The tests that do not depend on the level. It keeps the last results, for the next level."""

    def __init__(self) -> None:
        self._last = np.empty(0), np.empty(0), Columns()

    def __call__(self, pit: np.ndarray, inside: np.ndarray, days: Segments) -> Columns:
        tested, sizes, found = self._last
        if not (np.array_equal(sizes, days.sizes) and np.array_equal(tested, pit)):
            found = kolmogorov_smirnov_test(pit, days) | berkowitz_test(inside, days)
            self._last = pit.copy(), days.sizes, found
        return found


_whole_law_tests = _WholeLawTests()


def _pit_tests(samples: Samples) -> Columns:
    level, days, inside = samples.level, samples.days, samples.pit
    if not (inside.min() > 0 and inside.max() < 1):
        inside = np.concatenate([inside_unit_interval(inside[own]) for own in days.slices])
    hits = Hits.observed(inside <= level, level, days, inside)
    risk, score = tail_risk(hits), cumulative_violation_score(hits)
    portmanteau = cumulative_violation_portmanteau(hits)
    risk_p, score_p, portmanteau_p = np.empty((3, len(days)))
    for length, own in by_simulated_length(days.sizes, level):
        risks = null_draws(tail_risk, length, level)
        # The other two are standardised. This is a mean, whose spread falls as the root of n.
        stretch = np.sqrt(days.sizes[own] / length) - 1
        risk_p[own] = ranked_p(risks, risk[own] + (risk[own] - risks.sum() / risks.size) * stretch)
        distances = null_draws(_cumulative_violation_distance, length, level)
        score_p[own] = ranked_p(distances, np.abs(score[own]))
        portmanteaus = null_draws(cumulative_violation_portmanteau, length, level)
        portmanteau_p[own] = ranked_p(portmanteaus, portmanteau[own])
    return {
        **_whole_law_tests(samples.pit, inside, days),
        "tail_risk_stat": risk,
        "tail_risk_sim_p": risk_p,
        "de_uc_stat": score,
        "de_uc_sim_p": score_p,
        "de_ind_stat": portmanteau,
        "de_ind_sim_p": portmanteau_p,
    }
