"""Tests of expected shortfall that need only the realized return y, the VaR q and the ES e."""

import numpy as np
from scipy.special import chdtrc, gammaincc, ndtr

from jaxrisk.evaluation.nulls import DRAWS, likely_counts, log_binomial, monte_carlo_p
from jaxrisk.evaluation.sample import Columns, Row, Samples
from jaxrisk.segments import Segments

HEAVIEST_TAIL_INDEX = 0.4
FEWEST_BOOTSTRAP_HITS = 5


def _t_statistics(values: np.ndarray, groups: Segments) -> np.ndarray:
    """Return the t statistic of each group's mean; NaN unless its values vary."""
    n, squares = groups.sizes, groups.sum(groups.centred(values) ** 2)
    varies = groups.reduce(np.minimum, values) < groups.reduce(np.maximum, values)
    return groups.mean(values) * np.sqrt(n * (n - 1) / np.where(varies, squares, np.nan))


def mcneil_frey_test(samples: Samples) -> Columns:
    """The t statistic of e - y on hit days; large when ES is too mild. McNeil and Frey (2000)."""
    hit = np.flatnonzero(samples.hit)
    statistic = _t_statistics(samples.es[hit] - samples.realized[hit], samples.hits.segments)
    return {"mf_stat": statistic, "mf_p": ndtr(-statistic)}


def mcneil_frey_bootstrap(sample: Samples, seed: int) -> Row:
    """The same one-sided test by the bootstrap, on (e - y) / volatility if that is known."""
    if sample.hit.sum() < FEWEST_BOOTSTRAP_HITS:
        return {}
    residuals, volatility = (sample.es - sample.realized)[sample.hit], sample.volatility[sample.hit]
    if np.all(np.isfinite(volatility) & (volatility > 0)):
        residuals = residuals / volatility
    rng = np.random.default_rng(seed)
    draws = rng.choice(residuals - residuals.mean(), (DRAWS, residuals.size))
    null = _t_statistics(draws.ravel(), Segments.of(draws))
    statistic = _t_statistics(residuals, Segments.of([residuals])).item()
    return {"mf_boot_p": monte_carlo_p(null[~np.isnan(null)], statistic)}


def overshoot_variance(gap: np.ndarray) -> np.ndarray:
    return gap**2 / (1 - 2 * np.minimum(gap, HEAVIEST_TAIL_INDEX))


def gamma_tail(value: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return P(X - mean >= value) for a gamma variable X with this mean and variance."""
    return gammaincc(mean**2 / variance, np.maximum(value + mean, 0) * mean / variance)


def acerbi_szekely_tests(samples: Samples) -> Columns:
    """Z1 = 1 - sum(y / e) / hits and Z2 = 1 - sum(y / e) / (n level), summed over hits.

    Both are negative when risk is understated (Acerbi and Szekely 2014). The authors simulate the
    one-sided p-values from each day's whole law, which a file of forecasts lacks. But under a
    correct model the overshoot (y - q) / e of a hit has the known mean g = 1 - q / e, and a Pareto
    tail with that ratio of VaR to ES has index g and variance g^2 / (1 - 2 g). The usual laws of
    returns are lighter. So the total overshoot is taken to be gamma with these two moments, and for
    Z2 it is mixed over the binomial number of hits.
    """
    n, level, days, hits = samples.n, samples.level, samples.days, samples.hits.segments
    hit, ratio = np.flatnonzero(samples.hit), samples.var / samples.es
    total = hits.sum(samples.realized[hit] / samples.es[hit])
    gap = np.maximum(1 - ratio, 1e-9)
    variance = overshoot_variance(gap)
    count = np.where(hits.sizes > 0, hits.sizes, np.nan)
    moments = (hits.reduce(np.add, each[hit]) for each in (gap, variance))

    likely = [likely_counts(size, level) for size in n.tolist()]
    firsts, stops = np.array([(max(each.start, 1), each.stop) for each in likely]).T
    mixture = Segments(stops - firsts)
    counts = mixture.counting_from(firsts)
    scaled = (counts * mixture.spread(days.sum(each) / n) for each in (gap, variance))
    tails = gamma_tail(mixture.spread(total) - counts, *scaled)
    mixed = mixture.sum(tails * np.exp(log_binomial(counts, mixture.spread(n), level)))
    return {
        "z1_stat": 1 - total / count,
        "z1_p": gamma_tail(total - count, *moments),
        "z2_stat": 1 - total / (n * level),
        "z2_p": np.where(hits.sizes > 0, np.minimum(mixed, 1.0), 1.0),
        "var_to_es": days.sum(ratio) / n,  # for the verdict; it is no column
    }


def _standardised(moments: list[np.ndarray]) -> np.ndarray:
    """The moments as rows with a mean square of 1, or 0 if they vanish."""
    rows = np.array(moments)
    size = np.sqrt(np.mean(rows**2, axis=1, keepdims=True))
    return rows / np.where(size > 0, size, 1)


def _wald(moments: list[np.ndarray]) -> float:
    rows = _standardised(moments)
    sums = rows.sum(axis=1)
    return float(sums @ np.linalg.pinv(rows @ rows.T, rtol=1e-12, hermitian=True) @ sums)


def _hommel_p(moments: list[np.ndarray]) -> float:
    rows = _standardised(moments)
    ascending = np.sort(ndtr(-rows.sum(axis=1) / np.sqrt(rows.shape[1])))
    ranks = np.arange(1, len(rows) + 1)
    return min(1.0, float(len(rows) * np.sum(1 / ranks) * np.min(ascending / ranks)))


def nolde_ziegel_tests(sample: Samples) -> Row:
    """The conditional calibration tests of Nolde and Ziegel (2017).

    V1 = level - hit and V2 = e - q + hit (q - y) / level have mean zero under a correct model. The
    simple tests use them as they are; the general ones weight them, and need the volatility.
    """
    y, q, e, s, level = sample.realized, sample.var, sample.es, sample.volatility, sample.level
    v1, v2 = level - sample.hit, e - q + sample.hit * (q - y) / level
    statistic = _wald([v1, v2])
    row = {"nz_stat": statistic, "nz_p": chdtrc(2, statistic), "nz_onesided_p": _hommel_p([v1, v2])}
    if np.all(np.isfinite(s) & (s > 0)):
        row["nz_general_p"] = chdtrc(1, _wald([((q - e) * v1 / level + v2) / s]))
        row["nz_general_onesided_p"] = _hommel_p([v1, np.abs(q) * v1, v2, v2 / s])
    return row
