"""Plots of paths: volatility, regime probabilities, estimates over the windows, MCMC traces."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxrisk.errors import InputError, check_choice
from jaxrisk.report import canvas as draw
from jaxrisk.report.selection import first, forecast_rows, is_fit, is_instance, numbers
from jaxrisk.rolling.run import Run

if TYPE_CHECKING:
    from jaxrisk.inference.results.fit import Fit

Panels = Axes | Sequence[Axes] | np.ndarray | None


def plot_volatility(
    source: "Fit | Run | pd.DataFrame | pd.Series",
    *,
    series: str | None = None,
    model: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The one-day standard deviation through time, over the absolute returns where known.

    Args:
        source: A Fit; a Run or its table of forecasts; or volatilities by date, with a line for
            each column.
        series: Which to draw, if there are several.
        model: By default each model gets a line.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> plot_volatility(pd.Series([1.0, 1.4, 1.2])).get_ylabel()
        'standard deviation'
    """
    paths: dict[Any, pd.Series]
    returns, name = None, None
    if isinstance(source, Run) or (isinstance(source, pd.DataFrame) and "volatility" in source):
        keys = {"series": series, "horizon": 1, "level": None} | ({"model": model} if model else {})
        rows = forecast_rows(source, ["volatility"], **keys)
        groups = list(rows.groupby("model", sort=False)) if "model" in rows else [("", rows)]
        paths = {label: part["volatility"] for label, part in groups}
        returns, name = groups[0][1].get("realized"), first(rows, "series")
    elif is_fit(source):
        volatility, returns = source.volatility, source.returns
        if volatility.ndim == 1:
            paths, name = {source.model.name: volatility}, returns.name
        else:
            paths, returns, name = dict(volatility.items()), None, source.model.name
    else:
        paths = dict(numbers(source, "volatility").items())
    paths = {label: path for label, path in paths.items() if np.isfinite(path).any()}
    if not paths:
        raise InputError("there is no finite volatility to plot")
    ax = draw.canvas(ax)
    if returns is not None:
        draw.line(ax, returns.abs(), color="#d3d7db", linewidth=0.5, label="absolute return")
    for position, (label, path) in enumerate(paths.items()):
        if position < len(draw.COLOURS):
            draw.line(ax, path, color=draw.colour(position), label=draw.plain(label), zorder=3)
        else:
            draw.line(ax, path, color=draw.GREY, linewidth=0.5)
    ax.set(ylabel="standard deviation", ylim=(0, None))
    draw.time_axis(ax, next(iter(paths.values())).index)
    draw.legend(ax)
    draw.title(ax, name, "volatility")
    return ax


def plot_regimes(
    source: "Fit | pd.DataFrame", *, kind: str = "smoothed", ax: Axes | None = None
) -> Axes:
    """The regimes' probabilities, stacked with the most turbulent at the bottom.

    Args:
        source: A Fit, or probabilities by date with a column for each regime, from calm to
            turbulent.
        kind: A fit's "smoothed" or "filtered" probabilities.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> plot_regimes(pd.DataFrame({"calm": [0.9, 0.2], "wild": [0.1, 0.8]})).get_ylabel()
        'probability'
    """
    from matplotlib.colors import LinearSegmentedColormap

    check_choice("kind", kind, ("smoothed", "filtered"))
    fitted = is_fit(source)
    table = numbers(getattr(source, f"{kind}_probabilities") if fitted else source, "probabilities")
    if ((table < -1e-6) | (table > 1 + 1e-6)).any(axis=None):
        raise InputError("probabilities must lie between 0 and 1")
    ax = draw.canvas(ax, (9, 2.8))
    shades = LinearSegmentedColormap.from_list("", ["#cfe3f1", "#f3c969", draw.RED])
    tops = table.iloc[:, ::-1].cumsum(axis=1).iloc[:, ::-1]
    for position, (name, top) in enumerate(tops.items()):
        shade = shades(position / max(table.shape[1] - 1, 1))
        draw.band(ax, top - table.iloc[:, position], top, color=shade, label=draw.plain(name))
    ax.set(ylabel="probability", ylim=(0, 1))
    draw.time_axis(ax, table.index)
    ax.margins(x=0)
    draw.legend(ax)
    heading = (source.model.name, f"{kind} probabilities") if fitted else ("regime probabilities",)
    draw.title(ax, *heading)
    return ax


def plot_parameters(
    source: Run | pd.DataFrame,
    *,
    series: str | None = None,
    model: str | None = None,
    names: Sequence[str] | str | None = None,
    ax: Panels = None,
) -> np.ndarray:
    """The estimates over the windows.

    Args:
        source: A Run, or estimates by origin with a column for each parameter.
        series, model: Which to draw, if there are several.
        names: The parameters to draw; by default all.
        ax: Axes to draw on, one for each parameter; by default new ones.

    Returns:
        An array of axes, one for each parameter.

    Example:
        >>> len(plot_parameters(pd.DataFrame({"alpha": [0.1, 0.12], "beta": [0.88, 0.85]})))
        2
    """
    estimates = source.parameters(model, series) if isinstance(source, Run) else source
    estimates = numbers(estimates, "parameters", names)
    axes = draw.panels(ax, estimates.shape[1])
    for panel, (name, values) in zip(axes, estimates.items(), strict=True):
        draw.line(panel, values, color=draw.BLUE)
        draw.time_axis(panel, estimates.index, ticks=5)
        panel.locator_params(axis="y", nbins=4)
        draw.title(panel, name)
    return axes


def plot_traces(
    draws: "Fit | pd.DataFrame", *, names: Sequence[str] | str | None = None, ax: Panels = None
) -> np.ndarray:
    """Each chain's draws in order.

    Args:
        draws: A Fit made by sampling, or its draws: a column for each parameter, indexed by (chain,
            draw). A table with a plain index is one chain.
        names: The parameters to draw; by default all.
        ax: Axes to draw on, one for each parameter; by default new ones.

    Returns:
        An array of axes, one for each parameter.

    Example:
        >>> plot_traces(pd.DataFrame({"mu": [0.1, 0.3, 0.2]}))[0].get_xlabel()
        'draw'
    """
    if is_fit(draws) and not is_instance(draws, "jaxrisk.inference.bayes.result", "BayesianFit"):
        raise InputError(f"a fit by {draws.method} has no draws; use method='nuts' or 'ram'")
    table = numbers(
        draws if isinstance(draws, pd.DataFrame) else getattr(draws, "draws", draws), "draws", names
    )
    chains = [table]
    if table.index.nlevels > 1:
        chains = [chain.droplevel(0) for _, chain in table.groupby(level=0, sort=False)]
    axes = draw.panels(ax, table.shape[1])
    for column, panel in enumerate(axes):
        for position, chain in enumerate(chains):
            style = {"color": draw.colour(position), "linewidth": 0.5, "alpha": 0.75}
            draw.line(panel, chain.iloc[:, column], **style)
        draw.time_axis(panel, chains[0].index, ticks=5)
        draw.title(panel, table.columns[column])
    axes[-1].set_xlabel("draw")
    return axes
