"""From the raw results of some series to their rows of the forecasts, the fits and the summary.

Nothing here imports JAX, so that a worker process which only does this starts quickly.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxrisk.data.series.frequency import extended_index
from jaxrisk.evaluation.summary import NUMBERS, Backtest, crps_columns, summarise, summary_rows
from jaxrisk.risk.compounding import compounded
from jaxrisk.risk.judging import MEASURES, Traits
from jaxrisk.rolling.columns import Rows, plain
from jaxrisk.rolling.combining.rows import combined
from jaxrisk.rolling.combining.scores import PanelScores
from jaxrisk.rolling.guards import (
    Columns,
    Forecaster,
    Joined,
    Windows,
    fit_statuses,
    forecast_key,
    judged_forecasts,
    under,
)
from jaxrisk.rolling.recipe import RECOMMENDED, Recipe, blended, shown_names
from jaxrisk.rolling.source import Source
from jaxrisk.segments import Segments
from jaxrisk.status import Status

# A member of `recommended` with more parameters than this is a network, whose weights say nothing.
_MOST_SHOWN = 50
_PREDICTIVE = ("mean", "volatility")
_PARAMETER = "parameters/"


class Rules(NamedTuple):
    """All that decides the tables, besides each series' data and raw results.

    Attributes:
        dates: The one type of all the series' dates.
        summarised: Whether the backtests' statistics are wanted too.
        panel: Every series' losses, if combinations learn from them.
    """

    windows: Windows
    models: Sequence[Forecaster]
    dates: pa.DataType
    combine: tuple[str, ...] = ()
    unshrunk_weights: bool = False
    summarised: bool = False
    recipe: Recipe | None = None
    panel: PanelScores | None = None

    @property
    def shown(self) -> list[Forecaster]:
        """The models that have rows of their own, with `recommended` in place of its members."""
        own = {model.name: model for model in self.models}
        blend = Forecaster(RECOMMENDED, 0, 0, Traits(False), [])
        return [own.get(name, blend) for name in shown_names(list(own), self.recipe)]


class Raw(NamedTuple):
    """Some series, and what each estimation computed for them, with a row for each refit."""

    sources: Sequence[Source]
    results: Sequence[Columns]


class Finished(NamedTuple):
    forecasts: pa.Table
    fits: pa.Table
    summary: list[dict[str, Any]]


def finished(rules: Rules, series: Raw) -> Finished:
    """The rows of these series. They depend on no other series, unless through `rules.panel`."""
    batch, side = _Batch(rules, series), rules.windows.request.side
    forecasts, backtests = batch.forecasts()
    if not rules.combine:
        return Finished(forecasts, batch.fits(), summary_rows(backtests, side))
    pieces, forecasts = [], plain(forecasts)
    for rows in _by_series(forecasts):
        each = len(rows) // len(rules.shown)
        pieces.append(rows[np.concatenate([_forecastable(model, each) for model in rules.shown])])
        pieces += [
            combined(rows, how, side, rules.panel, rules.unshrunk_weights) for how in rules.combine
        ]
    table, summary = pd.concat(pieces, ignore_index=True), []
    if rules.windows.start is not None:  # the combinations have learnt from the earlier days too
        firsts = {
            name: index[rules.windows.window - 1 + rules.windows.skipped(index)]
            for source in series.sources
            for index in [source.returns.index]
            for name in source.positions
        }
        table = table[table["origin"] >= table["series"].map(firsts)]
    if rules.summarised:
        summary = summarise(table, side=side).to_dict("records")
    forecasts = pa.Table.from_pandas(table, forecasts.schema, preserve_index=False, nthreads=1)
    return Finished(forecasts.replace_schema_metadata(), batch.fits(), summary)  # type: ignore[arg-type]


def members(rules: Rules, series: Raw) -> Iterator[pd.DataFrame]:
    """For each series, the rows that its combinations are made from."""
    return _by_series(plain(_Batch(rules, series).forecasts()[0]))


def _by_series(forecasts: pa.Table) -> Iterator[pd.DataFrame]:
    return (rows for _, rows in forecasts.to_pandas().groupby("series", sort=False))


def _forecastable(model: Forecaster, rows: int) -> np.ndarray:
    offered = model.traits.forecastable
    return np.ones(rows, bool) if offered is None else np.resize(offered.ravel(), rows)


class _Batch:
    """Makes the rows of some series together. Until the end, a date is a place in `_dates`."""

    def __init__(self, rules: Rules, series: Raw) -> None:
        self._rules, self._results = rules, series.results
        self._data, request = Joined(series.sources, rules.windows), rules.windows.request
        # Each series' dates and those ahead. Like series share them.
        calendars, kinds, last = list[pd.Index](), [], None
        for index in (source.returns.index for source in series.sources):
            if last is None or len(index) != len(last) or not index.equals(last):
                calendars.append(extended_index(last := index, request.horizons[-1]))
            kinds.append(len(calendars) - 1)
        dates = calendars[0].append(calendars[1:])
        self._labels = dates.to_numpy() if isinstance(dates.dtype, np.dtype) else dates
        self._dates = pa.array(dates).cast(rules.dates)
        self._first_dates = Segments.of(calendars).starts[kinds]
        self._first_origins = self._first_dates + rules.windows.window - 1

    def forecasts(self) -> tuple[pa.Table, list[Backtest]]:
        """The table of forecasts, and its backtests if they are wanted."""
        rules, origins, table, backtests = self._rules, self._data.origins, Rows(), list[Backtest]()
        for position in range(len(self._data.weights)):
            found = self._by_model(position)
            tested = {k: _tested(rows) for k, rows in found.items() if rules.summarised}
            for source, own, first in zip(
                self._data.sources, origins.slices, self._first_origins, strict=True
            ):
                name = list(source.positions)[position]
                skipped = 0 if rules.combine else rules.windows.skipped(source.returns.index)
                for model, rows in found.items():
                    each = len(rows["origin"]) // int(origins.ends[-1])
                    start, stop = (own.start + skipped) * each, own.stop * each
                    table.add(name, model, rows, slice(start, stop))
                    for place in range(each) if rules.summarised and not rules.combine else ():
                        horizon, level = rows["horizon"][place].item(), rows["level"][place].item()
                        keys = {"series": name, "model": model, "horizon": horizon, "level": level}
                        dates = self._labels[first + horizon :][skipped : own.stop - own.start]
                        days = slice(start + place, stop, each)
                        backtests.append(Backtest(keys, tested[model], days, dates))
        meanings = dict.fromkeys(("origin", "date"), self._dates)
        if rules.recipe:
            meanings["members"] = pa.array(rules.recipe.choices())
        return table.table(meanings), backtests

    def _by_model(self, position: int) -> dict[str, Columns]:
        """The rows of each model that is shown, for all the series."""
        rules, data, found = self._rules, self._data, {}
        frame = self._frame(position)
        for model in rules.models:
            judged = judged_forecasts(self._results[model.estimation], model, data, position)
            rows = found[model.name] = _forecast_rows(frame, judged)
            if model.trained is not None:
                seen = self._first_dates + [model.trained.seen(s.returns) for s in data.sources]
                seen = data.origins.spread(seen).repeat(judged["status"][0].size)
                rows["status"] = np.where(
                    rows["origin"] + 1 < seen, Status.IN_SAMPLE, rows["status"]
                )
        if rules.recipe:
            zeros = {model.name: model.traits.allows_zeros for model in rules.models}
            names = rules.recipe.names
            found[RECOMMENDED] = blended(
                [found[k] for k in names], rules.recipe.weights, [zeros[k] for k in names]
            )
        for model in rules.shown:
            # A combination needs the same rows of every model, so it drops the empty ones itself.
            if model.traits.forecastable is not None and not rules.combine:
                kept = _forecastable(model, len(frame["origin"]))
                found[model.name] = {k: values[kept] for k, values in found[model.name].items()}
        return {model.name: found[model.name] for model in rules.shown}

    def _frame(self, position: int) -> Columns:
        """What every model's rows have in common. They run by origin, then horizon, then level."""
        data, (request, window, *_) = self._data, self._rules.windows
        horizons, levels = np.array(request.horizons), np.array(request.levels)
        rule = (data.weights[position], window, request.horizons, request.compound)
        outcomes = np.concatenate([realized(data.returns[own], *rule) for own in data.days.slices])
        origin = data.origins.counting_from(self._first_origins).repeat(len(horizons) * len(levels))
        horizon = np.tile(horizons.repeat(len(levels)), len(outcomes))
        return {
            "origin": origin,
            "date": origin + horizon,
            "horizon": horizon,
            "level": np.tile(levels, outcomes.size),
            "realized": outcomes.repeat(len(levels)),
        }

    def fits(self) -> pa.Table:
        """Build the table of fits.

        `parameters` has a field for each parameter of any model, null where a row has none.
        """
        found, rows = {model.name: self._fits_of(model) for model in self._rules.models}, Rows()
        for source, own in zip(self._data.sources, self._data.refits.slices, strict=True):
            for model, columns in found.items():
                rows.add(source.name, model, columns, own)
        table = rows.table({"origin": self._dates})
        names = [name for name in table.column_names if name.startswith(_PARAMETER)]
        fields = {name.removeprefix(_PARAMETER): table[name].chunk(0) for name in names}
        struct = pa.nulls(len(table))
        if fields:
            struct = pa.StructArray.from_arrays(list(fields.values()), list(fields))
        return table.drop_columns(names).append_column("parameters", struct)

    def _fits_of(self, model: Forecaster) -> Columns:
        data, found, recipe = self._data, self._results[model.estimation], self._rules.recipe
        days = data.refits.counting_from(0) * data.windows.refit_every
        of_windows: Any = 0
        if data.weights[0] is None:
            of_windows = data.yardsticks(0, False).status[
                data.refits.spread(data.origins.starts) + days
            ]
        estimates = dict(zip(model.parameters, found["parameters"].T, strict=True))
        if recipe and model.name in recipe.names and len(estimates) > _MOST_SHOWN:
            estimates = {}
        estimates |= under(found, forecast_key(model.number, 0, "later/"))
        return {
            "origin": data.refits.spread(self._first_origins) + days,
            "loglik": found["loglik"].astype(float, copy=False),
            "status": fit_statuses(found, model, of_windows),
            "evaluations": found["evaluations"].astype(np.int64),
        } | {_PARAMETER + name: values.astype(float) for name, values in estimates.items()}


