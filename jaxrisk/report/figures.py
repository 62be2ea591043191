"""The report's figures, as SVG images inside the page."""

import base64
import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from jaxrisk.report.evidence import Evidence, chosen_models, in_money
from jaxrisk.report.forecast_plots import plot_hit_rates, plot_var
from jaxrisk.report.law_plots import plot_pit, plot_qq
from jaxrisk.report.path_plots import plot_parameters, plot_volatility
from jaxrisk.rolling.run import Run

# Up to this many series get every figure. In a larger run each gets its VaR plot alone.
MOST_SERIES_IN_FULL = 2
MOST_SERIES_DRAWN = 30
MOST_MODELS_DRAWN = 2
MOST_PARAMETERS = 12
WIDTH = 12.0

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "axes.titley": 1.0,  # spares a costly search for what the title might overlap
    "svg.fonttype": "none",  # the browser draws the text, so that any script shows
    "svg.hashsalt": "jaxrisk",  # the same run gives the same bytes
    "path.simplify_threshold": 0.4,
}


class Image(NamedTuple):
    description: str
    source: str


@contextlib.contextmanager
def _own_style() -> Iterator[None]:
    """Draw in the report's own style, without using or changing the caller's settings."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def _grid(rows: int, columns: int, height: float, top: float = 0.55) -> np.ndarray:
    """Make a grid of axes with fixed margins, as a layout engine would double the time."""
    below = 0.5
    total = rows * (height + top + below)
    spacing = {
        "left": 0.8 / WIDTH,
        "right": 1 - 0.2 / WIDTH,
        "top": 1 - top / total,
        "bottom": below / total,
        "hspace": (top + below) / height,
        "wspace": 0.25,
    }
    figure = Figure((WIDTH, total))
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing).ravel()
    for ax in axes:
        # Ticks are most of the cost of drawing, and placing a label measures them all again.
        ax.locator_params(nbins=5)
        ax.xaxis.set_label_coords(0.5, -0.3 / height)
        ax.yaxis.set_label_coords(-0.55 / (ax.get_position().width * WIDTH), 0.5)
    return axes


def _image(description: str, axes: np.ndarray) -> Image:
    figure = axes[0].figure
    for unused in (ax for ax in axes if not ax.has_data()):
        unused.remove()
    for ax in axes:
        # Sums of money would run into the axis' label, or hide behind an exponent.
        if max(map(abs, ax.get_ylim())) >= 1e4:
            ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
    )
    encoded = base64.b64encode(buffer.getvalue()).decode("ascii")
    return Image(description, f"data:image/svg+xml;base64,{encoded}")


def series_images(run: Run, evidence: Evidence, series: str) -> list[Image]:
    """Draw a series' figures at the lowest horizon and level, for its leading models."""
    horizon, level = min(run.settings["horizons"]), min(run.settings["levels"])
    results = evidence.results[evidence.results["series"] == series]
    contest = results[(results["horizon"] == horizon) & (results["level"] == level)]
    contest = contest[contest["n"] > 0].sort_values("rank", kind="stable")
    if contest.empty or evidence.series.index(series) >= MOST_SERIES_DRAWN:
        return []
    models = list(dict.fromkeys([*chosen_models(contest)["model"], *contest["model"]]))
    in_full = len(run.series) <= MOST_SERIES_IN_FULL
    drawn = models[: MOST_MODELS_DRAWN if in_full else 1]
    forecasts = [run.select(series, model, horizon, level) for model in drawn]
    with _own_style():
        images = [_var(forecasts, run.settings["side"], in_money(run))]
        if in_full:
            ordered = results.set_index("model").loc[models].reset_index()
            images += _calibration(ordered, forecasts[0])
            images += _volatility(pd.concat(forecasts))
            images += _parameters(run, series, drawn)
    return images


def _var(forecasts: list[pd.DataFrame], side: str, money: bool) -> Image:
    axes = _grid(len(forecasts), 1, 1.9)
    for rows, ax in zip(forecasts, axes, strict=True):
        plot_var(rows, side=side, ax=ax)
        if money:
            for text in (ax.yaxis.label, *ax.get_legend().get_texts()):
                text.set_text(text.get_text().replace("return", "profit"))
    limits = [limit for ax in axes for limit in ax.get_ylim()]
    for ax in axes:
        ax.set_ylim(min(limits), max(limits))
    return _image(f"{'Profits' if money else 'Returns'} with VaR, ES and hits", axes)


def _calibration(results: pd.DataFrame, rows: pd.DataFrame) -> list[Image]:
    axes = _grid(1, 3, 2.5, top=0.55 + 0.18 * min(results["model"].nunique() // 2, 4))
    plot_hit_rates(results.drop(columns="series"), ax=axes[0])
    if has_law := "pit" in rows and bool(rows["pit"].notna().any()):
        plot_pit(rows.drop(columns="series"), ax=axes[1])
        plot_qq(rows.drop(columns="series"), ax=axes[2])
    return [
        _image("Hit rates against levels" + ", and the PIT histogram and QQ plot" * has_law, axes)
    ]


def _volatility(rows: pd.DataFrame) -> list[Image]:
    if "volatility" not in rows or not np.isfinite(rows["volatility"]).any():
        return []
    axes = _grid(1, 1, 1.9)
    plot_volatility(rows, ax=axes[0])
    return [_image("The models' one-day volatility", axes)]


def _parameters(run: Run, series: str, models: list[str]) -> list[Image]:
    """The plot of the estimates, for the first model in which they move."""
    source = next(s["name"] for s in run.manifest["series"] if series in s["positions"])
    fitted = {model["name"] for model in run.manifest["models"]} if "window" in run.settings else ()
    for model in (name for name in models if name in fitted):
        estimates = run.parameters(model, source)
        moving = estimates.loc[:, estimates.nunique() > 1]
        if moving.empty:
            continue
        shown = moving.iloc[:, :MOST_PARAMETERS]
        columns = 3 if shown.shape[1] in (3, 5, 6, 9) else 4
        axes = _grid(math.ceil(shown.shape[1] / columns), columns, 1.0, top=0.3)
        plot_parameters(shown, ax=axes)
        part = f" ({shown.shape[1]} of {moving.shape[1]})" * (shown.shape != moving.shape)
        return [_image(f"Estimates of {model} over the windows{part}", axes)]
    return []
