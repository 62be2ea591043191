"""Amend a stored run: bring back what the call leaves out, and keep what a correction replaces."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from jaxrisk.data.series.checks import as_columns, as_returns
from jaxrisk.data.series.inputs import by_series
from jaxrisk.errors import InputError, listing
from jaxrisk.inference.method import Method
from jaxrisk.inference.names import Candidate, as_method, candidates
from jaxrisk.risk.weights import named_portfolios
from jaxrisk.rolling import record
from jaxrisk.rolling.columns import plain
from jaxrisk.rolling.recipe import RECOMMENDED, Recipe, shown_names
from jaxrisk.rolling.sameness import Manifest
from jaxrisk.rolling.source import Source
from jaxrisk.rolling.tables import Finished

SUPERSEDED = "superseded.parquet"
_KEYS = ["series", "model", "origin", "horizon", "level"]
_MOST_ROWS_TAKEN_OUT = 20


def with_stored_models(
    given: Sequence[Candidate], stored: Manifest, usual: Method
) -> tuple[list[Candidate], int | None]:
    """The stored run's models and then the new ones; and the place of a stored `recommended`."""
    by_name, recipe = {each.model.name: each for each in given}, Recipe.of(stored)
    names = shown_names([model["name"] for model in stored["models"]], recipe)
    models = [model for model in stored["models"] if model["name"] in names]
    if not recipe and all(name in by_name for name in names):
        return list(given), None
    earlier = [
        by_name.pop(m["name"]) if m["name"] in by_name else _rebuilt(m, usual) for m in models
    ]
    return earlier + list(by_name.values()), names.index(RECOMMENDED) if recipe else None


def _rebuilt(model: Manifest, usual: Method) -> Candidate:
    settings = dict(model.get("method") or {})
    has_objects = any(isinstance(value, dict | list) for value in settings.values())
    if model["definition"] is not None or has_objects or settings.get("name") == "frozen":
        raise InputError(
            f"the run holds {model['name']}, which its name does not define; pass it again with "
            "the other models, since an amended run drops none"
        )
    name = model["name"]
    if not settings:
        return candidates(name, usual, {})[0]
    method = as_method(settings.pop("name"), settings)
    (own,) = candidates(name.partition("@")[0], method, {})
    return Candidate(own.model.named(name), method, True)


def with_stored_series(
    path: Path, stored: Manifest, data: Any, inputs: Any, weights: Any
) -> tuple[Any, Any]:
    """The data and the inputs, after those of the stored run's series that the call leaves out."""
    records = [*stored["series"], *stored.get("waiting", ())]
    if stored.get("assets") or weights is not None or len(records[0]["positions"]) > 1:
        if absent := set(records[0]["positions"]) - named_portfolios(weights).keys():
            raise InputError(f"the run holds the portfolio {min(absent)}; pass its weights again")
        return data, inputs
    data = as_returns(data)
    columns = as_columns(data)
    absent_series = [s["name"] for s in records if s["name"] not in columns]
    if not absent_series or ("assets" not in stored and records[0]["positions"] == ["portfolio"]):
        return data, inputs
    tables = {} if inputs is None else by_series(inputs, columns)
    # In a table, NaN marks the dates that a series lacks.
    series = (
        {k: c.dropna() for k, c in columns.items()} if data.__class__ is pd.DataFrame else columns
    )
    with contextlib.closing(record.StoredData(path)) as kept:
        for name in absent_series:
            if (arrays := kept.of(name)) is None:
                raise InputError(
                    f"the run holds {listing(absent_series)}, whose data it did not keep; pass "
                    "them again with the other series, since an amended run drops none"
                )
            index = record.as_index(arrays.pop("dates"), stored)
            series[name] = pd.Series(arrays.pop("returns"), index, name=name)
            if own := {key.removeprefix(record.INPUT): values for key, values in arrays.items()}:
                tables[name] = pd.DataFrame(own, index)
    order = dict.fromkeys([*(s["name"] for s in records), *series])
    return {name: series[name] for name in order}, tables or None


def check_nothing_is_lost(stored: Manifest, sources: Sequence[Source]) -> None:
    """A correction may take out a few rows, but not a series or its history."""
    lengths = {name: len(source.returns) for source in sources for name in source.positions}
    for series in stored["series"]:
        name, then = series["positions"][0], series["length"]
        if (now := lengths.get(name, 0)) < then - _MOST_ROWS_TAKEN_OUT:
            raise InputError(
                f"the run holds {then:,} returns of {name}, and "
                + (f"would now have {now:,}" if now else "could now use none")
                + "; pass its whole corrected history, since an amended run drops none"
            )


class Superseded:
    """Collects the stored forecasts of some series that the new tables change or lack."""

    def __init__(self, path: Path, series: set[str]) -> None:
        self._path, self._series = path, series
        self._rows: list[pd.DataFrame] = []

    def watching(self, rows: Iterable[Finished]) -> Iterator[Finished]:
        for each in rows:
            names = each.forecasts["series"].unique().to_pylist() if self._series else []
            if watched := sorted(self._series.intersection(names)):
                stored = ds.dataset(self._path / "forecasts.parquet")
                old = stored.to_table(filter=ds.field("series").isin(watched)).to_pandas()
                self._rows.append(_replaced(old, plain(each.forecasts).to_pandas()))
            yield each

    def tables(self) -> dict[str, pa.Table]:
        """The file's new content by its name, or nothing if no forecast was replaced."""
        if not (rows := [each for each in self._rows if len(each)]):
            return {}
        new = pd.concat(rows).assign(superseded_at=pd.Timestamp.now("UTC"))
        earlier = [pd.read_parquet(file)] if (file := self._path / SUPERSEDED).exists() else []
        table = pd.concat([*earlier, new])
        # An amendment that was killed between two renames is made again.
        table = table.drop_duplicates(table.columns.drop("superseded_at"))
        return {SUPERSEDED: pa.Table.from_pandas(table, preserve_index=False)}


def _replaced(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    if old["origin"].dtype.kind != new["origin"].dtype.kind or (
        getattr(old["origin"].dtype, "tz", None) != getattr(new["origin"].dtype, "tz", None)
    ):
        return old
    now = old[_KEYS].merge(new, "left", _KEYS)
    same = (now["status"] == old["status"]).to_numpy(bool, na_value=False)
    for name in ("var", "es", "realized"):
        # An outcome that was not yet known replaces nothing.
        unknown = old[name].isna().to_numpy() & (name == "realized")
        same = same & (unknown | np.isclose(now[name], old[name], 1e-9, 0, equal_nan=True))
    return old[~same]
