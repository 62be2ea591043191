"""Tests of what a fit leaves unexplained."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, kolmogorov, stdtr

from jaxrisk.errors import check_count

Outcome = tuple[str, float, float]  # the null hypothesis, the statistic and its p-value


def residual_tests(
    residuals: np.ndarray, volatility: np.ndarray, pit: np.ndarray | None, lags: int
) -> pd.DataFrame:
    """A row for each test. Dates that only seed the filter are NaN, and are left out."""
    scored = np.isfinite(residuals / volatility)
    residuals, z = residuals[scored], (residuals / volatility)[scored]
    check_count("lags", lags, 1, len(z) // 3)
    rows = {
        "ljung_box": ("no autocorrelation", *_ljung_box(z, lags)),
        "ljung_box_squared": ("no ARCH left", *_ljung_box(z**2, lags)),
        "arch_lm": ("no ARCH left", *_arch_lm(z**2, lags)),
        **_sign_bias(z**2, residuals / residuals.std()),
    }
    if pit is not None:
        rows["pit_uniform"] = ("the law is right", *_kolmogorov_smirnov(pit[scored]))
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="test"), ["null", "stat", "p"])


def _ljung_box(values: np.ndarray, lags: int) -> tuple[float, float]:
    centred, n, lag = values - values.mean(), len(values), np.arange(1, lags + 1)
    correlations = np.array([centred[k:] @ centred[:-k] for k in lag]) / (centred @ centred)
    statistic = n * (n + 2) * np.sum(correlations**2 / (n - lag))
    return statistic, chdtrc(lags, statistic)


def _regression(y: np.ndarray, regressors: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """Regress `y` with a constant; return n times R squared, and the slopes' t statistics."""
    design = np.column_stack([np.ones(len(y)), *regressors])
    inverse = np.linalg.pinv(design.T @ design, hermitian=True)
    slopes = inverse @ (design.T @ y)
    unexplained = np.sum((y - design @ slopes) ** 2)
    errors = np.sqrt(np.diag(inverse) * unexplained / (len(y) - len(slopes)))
    t = slopes / np.where(errors > 0, errors, np.nan)
    return len(y) - unexplained / y.var(), t[1:]


def _arch_lm(squares: np.ndarray, lags: int) -> tuple[float, float]:
    """Return the statistic and the p-value of Engle's (1982) test for ARCH effects."""
    statistic = _regression(squares[lags:], [squares[lags - k : -k] for k in range(1, lags + 1)])[0]
    return statistic, chdtrc(lags, statistic)


def _sign_bias(squares: np.ndarray, residuals: np.ndarray) -> dict[str, Outcome]:
    """Engle and Ng (1993): does yesterday's sign, or its size on either side, predict today?"""
    before = residuals[:-1]
    joint, t = _regression(squares[1:], [before < 0, np.minimum(before, 0), np.maximum(before, 0)])
    p = 2 * stdtr(len(before) - 4, -np.abs(t))
    return {
        "sign_bias": ("no effect of the sign", t[0], p[0]),
        "negative_size_bias": ("no effect of a loss's size", t[1], p[1]),
        "positive_size_bias": ("no effect of a gain's size", t[2], p[2]),
        "joint_bias": ("none of those three", joint, chdtrc(3, joint)),
    }


def _kolmogorov_smirnov(pit: np.ndarray) -> tuple[float, float]:
    above = np.arange(1, len(pit) + 1) / len(pit) - np.sort(pit)
    distance = max(above.max(), 1 / len(pit) - above.min())
    return distance, kolmogorov(np.sqrt(len(pit)) * distance)
