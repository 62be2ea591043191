"""What the plots share: axes, colours, safe labels and thinned lines."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from scipy.special import bdtrik

from jaxrisk.errors import InputError

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", RED, "#6b4c9a", "#333333")
GREY, PALE, INK = "#aab0b6", "#e6e9ec", "#333333"
MOST_POINTS = 4000
MOST_PANELS = 60
LONGEST_LABEL = 40


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def plain(name: object) -> str:
    """A name that matplotlib prints as it is: not as mathematics, and not hidden from a legend."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    if len(text) > LONGEST_LABEL:
        text = text[: LONGEST_LABEL - 1] + "…"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def _tidied(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def canvas(ax: Axes | None, size: tuple[float, float] = (9, 3.4)) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        return _tidied(pyplot.subplots(figsize=size, layout="constrained")[1])
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes; got {type(ax).__name__}")
    return ax


def panels(ax: Axes | Sequence[Axes] | np.ndarray | None, count: int) -> np.ndarray:
    """`count` axes in a flat array: the caller's, or a new grid."""
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) < count or not all(isinstance(each, Axes) for each in given):
            raise InputError(
                f"ax must hold {count} matplotlib Axes, one for each parameter; got {len(given)}. "
                "Choose fewer with names="
            )
        return given[:count]
    if count > MOST_PANELS:
        raise InputError(f"{count} parameters are too many for one figure; choose some with names=")
    from matplotlib import pyplot

    columns = min(count, 3 if count != 4 else 2)
    rows = math.ceil(count / columns)
    size = (max(3.6 * columns, 7), 1.7 * rows + 0.7)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return np.array([_tidied(figure.add_subplot(rows, columns, i + 1)) for i in range(count)])


def legend(ax: Axes, columns: int = 6) -> None:
    """Put the legend above the axes, where it hides no data. A long one lifts the title."""
    labels = ax.get_legend_handles_labels()[1]
    if not labels:
        return
    # Roughly the characters that fit across the axes.
    room = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 14
    columns = max(1, min(columns, int(room / (max(map(len, labels)) + 5))))
    style: dict[str, Any] = {"fontsize": "small", "handlelength": 1.4, "columnspacing": 1.2}
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0,
        borderpad=0.2,
        **style,
    )


def title(ax: Axes, *parts: object) -> None:
    """Set the title above any legend, so call this after `legend`."""
    box = ax.get_legend()
    height = 0.0 if box is None else box.get_window_extent().height * 72 / ax.figure.dpi
    text = ", ".join(plain(part) for part in parts if part is not None)
    ax.set_title(textwrap.fill(text, 90), loc="left", fontsize="medium", pad=5 + height)


def times(index: pd.Index) -> np.ndarray:
    """Dates as local wall-clock times, or positions."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))


def time_axis(ax: Axes, index: pd.Index, ticks: int = 9) -> None:
    ax.margins(x=0.01)
    if times(index[:1]).dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=max(ticks, 5))
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks, integer=True))


def finite(values: Any) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def binomial_range(n: int, p: float | np.ndarray) -> list[np.ndarray]:
    """The central 95% of a count of successes, as shares of `n`."""
    counts = (np.where((1 - p) ** n >= q, 0, np.ceil(bdtrik(q, n, p))) for q in (0.025, 0.975))
    return [count / n for count in counts]


def extremes(values: np.ndarray) -> np.ndarray:
    """At most `MOST_POINTS` positions that keep the lowest and highest value of every stretch."""
    if len(values) <= MOST_POINTS:
        return np.arange(len(values))
    width = math.ceil(len(values) / (MOST_POINTS // 2 - 1))
    rows = np.pad(values, (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)
    lowest = np.where(np.isnan(rows), np.inf, rows).argmin(axis=1)
    highest = np.where(np.isnan(rows), -np.inf, rows).argmax(axis=1)
    starts = width * np.arange(len(rows))
    return np.unique(np.r_[0, starts + lowest, starts + highest, len(values) - 1])


def line(ax: Axes, values: pd.Series, **style: Any) -> None:
    """Draw a path through time, thinned to what a screen could show of it."""
    y = finite(values)
    kept = extremes(y)
    style = {"linewidth": 0.9, "marker": "o" if len(y) == 1 else None} | style
    ax.plot(times(values.index)[kept], y[kept], **style)


def band(ax: Axes, low: pd.Series, high: pd.Series, **style: Any) -> None:
    lower, upper = finite(low), finite(high)
    kept = np.union1d(extremes(lower), extremes(upper))
    ax.fill_between(times(low.index)[kept], lower[kept], upper[kept], linewidth=0, **style)