def _tested(rows: Columns) -> Columns:
    """What the backtests read. A frozen fit's forecasts of its training dates have no outcome."""
    columns = {name: rows[name] for name in (*NUMBERS, *crps_columns(rows))}
    columns["flagged"] = rows["status"] != Status.OK
    if (seen := rows["status"] == Status.IN_SAMPLE).any():
        columns["flagged"] &= ~seen
        columns["realized"] = np.where(seen, np.nan, rows["realized"])
    return columns


def realized(
    returns: np.ndarray,
    weights: np.ndarray | None,
    window: int,
    horizons: Sequence[int],
    compound: str | None,
) -> np.ndarray:
    """By origin and horizon, the return that followed; NaN where it is not yet known."""
    if weights is not None:
        returns = np.nan_to_num(returns)  # an asset without a return on a date earns nothing
    origins, unknown = (
        len(returns) - window + 1,
        np.full((horizons[-1], *returns.shape[1:]), np.nan),
    )
    following, total = np.concatenate([returns[window:], unknown]), 0.0
    found = np.empty((origins, len(horizons)))
    for day in range(1, horizons[-1] + 1):
        total = total + following[day - 1 : day - 1 + origins]
        if day in horizons:
            earned = compounded(total, compound)
            if weights is not None:
                earned = (earned * weights[window - 1 :]).sum(axis=1)
            found[:, horizons.index(day)] = earned
    return found


def _forecast_rows(frame: Columns, daily: Columns) -> Columns:
    status, each = daily["status"].ravel(), daily["status"][0].size
    unknown = (frame["horizon"] > 1) | (status >= Status.IMPLAUSIBLE)
    unscored = unknown | np.isnan(frame["realized"])

    def about_tomorrow(name: str) -> np.ndarray:
        values = daily[name].astype(float, copy=False).repeat(each)
        values[unknown if name in _PREDICTIVE else unscored] = np.nan
        return values

    risk = {
        name: daily[name].astype(float, copy=False).ravel() for name in MEASURES if name in daily
    }
    scores = sorted(name for name in daily if name.startswith("crps"))
    return (
        {name: frame[name] for name in ("origin", "date", "horizon", "level")}
        | {name: risk.pop(name) for name in MEASURES[:2]}
        | {"realized": frame["realized"], "status": status}
        | risk
        | {name: about_tomorrow(name) for name in (*_PREDICTIVE, "pit", "log_score", *scores)}
    )
