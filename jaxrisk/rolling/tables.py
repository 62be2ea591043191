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
from jaxrisk.rolling.combining.rows import combined
from jaxrisk.rolling.combining.scores import PanelScores
from jaxrisk.rolling.guards import (
    Columns,
    Forecaster,
    Windows,
    fit_statuses,
    forecast_key,
    judged_forecasts,
    under,
)
from jaxrisk.rolling.recipe import RECOMMENDED, Recipe, blended, shown_names
from jaxrisk.rolling.source import Source
from jaxrisk.status import Status

# A member of `recommended` with more parameters than this is a network, whose weights say nothing.
_MOST_SHOWN = 50
_PREDICTIVE = ("mean", "volatility")
_STATUSES = pa.array([status.name.lower() for status in Status])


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
    """One series, and what each estimation computed for it, with a row for each refit."""

    source: Source
    results: Sequence[Columns]


class Finished(NamedTuple):
    forecasts: pa.Table
    fits: pa.Table
    summary: list[dict[str, Any]]


def finished(rules: Rules, series: Sequence[Raw]) -> Finished:
    """The rows of these series. They depend on no other series, unless through `rules.panel`."""
    batch = _batch(rules, series)
    if not rules.combine:
        summary = summary_rows(batch.backtests, rules.windows.request.side)
        return Finished(batch.forecast_table(), batch.fit_table(), summary)
    pieces, side = [], rules.windows.request.side
    for rows in _by_series(batch):
        each = len(rows) // len(rules.shown)
        pieces.append(rows[np.concatenate([_forecastable(model, each) for model in rules.shown])])
        pieces += [
            combined(rows, how, side, rules.panel, rules.unshrunk_weights) for how in rules.combine
        ]
    table, summary = pd.concat(pieces, ignore_index=True), []
    if rules.windows.start is not None:  # the combinations have learnt from the earlier days too
        firsts = {
            name: index[rules.windows.window - 1 + rules.windows.skipped(index)]
            for source, _ in series
            for index in [source.returns.index]
            for name in source.positions
        }
        table = table[table["origin"] >= table["series"].map(firsts)]
    if rules.summarised:
        summary = summarise(table, side=side).to_dict("records")
    schema = batch.forecast_table().schema
    forecasts = pa.Table.from_pandas(table, schema, preserve_index=False, nthreads=1)
    return Finished(forecasts.replace_schema_metadata(), batch.fit_table(), summary)  # type: ignore[arg-type]


def members(rules: Rules, series: Sequence[Raw]) -> Iterator[pd.DataFrame]:
    """For each series, the rows that its combinations are made from."""
    return _by_series(_batch(rules, series))


def _by_series(batch: "_Batch") -> Iterator[pd.DataFrame]:
    return (rows for _, rows in batch.forecast_table().to_pandas().groupby("series", sort=False))


def _forecastable(model: Forecaster, rows: int) -> np.ndarray:
    offered = model.traits.forecastable
    return np.ones(rows, bool) if offered is None else np.resize(offered.ravel(), rows)


def _batch(rules: Rules, series: Sequence[Raw]) -> "_Batch":
    batch, windows = _Batch(rules), rules.windows
    for source, results in series:
        calendar, first_date = batch.calendar(source.returns.index)
        skipped = windows.skipped(source.returns.index)
        for position, (name, weights) in enumerate(source.positions.items()):
            frame = _frame(source, weights, windows, first_date)
            kinds = {model.traits.by_asset for model in rules.models}
            facts = {kind: windows.yardsticks(source, position, kind) for kind in kinds}
            forecasts = {}
            for model in rules.models:
                own = (results[model.estimation], model, source, position, windows)
                rows = _forecast_rows(frame, judged_forecasts(*own, facts[model.traits.by_asset]))
                if model.trained is not None:
                    seen = rows["origin"] + 1 < first_date + model.trained.seen(source.returns)
                    rows["status"] = np.where(seen, Status.IN_SAMPLE, rows["status"])
                forecasts[model.name] = rows
            if rules.recipe:
                zeros = {model.name: model.traits.allows_zeros for model in rules.models}
                names = rules.recipe.names
                forecasts[RECOMMENDED] = blended(
                    [forecasts[k] for k in names], rules.recipe.weights, [zeros[k] for k in names]
                )
            first = (
                0
                if rules.combine
                else skipped * len(windows.request.horizons) * len(windows.request.levels)
            )
            for model in rules.shown:
                rows = {column: values[first:] for column, values in forecasts[model.name].items()}
                if rules.summarised and not rules.combine:
                    batch.backtests += _backtests(name, model, rows, calendar[skipped:], windows)
                batch.add_forecasts(name, model, rows)
        origins = np.arange(windows.window - 1, len(source.returns), windows.refit_every)
        of_windows = facts[False].status[:: windows.refit_every] if weights is None else 0
        for model in rules.models:
            found = results[model.estimation]
            fit = {
                "origin": first_date + origins,
                "loglik": found["loglik"].astype(float),
                "status": fit_statuses(found, model, of_windows),
                "evaluations": found["evaluations"].astype(np.int64),
            }
            estimates = dict(zip(model.parameters, found["parameters"].T, strict=True))
            if rules.recipe and model.name in rules.recipe.names and len(estimates) > _MOST_SHOWN:
                estimates = {}
            later = under(found, forecast_key(model.number, 0, "later/"))
            batch.add_fits(source.name, model, fit, estimates | later)
    return batch


