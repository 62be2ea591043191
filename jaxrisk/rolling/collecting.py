"""`jaxrisk.collect`: runs and outside tables as one run, on their common dates."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxrisk.data.indexes import dates_or_positions, is_intraday, label, local_days
from jaxrisk.data.series.foreign import as_pandas
from jaxrisk.errors import (
    InputError,
    JaxriskWarning,
    check_choice,
    check_count,
    check_level,
    listing,
)
from jaxrisk.evaluation.inputs import as_floats, refuse_infinite, require_columns
from jaxrisk.evaluation.plausibility import doubts
from jaxrisk.evaluation.sample import SIDES, Samples
from jaxrisk.evaluation.summary import NUMBERS, summarise
from jaxrisk.rolling.combining.members import members_of
from jaxrisk.rolling.combining.rows import COMBINATIONS, combined
from jaxrisk.rolling.combining.scores import PanelScores
from jaxrisk.rolling.manifest import COLLECTED, FORMAT_VERSION
from jaxrisk.rolling.run import Run, open_run
from jaxrisk.rolling.tables import Finished
from jaxrisk.status import MEANINGS
from jaxrisk.version import __version__

_DAY = ["series", "date", "horizon", "level"]
_COLUMNS = [
    "series",
    "model",
    "origin",
    "date",
    "horizon",
    "level",
    "var",
    "es",
    "realized",
    "status",
]
# Outcomes may differ by this share of their deviation, as a table that was rounded makes them.
_SAME_OUTCOME = 0.02


def collected(
    sources: Mapping[str, Any], combine: Sequence[str] | str, side: str | None
) -> tuple[dict[str, Any], Finished]:
    """The manifest and the rows of the joined run."""
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("collect needs a dict of runs or tables by name, such as {'a': run}")
    given = {
        str(name): open_run(each) if isinstance(each, str | os.PathLike) else each
        for name, each in sources.items()
    }
    sides = {each.settings["side"] for each in given.values() if isinstance(each, Run)}
    sides |= set() if side is None else {check_choice("side", side, SIDES)}
    if len(sides) > 1:
        raise InputError("the forecasts are of long and of short positions; collect each apart")
    side = sides.pop() if sides else "long"
    hows = [combine] if isinstance(combine, str) else combine
    hows = [check_choice("combination", how, COMBINATIONS) for how in dict.fromkeys(hows)]
    tables = [_table(name, each, side) for name, each in given.items()]
    names = pd.Index([*(name for table in tables for name in table["model"].unique()), *hows])
    for name in names[names.duplicated()]:
        raise InputError(f"two forecasters would both be called {name!r}; choose another key")
    if hows and len(names) - len(hows) < 2:
        raise InputError("a combination needs at least two models")
    table = _with_combinations(_common(_on_one_clock(tables)), hows, side)
    dates = table.groupby("series", sort=False)["date"].nunique()
    settings = {name: sorted(table[name[:-1]].unique().tolist()) for name in ("levels", "horizons")}
    manifest = {
        "format_version": FORMAT_VERSION,
        "complete": True,
        COLLECTED: {k: v.settings if isinstance(v, Run) else None for k, v in given.items()},
        "settings": settings | {"side": side, "combine": hows},
        "models": [{"name": name} for name in names if name not in hows],
        "series": [{"name": k, "positions": [k], "length": int(n)} for k, n in dates.items()],
        "versions": {"jaxrisk": __version__},
    }
    forecasts = pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()
    fits = forecasts.select(["series", "model", "origin", "status"])[:0]
    summary: Any = summarise(table, side).to_dict("records")
    rows = Finished(forecasts, fits.append_column("parameters", pa.nulls(0)), summary)
    return json.loads(json.dumps(manifest)), rows


def _table(name: str, source: Any, side: str) -> pd.DataFrame:
    """Return a source's forecasts, with `name` as its one model's name or as each one's prefix."""
    table = source.forecasts if isinstance(source, Run) else _outside(name, as_pandas(source), side)
    models = table["model"].astype(str)
    return table.assign(model=name if models.nunique() == 1 else f"{name}/" + models)


