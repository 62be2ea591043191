"""The linear unit-root and stationarity tests."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from arch.unitroot import ADF, KPSS, PhillipsPerron
from arch.unitroot.critical_values.zivot_andrews import za_critical_values
from arch.utility.exceptions import InfeasibleTestException
from numpy.lib.stride_tricks import sliding_window_view

from jaxrisk.data.series.checks import label
from jaxrisk.evaluation.diagnostics.nonlinear_roots import nonlinear_root_tests
from jaxrisk.evaluation.diagnostics.outcome import Outcome

MOST_LAGS = 40
# The share of the sample at each end in which no break is looked for.
TRIM = 0.15
_SINGULAR = Outcome(detail="the regression is singular")


def _from_arch(make: Callable[[], Any]) -> tuple[Outcome, int]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a singular regression shows in the outcome
            test = make()
            if np.isfinite(test.stat):
                return Outcome(test.stat, test.pvalue, f"lags {test.lags}"), test.lags
    except (InfeasibleTestException, ValueError):
        pass
    return _SINGULAR, 0


def zivot_andrews(z: np.ndarray, lags: int) -> tuple[float, int]:
    """The lowest Dickey-Fuller t ratio over breaks in the intercept, and where that break starts.

    arch refits the regression for each date, in time that is quadratic in the length. Here the
    other regressors are projected out once; a step dummy's product with any vector is then a
    cumulative sum, which gives every date's t ratio at once.
    """
    n, change = len(z), np.diff(z)
    rows = n - 1 - lags
    lagged = sliding_window_view(change, lags + 1)[:, :-1]
    basis = np.linalg.qr(np.column_stack([np.ones(rows), np.linspace(-1, 1, rows), lagged]))[0]
    y, x = (v - basis @ (basis.T @ v) for v in (change[lags:], z[lags:-1]))
    starts = np.arange(max(int(n * TRIM) + 1, lags + 2), n - int(n * TRIM) + 1)
    first_rows = starts - lags - 1

    def with_step(v: np.ndarray) -> np.ndarray:
        return np.cumsum(v[::-1], axis=0)[::-1][first_rows]

    step_norm = rows - first_rows - (with_step(basis) ** 2).sum(axis=1)
    step_x, step_y = with_step(x), with_step(y)
    with np.errstate(divide="ignore", invalid="ignore"):
        xx = x @ x - step_x**2 / step_norm
        xy = x @ y - step_x * step_y / step_norm
        unexplained = y @ y - step_y**2 / step_norm - xy**2 / xx
        ratios = xy / np.sqrt(xx * unexplained / (rows - lags - 4))
    best = np.where(np.isfinite(ratios), ratios, np.inf).argmin()
    return float(ratios[best]), int(starts[best])


def _break_test(z: np.ndarray, lags: int, dates: pd.Index) -> Outcome:
    statistic, start = zivot_andrews(z, lags)
    if not math.isfinite(statistic):
        return _SINGULAR
    percents, quantiles = za_critical_values["c"].T
    bound = "; p is a bound" * (not quantiles[0] < statistic < quantiles[-1])
    detail = f"lags {lags}, break at {label(dates[start])}{bound}"
    return Outcome(statistic, float(np.interp(statistic, quantiles, percents)) / 100, detail)


def unit_root_tests(z: np.ndarray, dates: pd.Index, trend: bool, seed: int) -> dict[str, Outcome]:
    terms: Any = "ct" if trend else "c"
    # Schwert's rule, cut down where a short sample would be overfitted.
    most = min(math.ceil(12 * (len(z) / 100) ** 0.25), len(z) // 20, MOST_LAGS)
    adf, lags = _from_arch(lambda: ADF(z, trend=terms, max_lags=most, low_memory=len(z) > 1000))
    return {
        "adf": adf,
        "phillips_perron": _from_arch(lambda: PhillipsPerron(z, trend=terms))[0],
        "kpss": _from_arch(lambda: KPSS(z, trend=terms))[0],
        "zivot_andrews": _break_test(z, lags, dates),
        **nonlinear_root_tests(z, lags, trend, seed),
    }