def _backtests(
    series: str, model: Forecaster, rows: Columns, calendar: pd.Index, windows: Windows
) -> Iterator[Backtest]:
    each = len(windows.request.horizons) * len(windows.request.levels)
    dates = calendar.to_numpy() if isinstance(calendar.dtype, np.dtype) else calendar
    columns, status = {k: rows[k] for k in (*NUMBERS, *crps_columns(rows))}, rows["status"]
    columns["flagged"] = status != Status.OK
    if (status == Status.IN_SAMPLE).any():
        columns["flagged"] &= status != Status.IN_SAMPLE
        columns["realized"] = np.where(status == Status.IN_SAMPLE, np.nan, rows["realized"])
    for place in np.flatnonzero(_forecastable(model, each)).tolist():
        horizon, level = int(rows["horizon"][place]), float(rows["level"][place])
        first = windows.window - 1 + horizon
        days: dict[str, Any] = {name: values[place::each] for name, values in columns.items()}
        days["date"] = dates[first : first + len(days["var"])]
        keys = {"series": series, "model": model.name, "horizon": horizon, "level": level}
        yield Backtest(keys, days, slice(None))


class _Batch:
    """The rows of some series. Until the end, their names, dates and statuses are numbers."""

    def __init__(self, rules: Rules) -> None:
        self.backtests: list[Backtest] = []
        self._rules, self._dates = rules, 0
        self._calendars: list[pd.Index] = []
        self._last_index: pd.Index | None = None
        self._forecasts: list[tuple[str, str, Columns]] = []
        self._fits: list[tuple[str, str, Columns]] = []
        self._parameters: list[Columns] = []

    def calendar(self, index: pd.Index) -> tuple[pd.Index, int]:
        """A series' dates and those ahead, and the number of its first. Like series share them."""
        if self._last_index is None or not index.equals(self._last_index):
            self._calendars.append(extended_index(index, self._rules.windows.request.horizons[-1]))
            self._last_index, self._dates = index, self._dates + len(self._calendars[-1])
        return self._calendars[-1], self._dates - len(self._calendars[-1])

    def add_forecasts(self, series: str, model: Forecaster, rows: Columns) -> None:
        # A combination needs the same rows of every model, so it drops the empty ones itself.
        if model.traits.forecastable is not None and not self._rules.combine:
            kept = _forecastable(model, len(rows["origin"]))
            rows = {name: values[kept] for name, values in rows.items()}
        self._forecasts.append((series, model.name, rows))

    def add_fits(self, series: str, model: Forecaster, rows: Columns, values: Columns) -> None:
        self._fits.append((series, model.name, rows))
        self._parameters.append(values)

    def forecast_table(self) -> pa.Table:
        return self._table(self._forecasts)

    def fit_table(self) -> pa.Table:
        """Build the table of fits.

        `parameters` has a field for each parameter of any model, null where a row has none.
        """
        table = self._table(self._fits)
        values = _stacked(self._parameters, [len(rows["origin"]) for *_, rows in self._fits])
        fields = [_nullable(column.astype(float)) for column in values.values()]
        struct = (
            pa.StructArray.from_arrays(fields, list(values)) if fields else pa.nulls(len(table))
        )
        return table.append_column("parameters", struct)

    def _table(self, pieces: list[tuple[str, str, Columns]]) -> pa.Table:
        series, models, rows = zip(*pieces, strict=True)
        lengths = [len(each["origin"]) for each in rows]
        dates = pa.concat_arrays(
            [pa.array(days).cast(self._rules.dates) for days in self._calendars]
        )
        meanings = {"origin": dates, "date": dates, "status": _STATUSES}
        columns = {"series": _repeated(series, lengths), "model": _repeated(models, lengths)}
        for name, values in _stacked(rows, lengths).items():
            if name == "members" and self._rules.recipe:
                meanings[name] = pa.array(self._rules.recipe.choices())
                values = np.nan_to_num(values).astype(int)
            columns[name] = meanings[name].take(values) if name in meanings else _nullable(values)
        return pa.table(columns)


