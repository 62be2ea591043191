"""Plots of tails: Hill's estimates, and return levels."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxrisk.data.series.checks import as_series
from jaxrisk.errors import InputError, check_choice, check_count
from jaxrisk.evaluation.diagnostics.tails import TAILS, hill_path
from jaxrisk.evaluation.inputs import require_columns
from jaxrisk.report import canvas as draw
from jaxrisk.report.selection import numbers

# With fewer extremes, the estimate is so wild that it flattens the rest of the plot.
FEWEST_EXTREMES = 10


def plot_hill(
    returns: Any, *, tail: str = "left", largest: int | None = None, ax: Axes | None = None
) -> Axes:
    """Hill's tail exponent against the number of extremes used, with a 95% band.

    Read it where it is level. Moments below the exponent exist. The band takes the returns to be
    independent.

    Args:
        returns: One series, in any unit.
        tail: "left" or "right".
        largest: The most extremes to use; by default a tenth of the returns.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> plot_hill(jaxrisk.load("sp500")).get_ylabel()
        'tail exponent'
    """
    series = as_series(returns)
    path = hill_path(series.to_numpy(), check_choice("tail", tail, TAILS))
    if largest is None:
        largest = max(len(series) // 10, 2 * FEWEST_EXTREMES)
    largest = min(check_count("largest", largest, FEWEST_EXTREMES + 1), len(path))
    k = np.arange(FEWEST_EXTREMES, largest + 1)
    exponent = pd.Series(path[k - 1], k)
    if exponent.count() < 2:
        raise InputError(f"{series.name} has too few different returns in its {tail} tail")
    ax = draw.canvas(ax, (6.5, 3.8))
    error = 1.96 * exponent / np.sqrt(k)
    draw.band(ax, exponent - error, exponent + error, color=draw.PALE, label="95% band")
    draw.line(ax, exponent, color=draw.BLUE, linewidth=1.2)
    ax.set(xlabel="extremes used", ylabel="tail exponent", ylim=(0, None))
    ax.margins(x=0)
    draw.legend(ax)
    draw.title(ax, series.name, f"Hill plot of the {tail} tail")
    return ax


def plot_return_levels(levels: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The return that is passed once in so many years, on average.

    Args:
        levels: A table with the columns years and level, and perhaps low and high for a band.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> plot_return_levels(pd.DataFrame({"years": [3, 10], "level": [5.1, 7.4]})).get_xscale()
        'log'
    """
    if isinstance(levels, pd.DataFrame) and levels.index.name == "years":
        levels = levels.reset_index(drop="years" in levels)
    require_columns(levels, ["years", "level"])
    banded = {"low", "high"} <= set(levels.columns)
    table = numbers(levels, "return levels", ["years", "level", *["low", "high"] * banded])
    table = table.set_index("years").sort_index()
    if not (np.isfinite(table.index) & (table.index > 0)).all():
        raise InputError("years must be positive and finite")
    ax = draw.canvas(ax, (6.5, 3.8))
    if banded:
        draw.band(ax, table["low"], table["high"], color=draw.PALE, label="interval")
    marker = "o" if len(table) <= 30 else None
    draw.line(ax, table["level"], color=draw.BLUE, linewidth=1.2, marker=marker, markersize=4)
    ax.set(xscale="log", xlabel="return period in years", ylabel="return level")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    draw.legend(ax)
    draw.title(ax, "return levels")
    return ax
