"""Run a backtest, or its last step alone, and gather the tables."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxrisk.data.series.checks import series_names
from jaxrisk.inference.methods.names import Candidate
from jaxrisk.models import core
from jaxrisk.rolling import directory
from jaxrisk.rolling.hosts import Hosts, saving_on_sigterm
from jaxrisk.rolling.parts import Parts
from jaxrisk.rolling.plan import Job, Settings
from jaxrisk.rolling.pools import with_pools
from jaxrisk.rolling.preparing import Prepared, prepared
from jaxrisk.rolling.run import Run, open_run
from jaxrisk.rolling.sweep import sweep
from jaxrisk.rolling.tables import Tables
from jaxrisk.runtime.devices import Devices

_REPORT = "report.html"

logger = logging.getLogger("jaxrisk")


def run_backtest(
    candidates: Sequence[Candidate],
    data: Any,
    inputs: Any,
    weights: Any,
    settings: Settings,
    devices: Devices,
    out: Path | None,
    progress: bool | None,
    report: Callable[[Run], None],
) -> Run:
    work = prepared(candidates, data, inputs, weights, settings)
    hosts = Hosts.joined(out is not None)
    manifest = directory.describe_run(settings, work.candidates, work.sources, devices, hosts.count)
    if out is None:
        tables = _swept_in_memory(work, devices, hosts, progress)
        pairs = [(_arrow(forecasts), fits) for forecasts, fits in tables]
        forecasts, fits = (
            pa.concat_tables(t, promote_options="permissive") for t in zip(*pairs, strict=True)
        )
        more = [] if (contributions := tables.contributions()) is None else [contributions]
        return Run(manifest | {"complete": True}, (forecasts, fits, *more))
    _sweep_into(out, manifest, work.jobs, work.names, devices, hosts, progress)
    run = open_run(out)
    if hosts.index == 0 and not (out / _REPORT).exists():
        report(run)
    return run


def run_forecast(
    candidates: Sequence[Candidate],
    data: Any,
    inputs: Any,
    weights: Any,
    settings: Settings,
    devices: Devices,
    progress: bool | None,
) -> pd.DataFrame:
    """A backtest of each series' last window alone, with rows for the series that have none."""
    work = prepared(candidates, data, inputs, weights, settings, last_window_only=True)
    tables = _swept_in_memory(work, devices, Hosts(), progress)
    table = pd.concat([forecasts for forecasts, _ in tables], ignore_index=True)
    table = table.drop(columns=["realized", "pit", "log_score"])
    if core.has_assets(work.candidates[0].model):
        return table
    places = {name: place for place, name in enumerate(series_names(data))}
    if len(places) == len(work.sources):
        return table
    unusable = sorted(places.keys() - {source.name for source in work.sources})
    asked = table.loc[table["series"] == table["series"][0], ["model", "horizon", "level"]]
    blank = pd.DataFrame({"series": unusable}).merge(asked, how="cross")
    blank["status"] = np.where(blank["series"].isin(work.too_short), "too_short", "bad_data")
    return pd.concat([table, blank]).sort_values(
        "series", key=lambda names: names.map(places), kind="stable", ignore_index=True
    )


def _swept_in_memory(
    work: Prepared, devices: Devices, hosts: Hosts, progress: bool | None
) -> Tables:
    stores = [Parts(job.layout, None) for job in work.jobs]
    sweep(with_pools(work.jobs, devices, progress), stores, devices, hosts, progress)
    return Tables(work.jobs, stores, work.names)


def _sweep_into(
    out: Path,
    manifest: dict[str, Any],
    jobs: list[Job],
    names: list[str],
    devices: Devices,
    hosts: Hosts,
    progress: bool | None,
) -> None:
    """Bring the directory up to date."""
    from jaxrisk.evaluation.summary import summarise

    settings, leader = jobs[0].layout.settings, hosts.index == 0
    complete = directory.check_same_run(out, manifest, jobs[0].sources)
    hosts.wait("checked")
    if complete:
        logger.info("%s already holds this run; nothing is new", out)
        return
    with directory.exclusively(out) if leader else contextlib.nullcontext():
        resuming = (out / "parts").exists()
        if leader:
            # Another sweep may have taken the directory before this one had the lock.
            directory.check_same_run(out, manifest, jobs[0].sources)
            directory.write_manifest(out, manifest)
        stores = [Parts(job.layout, out / "parts" / str(i)) for i, job in enumerate(jobs)]
        with saving_on_sigterm():
            ready = with_pools(jobs, devices, progress, out / "pools" if leader else None)
            refits = sweep(ready, stores, devices, hosts, progress)
        if resuming:
            logger.info("resumed %s with %s refits", out, f"{refits:,}")
        hosts.wait("swept")
        if leader:
            for parts in stores:
                parts.refresh()
            side = settings.request.side
            tables = Tables(jobs, stores, names)
            directory.write_tables(
                out, ((_arrow(f), fits, summarise(f, side=side)) for f, fits in tables)
            )
            if (contributions := tables.contributions()) is not None:
                directory.write_contributions(out, contributions)
            (out / _REPORT).unlink(missing_ok=True)  # it shows the tables that were just replaced
            directory.write_manifest(out, manifest | {"complete": True})
        hosts.wait("written")


def _arrow(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