def _repeated(names: Sequence[str], lengths: Sequence[int]) -> pa.Array:
    """Each name, so many times. This is several times as fast as Arrow's `take`."""
    return pa.concat_arrays(list(map(pa.repeat, names, lengths)))


def _nullable(values: np.ndarray) -> pa.Array:
    """The values, with null for NaN. This is several times as fast as Arrow's own conversion."""
    if values.dtype.kind != "f" or not (missing := np.isnan(values)).any():
        return pa.array(values)
    buffers = [pa.py_buffer(np.packbits(~missing, bitorder="little")), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _stacked(pieces: Sequence[Columns], lengths: Sequence[int]) -> Columns:
    """Stack the pieces one under another, with NaN where a piece lacks a column."""
    return {
        name: np.concatenate(
            [
                rows[name] if name in rows else np.full(length, np.nan)
                for rows, length in zip(pieces, lengths, strict=True)
            ]
        )
        for name in dict.fromkeys(name for rows in pieces for name in rows)
    }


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
    origins = np.arange(window - 1, len(returns))
    padded = np.concatenate([returns, np.full((horizons[-1], *returns.shape[1:]), np.nan)])
    total, found = np.zeros_like(returns[origins]), []
    for day in range(1, horizons[-1] + 1):
        total = total + padded[origins + day]
        if day in horizons:
            earned = compounded(total, compound)
            found.append(earned if weights is None else (earned * weights[origins]).sum(axis=1))
    return np.stack(found, 1)


def _frame(
    source: Source, weights: np.ndarray | None, windows: Windows, first_date: int
) -> Columns:
    """What every model's rows have in common. They run by origin, then horizon, then level."""
    request, origins = windows.request, np.arange(windows.window - 1, len(source.returns))
    horizons, levels = np.array(request.horizons), np.array(request.levels)
    returns = source.returns.to_numpy()
    outcomes = realized(returns, weights, windows.window, request.horizons, request.compound)
    origin = (first_date + origins).repeat(len(horizons) * len(levels))
    horizon = np.tile(horizons.repeat(len(levels)), len(origins))
    return {
        "origin": origin,
        "date": origin + horizon,
        "horizon": horizon,
        "level": np.tile(levels, len(origins) * len(horizons)),
        "realized": outcomes.repeat(len(levels)),
    }


def _forecast_rows(frame: Columns, daily: Columns) -> Columns:
    status, each = daily["status"].ravel(), daily["status"][0].size
    own = (frame["horizon"] == 1) & (status < Status.IMPLAUSIBLE)

    def about_tomorrow(name: str) -> np.ndarray:
        known = own if name in _PREDICTIVE else own & ~np.isnan(frame["realized"])
        return np.where(known, daily[name].astype(float).repeat(each), np.nan)

    risk = {name: daily[name].astype(float).ravel() for name in MEASURES if name in daily}
    scores = sorted(name for name in daily if name.startswith("crps"))
    return (
        {name: frame[name] for name in ("origin", "date", "horizon", "level")}
        | {name: risk.pop(name) for name in MEASURES[:2]}
        | {"realized": frame["realized"], "status": status}
        | risk
        | {name: about_tomorrow(name) for name in (*_PREDICTIVE, "pit", "log_score", *scores)}
    )
