"""Plots of several assets: correlations, and where each asset's variance comes from."""

import math

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxrisk.errors import InputError
from jaxrisk.report import canvas as draw
from jaxrisk.report.selection import numbers

MOST_ANNOTATED = 12
MOST_NAMED = 40


def _names(labels: pd.Index) -> tuple[range, list[str]]:
    """Ticks for all the assets, or for as many as can be read."""
    ticks = range(0, len(labels), math.ceil(len(labels) / MOST_NAMED))
    return ticks, [draw.plain(labels[tick]) for tick in ticks]


def plot_correlations(correlations: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A matrix as a heat map, or correlations by date, with a column for each pair, as lines.

    A table is a matrix if its rows and columns have the same labels. More than eight pairs are
    drawn in grey, under their mean.

    Args:
        correlations: The matrix, or the table by date.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> matrix = pd.DataFrame([[1, 0.4], [0.4, 1]], list("ab"), list("ab"))
        >>> len(plot_correlations(matrix).images)
        1
    """
    table = numbers(correlations, "correlations")
    if (table.abs() > 1 + 1e-6).any(axis=None):
        raise InputError("correlations must lie between -1 and 1; for returns, pass returns.corr()")
    if table.shape[0] == table.shape[1] and set(table.index) == set(table.columns):
        return _heat_map(table if table.index.equals(table.columns) else table[table.index], ax)
    ax = draw.canvas(ax)
    if table.shape[1] <= len(draw.COLOURS):
        for position, (pair, path) in enumerate(table.items()):
            name = " / ".join(map(str, pair)) if isinstance(pair, tuple) else pair
            draw.line(ax, path, color=draw.colour(position), label=draw.plain(name))
    else:
        for _, path in table.items():
            draw.line(ax, path, color=draw.GREY, linewidth=0.4, alpha=0.6)
        label = f"mean of {table.shape[1]:,} pairs"
        draw.line(ax, table.mean(axis=1), color=draw.BLUE, linewidth=1.4, label=label)
    ax.set_ylabel("correlation")
    draw.time_axis(ax, table.index)
    draw.legend(ax)
    draw.title(ax, "correlations")
    return ax


def _heat_map(matrix: pd.DataFrame, ax: Axes | None) -> Axes:
    side = min(3.2 + 0.25 * len(matrix), 9)
    ax = draw.canvas(ax, (side + 1, side))
    image = ax.imshow(matrix.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1)
    ticks, names = _names(matrix.columns)
    ax.set_xticks(ticks, names, rotation=90 if len(names) > MOST_ANNOTATED else 45, size="small")
    ax.set_yticks(ticks, names, size="small")
    if len(matrix) <= MOST_ANNOTATED:
        for label in ax.get_xticklabels():
            label.set(horizontalalignment="right", rotation_mode="anchor")
        for (row, column), value in np.ndenumerate(matrix.to_numpy()):
            colour = "white" if abs(value) > 0.6 else draw.INK
            text = f"{value:.2f}" if np.isfinite(value) else ""
            ax.text(column, row, text, ha="center", va="center", color=colour, size="small")
    else:
        ax.figure.colorbar(image, ax=ax, shrink=0.7)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    draw.title(ax, "correlations")
    return ax


def plot_variance_shares(shares: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A stacked bar for each asset (row), with a part for each source of variance (column).

    Each row is scaled to sum to 100%, so fractions, percentages and variances all do.

    Args:
        shares: Such as `FactorFit.variance_shares` gives.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> shares = pd.DataFrame({"market": [0.7, 0.4], "specific": [0.3, 0.6]}, list("ab"))
        >>> plot_variance_shares(shares).get_xlabel()
        'share of variance'
    """
    table = numbers(shares, "variance shares")
    totals = table.sum(axis=1, skipna=False)
    if (table < -1e-9).any(axis=None) or not (np.isfinite(totals) & (totals > 0)).all():
        raise InputError("variance shares must be finite and not negative, and not all zero")
    table = table.div(totals, axis=0)
    ax = draw.canvas(ax, (7, min(1.6 + 0.25 * len(table), 11)))
    rows, left = np.arange(len(table)), np.zeros(len(table))
    for position, (name, column) in enumerate(table.items()):
        widths = column.to_numpy()
        ax.barh(rows, widths, left=left, color=draw.colour(position), label=draw.plain(name))
        left = left + widths
    ax.set_yticks(*_names(table.index))
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.4, -0.6), xlabel="share of variance")
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    draw.legend(ax)
    draw.title(ax, "variance shares")
    return ax