def _outside(name: str, table: Any, side: str) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{name} must be a Run or a DataFrame; got {type(table).__name__}")
    table = table.reset_index(drop=not set(table.index.names) & set(_DAY) - set(table))
    try:
        require_columns(table, ["series", "date", "level", "var", "realized"])
        numbers = {k: as_floats(k, table[k]) for k in ("level", "horizon", *NUMBERS) if k in table}
        rows = pd.DataFrame({"horizon": 1, "es": np.nan} | numbers)
        refuse_infinite(rows, ["realized", "var"])
        for level, horizon in rows[["level", "horizon"]].drop_duplicates().to_numpy().tolist():
            check_level(level)
            check_count("horizon", int(horizon) if horizon % 1 == 0 else horizon)
        codes, distinct = table["date"].factorize()
        dates = dates_or_positions(pd.Index(distinct), "the column date")
        if dates is None or (codes < 0).any() or table["series"].isna().any():
            raise InputError("each row needs a date and a series")
    except InputError as error:
        raise InputError(f"in the table {name!r}: {error}") from None
    status = table["status"].astype(str) if "status" in table else pd.Series("ok", table.index)
    for strange in set(status) - MEANINGS.keys():
        raise InputError(f"the table {name!r} has the status {strange!r}, which jaxrisk lacks")
    rows = rows.assign(
        series=table["series"].astype(str),
        model=table["model"].astype(str) if "model" in table else name,
        date=dates.take(codes),
        horizon=rows["horizon"].astype(int),
        level=rows["level"].round(7),  # a file may have kept 0.01 in single precision
        status=status,
    )
    for _, row in rows[rows.duplicated([*_DAY, "model"])].iterrows():
        raise InputError(
            f"the table {name!r} has two rows for {row['series']} at {label(row['date'])}"
        )
    lowest = rows[rows["level"] == rows["level"].min()]
    y, var, es = (lowest[k].to_numpy(float) for k in ("realized", "var", "es"))
    for doubt in doubts(Samples.of(lowest["level"].iloc[0], y, var, es, side=side), side):
        warnings.warn(f"in the table {name!r}: {doubt}", JaxriskWarning, stacklevel=6)
    return rows


