"""The regression backtests of expected shortfall of Bayer and Dimitriadis (2022)."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxrisk.evaluation.sample import Row, Samples

FEWEST_TAIL_DAYS = 5


class JointFit(NamedTuple):
    quantile: np.ndarray
    es: np.ndarray


def _design(regressor: np.ndarray) -> np.ndarray:
    """A constant and the standardised regressor, unless that is constant too."""
    if np.ptp(regressor) <= 1e-10 * np.abs(regressor).max():
        return np.ones((regressor.size, 1))
    standardised = (regressor - regressor.mean()) / regressor.std()
    return np.column_stack([np.ones(regressor.size), standardised])


def _least_squares(design: np.ndarray, y: np.ndarray, scale: np.ndarray) -> np.ndarray:
    weighted = design.T / scale**2
    return design @ np.linalg.solve(weighted @ design, weighted @ y)


def _quantile_line(
    y: np.ndarray, design: np.ndarray, weights: np.ndarray, level: float
) -> np.ndarray:
    """Weighted quantile regression. Given the slope, the intercept is a weighted quantile."""
    from scipy.optimize import minimize_scalar

    x = design[:, -1]

    def line(slope: float) -> np.ndarray:
        rest = y - slope * x
        order = np.argsort(rest)
        mass = np.cumsum(weights[order])
        return slope * x + rest[order[np.searchsorted(mass, level * mass[-1])]]

    def loss(slope: float) -> float:
        residual = y - line(slope)
        return float(weights @ (residual * (level - (residual < 0))))

    if design.shape[1] == 1:
        return line(0.0)
    return line(minimize_scalar(loss, bracket=(0.0, 1.0), tol=1e-6).x)


def joint_regression(
    y: np.ndarray, for_quantile: np.ndarray, for_es: np.ndarray, level: float
) -> JointFit:
    """Fitted quantiles q and shortfalls e that minimise the FZ0 loss, for y <= 0.

    The loss is w / e + log(-e) with w = q + min(y - q, 0) / level. Given e, that is a quantile
    regression with weights -1 / e; given q, it is a gamma regression of w. The two alternate.
    """
    es = np.full(y.size, -1.0)
    for _ in range(10):
        quantile = _quantile_line(y, for_quantile, -1 / es, level)
        target = quantile + np.minimum(y - quantile, 0) / level
        before = es
        for _ in range(50):
            step = _least_squares(for_es, target, es) - es
            # Go at most half of the way to zero, where the loss ends.
            es = es + step / max(1.0, 2 * np.max(step / -es))
            if np.max(np.abs(step / es)) < 1e-8:
                break
        if np.max(np.abs(es / before - 1)) < 1e-3:
            break
    return JointFit(quantile, es)


def _wald_p(
    y: np.ndarray, null: np.ndarray, for_quantile: np.ndarray, for_es: np.ndarray, level: float
) -> float:
    """Tests that the ES equation of y is `null`, which `for_es` spans."""
    # FZ0 needs a negative ES, so the data are moved below zero; scaling makes tolerances relative.
    top, unit = y.max(), y.std()
    y, null = (y - top) / unit, (null - top) / unit
    quantile, es = joint_regression(y, for_quantile, for_es, level)
    # The variance within the tail comes from a linear location-scale model.
    ones = np.ones(y.size)
    spread = np.abs(y - _least_squares(for_quantile, y, ones))
    scale = np.maximum(_least_squares(for_quantile, spread, ones), 0.1 * spread.mean())
    beyond = ((y - quantile) / scale)[y <= quantile + 1e-6]
    if beyond.size < 3 or np.ptp(beyond) < 1e-6:
        return np.nan
    variance = (scale**2 * beyond.var(ddof=1) + (1 - level) * (quantile - es) ** 2) / level
    weighted = for_es.T / es**2
    distance = weighted @ (es - null)
    statistic = distance @ np.linalg.solve((weighted * variance) @ weighted.T, distance)
    return float(chdtrc(for_es.shape[1], statistic))


def es_regression_tests(sample: Samples) -> Row:
    """Two-sided Wald tests on the ES equation of a joint quantile and ES regression.

    Strict: y on e in both equations; is the ES line e itself? Auxiliary: the same, with the VaR in
    the quantile equation. Intercept: is the ES of y - e zero? The covariance is that of a correctly
    specified regression (Dimitriadis and Bayer 2019).
    """
    y, e, level = sample.realized, sample.es, sample.level
    if len(y) * level < FEWEST_TAIL_DAYS or np.ptp(y) == 0 or np.ptp(y - e) == 0:
        return {}
    on_es, on_var, constant = _design(e), _design(sample.var), np.ones((len(y), 1))
    return {
        "esr_strict_p": _wald_p(y, e, on_es, on_es, level),
        "esr_auxiliary_p": _wald_p(y, e, on_var, on_es, level),
        "esr_intercept_p": _wald_p(y - e, np.zeros(len(y)), on_es, constant, level),
    }
