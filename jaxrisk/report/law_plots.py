"""Plots that check a predictive law: the PIT histogram and the QQ plot."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from jaxrisk.errors import InputError, check_count
from jaxrisk.evaluation.inputs import as_floats
from jaxrisk.report import canvas as draw
from jaxrisk.report.selection import first, forecast_rows, is_fit
from jaxrisk.rolling.run import Run

# A PIT of exactly 0 or 1 has no normal score, so it is drawn at about 6 deviations.
_SMALLEST_PIT = 1e-9
_POINTS_IN_EACH_HALF = 250


def _has_pit(source: Any) -> bool:
    return isinstance(source, Run | pd.DataFrame) or is_fit(source)


def _values(source: Any, series: str | None, model: str | None) -> tuple[np.ndarray, list[Any]]:
    """The finite PITs of a Fit, a Run or a table, or else the values given; and their names."""
    if is_fit(source):
        values, names = source.pit, [getattr(source.returns, "name", None), source.model.name]
    elif _has_pit(source):
        rows = forecast_rows(source, ["pit"], series=series, model=model, horizon=1, level=None)
        values, names = rows["pit"], [first(rows, "series"), first(rows, "model")]
    else:
        values, names = source, [getattr(source, "name", None)]
    if np.ndim(values) != 1:
        raise InputError("expected one series of values; pick a column")
    values = as_floats("the values", pd.Series(values))
    if not np.isfinite(values).any():
        raise InputError("there is no finite value to plot")
    return values[np.isfinite(values)], names


def _check_pit(values: np.ndarray) -> None:
    if values.min() < -1e-6 or values.max() > 1 + 1e-6:
        raise InputError(f"a PIT lies in [0, 1]; got {values.min():g} to {values.max():g}")


def plot_pit(
    source: Any,
    *,
    series: str | None = None,
    model: str | None = None,
    bins: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """The histogram of the predictive CDF at each return, which is flat if the model is right.

    Args:
        source: A Fit, a Run, a table with a pit column, or the PITs themselves.
        series, model: Which to draw, if there are several.
        bins: The number of bars.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> plot_pit(np.random.default_rng(0).random(500), bins=10).get_ylabel()
        'density'
    """
    check_count("bins", bins, 2, 1000)
    pit, names = _values(source, series, model)
    _check_pit(pit)
    ax = draw.canvas(ax, (5.5, 4))
    low, high = (float(bins * share) for share in draw.binomial_range(len(pit), 1 / bins))
    density, edges = np.histogram(pit.clip(0, 1), bins, (0, 1), density=True)
    ax.axhspan(low, high, color=draw.PALE, linewidth=0, label="95% range of a bar")
    ax.stairs(density, edges, fill=True, color=draw.BLUE, alpha=0.55)
    ax.axhline(1, color=draw.INK, linewidth=0.7, linestyle="--")
    ax.set(xlabel="predictive CDF at the return", ylabel="density", xlim=(0, 1))
    draw.legend(ax)
    draw.title(ax, *names, "PIT")
    return ax


def plot_qq(
    source: Any, *, series: str | None = None, model: str | None = None, ax: Axes | None = None
) -> Axes:
    """Quantiles against the normal law's, with a pointwise 95% range.

    For a Fit, a Run or a table with a pit column, the PITs are mapped to normal scores, so the
    line is the model's own law. Any other values are standardised by their mean and deviation.

    Args:
        source: A Fit, a Run, a table with a pit column, or any values.
        series, model: Which to draw, if there are several.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> plot_qq(np.random.default_rng(0).standard_t(4, 500)).get_xlabel()
        'normal quantile'
    """
    values, names = _values(source, series, model)
    if _has_pit(source):
        _check_pit(values)
        scores, label = ndtri(values.clip(_SMALLEST_PIT, 1 - _SMALLEST_PIT)), "normal score of PIT"
    elif np.ptp(values) == 0:
        raise InputError("the values are constant, so they have no quantiles to compare")
    else:
        scores, label = (values - values.mean()) / values.std(ddof=1), "standardised value"
    n = len(scores)
    # Every point of the tails, and fewer in the middle, where they overlap.
    lower = np.geomspace(1, (n + 1) / 2, _POINTS_IN_EACH_HALF).round().astype(int)
    ranks = np.arange(1, n + 1) if n <= 2 * len(lower) else np.union1d(lower, n + 1 - lower)
    expected = ndtri((ranks - 0.5) / n)
    low, high = (ndtri(betaincinv(ranks, n + 1 - ranks, p)) for p in (0.025, 0.975))
    ax = draw.canvas(ax, (4.8, 4.4))
    ax.fill_between(expected, low, high, color=draw.PALE, linewidth=0, label="95% range")
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=draw.INK, linewidth=0.7, linestyle="--")
    ax.plot(expected, np.sort(scores)[ranks - 1], "o", color=draw.BLUE, markersize=2.5)
    ax.set(xlabel="normal quantile", ylabel=label)
    draw.legend(ax)
    draw.title(ax, *names, "QQ plot")
    return ax