def _on_one_clock(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the tables, matching daily forecasts by their day and others by their instant."""
    indexes = [pd.Index(table["date"].unique()).sort_values() for table in tables]
    dated = [isinstance(index, pd.DatetimeIndex) for index in indexes]
    if any(dated) != all(dated):
        raise InputError(
            "some of the forecasts have dates and some have none; numbers such as 20240131 need "
            "pd.to_datetime"
        )
    if all(dated):
        daily = not any(map(is_intraday, indexes))
        if not daily and len({index.tz is None for index in indexes}) > 1:  # type: ignore[attr-defined]
            raise InputError("intraday forecasts must all have a time zone, or all have none")

        def clock(column: pd.Series) -> pd.Index:
            index = pd.DatetimeIndex(column)
            index = local_days(index) if daily else index.tz_convert("UTC") if index.tz else index
            return index.as_unit("ns")

        tables = [
            t.assign(**{k: clock(t[k]) for k in ("origin", "date") if k in t}) for t in tables
        ]
    return pd.concat(tables, ignore_index=True)


def _common(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that every model has, in a run's order, with one outcome for each date."""
    models, series = table["model"].unique(), table["series"].unique()
    table = table[table["status"] != "in_sample"]
    kept = table[table.groupby(_DAY)["model"].transform("size") == len(models)]
    if kept.empty:
        own = table.groupby("model", sort=False)
        spans = (
            f"{name} has {listing(rows['series'].unique())} at "
            f"{listing(map(str, rows['level'].unique()))} from {label(rows['date'].min())} to "
            f"{label(rows['date'].max())}"
            for name, rows in own
        )
        raise InputError(
            f"the forecasts have no series, date and level in common: {'; '.join(spans)}"
        )
    for key in ("series", "horizon", "level"):
        if lost := sorted(set(table[key]) - set(kept[key])):
            warnings.warn(
                f"not every model has the {key} {listing(map(str, lost))}, which is left out",
                JaxriskWarning,
                stacklevel=4,
            )
    _warn_of_holes(table, kept)
    outcomes = kept.groupby(_DAY)["realized"]
    deviation = kept.groupby(["series", "horizon"])["realized"].transform("std")
    gaps = outcomes.transform("max") - outcomes.transform("min")
    for _, row in kept[gaps > _SAME_OUTCOME * deviation].iterrows():
        alike = kept[(kept[_DAY] == row[_DAY]).all(axis=1)]
        values = ", ".join(
            f"{y:.6g} in {m}" for m, y in zip(alike["model"], alike["realized"], strict=True)
        )
        raise InputError(
            f"the outcomes of {row['series']} at {label(row['date'])} differ: {values}. Check the "
            "unit, and that `date` is the day that is forecast, not the origin"
        )
    kept = kept.assign(realized=outcomes.transform("first"))
    order = {"series": pd.Index(series), "model": pd.Index(models)}
    kept = kept.sort_values(
        ["series", "model", *_DAY[1:]],
        key=lambda column: (
            order[column.name].get_indexer(column) if column.name in order else column
        ),  # type: ignore[arg-type, index, return-value]
        ignore_index=True,
    )
    # A table that has no origins made each forecast `horizon` of its dates before.
    earlier = kept.groupby(["series", "model", "horizon", "level"], sort=False, group_keys=False)[
        "date"
    ].apply(lambda dates: dates.shift(dates.name[2]).fillna(dates.iloc[0]).astype(dates.dtype))
    known = kept.groupby(_DAY)["origin"].transform("first") if "origin" in kept else earlier
    kept = kept.assign(origin=known.fillna(earlier).astype(kept["date"].dtype))
    return kept.reindex(columns=list(dict.fromkeys([*_COLUMNS, *NUMBERS, *kept])))


def _warn_of_holes(table: pd.DataFrame, kept: pd.DataFrame) -> None:
    """Days that one forecaster leaves out may be its worst, which would flatter every model."""
    keys = ["series", "horizon", "level"]
    spans = table.join(kept.groupby(keys)["date"].agg(["min", "max"]), on=keys)
    inside = spans[(spans["date"] >= spans["min"]) & (spans["date"] <= spans["max"])]
    days, known = inside.groupby(_DAY).ngroups, inside.groupby("model", sort=False)["var"].count()
    if len(lacking := (days - known)[known < days]):
        counted = listing(f"{name} ({count:,})" for name, count in lacking.items())
        warnings.warn(
            f"forecasts are missing inside the common period: {counted}. A date without a row is "
            "left out for all models, and a NaN for its own alone",
            JaxriskWarning,
            stacklevel=5,
        )


def _with_combinations(table: pd.DataFrame, hows: list[str], side: str) -> pd.DataFrame:
    with_es = table.groupby("model", sort=False)["es"].count() > 0
    if hows and with_es.any() and not with_es.all():
        message = f"the combinations leave out {listing(with_es.index[~with_es])}, which has no ES"
        warnings.warn(message, JaxriskWarning, stacklevel=4)
    series = [rows for _, rows in table.groupby("series", sort=False)]
    panel = PanelScores() if "minimum-score" in hows and len(series) > 1 else None
    for rows in series if panel else ():
        for each in members_of(rows, side):
            panel.add(each)  # type: ignore[union-attr]
    pieces = [
        p for rows in series for p in (rows, *(combined(rows, how, side, panel) for how in hows))
    ]
    return pd.concat(pieces, ignore_index=True)


def write_collected(out: Path, manifest: dict[str, Any], rows: Finished) -> None:
    """Write a collected run to a directory, unless that holds a backtest."""
    from jaxrisk.rolling import directory

    if (stored := directory.stored_manifest(out)) is not None and COLLECTED not in stored:
        raise InputError(f"{out} holds a backtest; collect into another directory")
    with directory.exclusively(out):
        (out / "parts").mkdir(exist_ok=True)
        directory.write_tables(out, [rows], dict, manifest)
