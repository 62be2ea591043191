"""Tests that two forecasts are equally good."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr

from jaxrisk.errors import InputError, JaxriskWarning, check_choice, check_count
from jaxrisk.evaluation.crps import EMPHASES, threshold_weights
from jaxrisk.evaluation.inputs import complete_days

FEWEST_DAYS = 10
# Periods that do not overlap, below which the p-value is doubtful.
RELIABLE_PERIODS = 50


def default_lags(n: int, horizon: int) -> int:
    """Newey and West's rule, widened because Bartlett's weights discount the overlap itself."""
    return min(int(4 * (n / 100) ** (2 / 9)) + 4 * (horizon - 1), n - 1)


def mean_difference_test(difference: np.ndarray, lags: int) -> tuple[float, float]:
    """The HAC t statistic of a mean, and its two-sided p-value."""
    n, mean = difference.size, difference.mean()
    if np.ptp(difference) == 0:
        return (0.0, 1.0) if mean == 0 else (float(np.copysign(np.inf, mean)), 0.0)
    # Bartlett's estimate of the long-run variance, written as that of sums of lags + 1 days.
    sums = np.convolve(difference - mean, np.ones(lags + 1))
    variance = sums @ sums / (n * (lags + 1))
    statistic = float(mean / np.sqrt(variance / n))
    # The variance estimate's equivalent degrees of freedom; the normal law rejects too often.
    degrees = min(n - 1, 1.5 * n / (lags + 1))
    return statistic, float(2 * stdtr(degrees, -abs(statistic)))


def _report(difference: np.ndarray, horizon: int, lags: int | None) -> pd.Series:
    n, horizon = difference.size, check_count("horizon", horizon)
    if n < FEWEST_DAYS:
        raise InputError(f"the test needs at least {FEWEST_DAYS} days; got {n}")
    lags = default_lags(n, horizon) if lags is None else check_count("lags", lags, 0, n - 1)
    if n < RELIABLE_PERIODS * horizon:
        message = f"the sample is too short for a reliable p-value: {n} days at horizon {horizon}"
        warnings.warn(message, JaxriskWarning, stacklevel=3)
    statistic, p = mean_difference_test(difference, lags)
    result = {"n": n, "lags": lags, "difference": difference.mean(), "stat": statistic, "p": p}
    return pd.Series(result, dtype=object)


def diebold_mariano(
    loss_a: ArrayLike, loss_b: ArrayLike, *, horizon: int = 1, lags: int | None = None
) -> pd.Series:
    """Tests that two series of daily losses have the same mean. Diebold and Mariano (1995).

    `stat` is mean(a - b) over its Newey-West standard error: negative when a is better. `p` is
    two-sided, from Student's t with 1.5 n / (lags + 1) degrees of freedom. By default
    lags = floor(4 (n / 100)^(2/9)) + 4 (horizon - 1).

    Args:
        loss_a, loss_b: Each day's loss of the two forecasts.
        horizon: The days that each return spans, if the forecasts overlap.
        lags: Of the Newey-West variance.

    Returns:
        A Series with n, lags, the mean `difference`, `stat` and `p`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=1000)
        >>> test = diebold_mariano(y**2, (y - 1) ** 2)
        >>> test["stat"] < 0, test["p"] < 0.01
        (True, True)
    """
    days = complete_days(loss_a=loss_a, loss_b=loss_b)
    return _report((days["loss_a"] - days["loss_b"]).to_numpy(), horizon, lags)


def amisano_giacomini(
    log_score_a: ArrayLike,
    log_score_b: ArrayLike,
    realized: ArrayLike,
    *,
    weight: str = "uniform",
    horizon: int = 1,
    lags: int | None = None,
) -> pd.Series:
    """The weighted likelihood-ratio test of Amisano and Giacomini (2007).

    `diebold_mariano` on w(z) (log f_a(y) - log f_b(y)): positive when a is better. z is the
    realized value, standardised by the sample's mean and deviation, and `weight` is a column of
    `threshold_crps`. Any weight but "uniform" rewards a density for piling mass where the weight is
    large (Gneiting and Ranjan 2011); the weighted CRPS does not.

    Args:
        log_score_a, log_score_b: Each day's log predictive density at the realized value.
        realized: Each day's return.
        weight: "uniform", "centre", "tails", "left" or "right".
        horizon: The days that each return spans, if the forecasts overlap.
        lags: Of the Newey-West variance.

    Returns:
        A Series with n, lags, the mean `difference`, `stat` and `p`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=1000)
        >>> amisano_giacomini(-(y**2) / 2, -((y - 1) ** 2) / 2, y)["stat"] > 2
        True
    """
    check_choice("weight", weight, EMPHASES)
    days = complete_days(log_score_a=log_score_a, log_score_b=log_score_b, realized=realized)
    a, b, y = days.to_numpy().T
    z = (y - y.mean()) / (y.std() or 1.0)
    return _report(threshold_weights(z)[weight] * (a - b), horizon, lags)
