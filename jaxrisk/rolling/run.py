"""The results of a backtest."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from jaxrisk.data.display import html_tables
from jaxrisk.errors import InputError, check_choice
from jaxrisk.rolling.manifest import SUMMARY_TABLE, read_manifest
from jaxrisk.rolling.recipe import Recipe, shown_names

_ROWS_AT_ONCE = 500_000
_SERIES_SHOWN = 5
_TABLES = ("forecasts", "fits", "contributions")  # the last only if the run records it


class Run:
    """What `jaxrisk.backtest` and `jaxrisk.open_run` return. Tables are read when first used.

    Attributes:
        path: The run directory, or None.
        settings: The window, levels, horizons and so on, as in run.json.
        series, models: Their names, in the order of the tables.

    Example:
        >>> run = jaxrisk.backtest("ewma", jaxrisk.load("sp500")[-1040:])
        >>> run.models, len(run.latest())
        (['ewma'], 2)
    """

    def __init__(self, manifest: dict[str, Any], source: Path | tuple[pa.Table, ...]) -> None:
        self.manifest = manifest
        self.path = source if isinstance(source, Path) else None
        self.settings: dict[str, Any] = manifest["settings"]
        self.series: list[str] = [name for s in manifest["series"] for name in s["positions"]]
        self.models: list[str] = (
            shown_names([m["name"] for m in manifest["models"]], Recipe.of(manifest))
            + self.settings["combine"]
        )
        # A filter pays for each chunk of a table, and a backtest makes one for each series.
        self._source = source if isinstance(source, Path) else [t.combine_chunks() for t in source]

    def __repr__(self) -> str:
        where = f" in {self.path}" if self.path else ""
        models = f"{len(self.models)} model" + "s" * (len(self.models) != 1)
        return f"<Run of {models} on {len(self.series)} series{where}>"

    def _repr_html_(self) -> str:
        """Show the run in a notebook: the first series only, so that a large run costs little."""
        from jaxrisk.evaluation.summary import KEYS, summarise
        from jaxrisk.evaluation.verdict import OVERVIEW

        settings, shown = self.settings, self.series[:_SERIES_SHOWN]
        rows = pd.concat([self.select(name) for name in shown], ignore_index=True)
        summary = summarise(rows, side=settings["side"])[KEYS + OVERVIEW].dropna(axis=1, how="all")
        latest = rows[_is_latest(rows)][[*KEYS, "origin", "date", "var", "es", "status"]]
        facts = {}
        if "window" in settings:  # a collected run has none
            facts["window"] = (
                f"{settings['window']:,} returns" + ", expanding" * settings["expanding"]
            )
            facts["days between refits"] = f"{settings['refit_every']:,}"
        facts["position"] = settings["side"]
        if len(shown) < len(self.series):
            facts["shown"] = f"the first {len(shown)} series; summary() and latest() have all"
        tables = {"Backtests": summary, "Next VaR and ES": latest.reset_index(drop=True)}
        return html_tables(repr(self)[1:-1], facts, tables)

    def _whole_series(self) -> Iterator[pa.Table]:
        """The forecasts in one pass, in pieces of bounded size that split no series."""
        if isinstance(self._source, Path):
            batches = pq.ParquetFile(self._source / "forecasts.parquet").iter_batches()
        else:
            batches = self._source[0].to_batches(_ROWS_AT_ONCE)
        held: list[pa.RecordBatch] = []
        rows = 0
        for batch in filter(len, batches):
            held, rows, last = [*held, batch], rows + len(batch), batch["series"][-1]
            if rows >= _ROWS_AT_ONCE and held[0]["series"][0] != last:
                table = pa.Table.from_batches(held)
                cut = pc.index(table["series"], last).as_py()
                yield table[:cut]
                held, rows = table[cut:].to_batches(), rows - cut
        yield pa.Table.from_batches(held)

    def _read(self, name: str, columns: list[str] | None = None, **equal: Any) -> pa.Table:
        wanted = {column: value for column, value in equal.items() if value is not None}
        if isinstance(self._source, Path):
            tests = [ds.field(column) == value for column, value in wanted.items()]
            test = functools.reduce(lambda a, b: a & b, tests) if tests else None
            return ds.dataset(self._source / f"{name}.parquet").to_table(columns, test)
        # A scan's threads outlive it, and abort an exiting process if they free NumPy's memory.
        table = self._source[_TABLES.index(name)]
        for column, value in wanted.items():
            table = table.filter(pc.equal(table[column], value))
        return table if columns is None else table.select(columns)

    @functools.cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each series, model, origin, horizon and level."""
        return self._read("forecasts").to_pandas()

    @functools.cached_property
    def fits(self) -> pd.DataFrame:
        """A row for each series, model and refit. `parameters` holds a dict of the estimates."""
        return self._read("fits").to_pandas()

    def select(
        self,
        series: str | None = None,
        model: str | None = None,
        horizon: int | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Some rows of `forecasts`, without reading the rest."""
        for kind, name, names in (("series", series, self.series), ("model", model, self.models)):
            if name is not None:
                check_choice(kind, name, names)
        return self._read(
            "forecasts", series=series, model=model, horizon=horizon, level=level
        ).to_pandas()

    def contributions(
        self, series: str | None = None, model: str | None = None, *, latest: bool = False
    ) -> pd.DataFrame:
        """Each held asset's `weight`, and its part of `var` and `es`, for every forecast.

        `latest` keeps the last origin alone. A combination of models has no contributions.
        """
        if not self.settings.get("contributions"):
            raise InputError(
                "this run recorded no contributions; backtest a portfolio model with "
                "contributions=True, or --contributions"
            )
        for kind, name, names in (("series", series, self.series), ("model", model, self.models)):
            if name is not None:
                check_choice(kind, name, names)
        origin = pc.max(self._read("forecasts", ["origin"])["origin"]) if latest else None
        return self._read("contributions", series=series, model=model, origin=origin).to_pandas()

    def parameters(self, model: str | None = None, series: str | None = None) -> pd.DataFrame:
        """One model's estimates on one series: a row for each refit, a column for each name."""
        model = _only("model", model, [m["name"] for m in self.manifest["models"]])
        series = _only("series", series, [s["name"] for s in self.manifest["series"]])
        table = self._read("fits", ["origin", "parameters"], series=series, model=model).flatten()
        frame = table.to_pandas().set_index("origin").dropna(axis=1, how="all")
        return frame.rename(columns=lambda name: name.removeprefix("parameters."))

    def latest(self) -> pd.DataFrame:
        """The forecasts from each series' last origin: tomorrow's VaR and ES."""
        unrealized = [
            table.filter(pa.array(_is_latest(table.select(["series", "origin"]).to_pandas())))
            for table in self._whole_series()
        ]
        return pa.concat_tables(unrealized).to_pandas().dropna(axis=1, how="all")

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        if self.path is not None and (self.path / SUMMARY_TABLE).exists():
            stored = pq.read_table(self.path / SUMMARY_TABLE).to_pandas()
            if "basel_light" in stored:  # releases up to 0.2.0 stored none
                return stored
        return self._summarised()

    def _summarised(self, **options: Any) -> pd.DataFrame:
        from jaxrisk.evaluation.summary import summarise

        side = self.settings["side"]
        parts = [summarise(t.to_pandas(), side=side, **options) for t in self._whole_series()]
        return pd.concat(parts, ignore_index=True)

    def summary(self, full: bool = False) -> pd.DataFrame:
        """Tests and scores for each series, model, horizon and level. `full` adds slow tests."""
        return self._summarised(full=True) if full else self._summary.copy()


def _is_latest(rows: pd.DataFrame) -> pd.Series:
    return rows["origin"] == rows.groupby("series", sort=False)["origin"].transform("max")


def _only(kind: str, name: str | None, names: list[str]) -> str:
    if name is None and len(names) > 1:
        raise InputError(f"choose one with {kind}=; the run has {', '.join(names[:8])}")
    return check_choice(kind, name or names[0], names)


def open_run(path: str | os.PathLike) -> Run:
    """Open a directory that a backtest wrote.

    Args:
        path: What `backtest` was given as `out`.

    Returns:
        The `Run`.

    Example:
        >>> run = jaxrisk.backtest("ewma", jaxrisk.load("sp500")[-1040:], out="run")
        >>> jaxrisk.open_run("run").series
        ['sp500']
    """
    directory = Path(path)
    manifest = read_manifest(directory)
    if not manifest["complete"]:
        raise InputError(
            f"the run in {directory} is unfinished; run the same command again to resume it"
        )
    return Run(manifest, directory)
