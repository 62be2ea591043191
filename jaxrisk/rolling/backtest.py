"""Run a backtest, or its last step alone, and gather the tables."""

import contextlib
import dataclasses
import logging
import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from jaxrisk.errors import InputError
from jaxrisk.inference.names import Candidate
from jaxrisk.models import core
from jaxrisk.risk.doubts import warn_of_history
from jaxrisk.risk.tomorrow import Tomorrow
from jaxrisk.rolling import amending, assets, directory, record
from jaxrisk.rolling.columns import plain
from jaxrisk.rolling.hosts import Hosts, saving_on_sigterm
from jaxrisk.rolling.manifest import CHAIN_LENGTHS, COLLECTED
from jaxrisk.rolling.parts import Parts
from jaxrisk.rolling.pipeline import Pipeline, rules_of
from jaxrisk.rolling.plan import Settings
from jaxrisk.rolling.planning import Plan, planned
from jaxrisk.rolling.pools import with_pools
from jaxrisk.rolling.recipe import Recipe
from jaxrisk.rolling.recommending import recipe_for, with_members
from jaxrisk.rolling.resuming import Resumed, resumed, working_manifest
from jaxrisk.rolling.run import Run, open_run
from jaxrisk.rolling.sameness import Manifest
from jaxrisk.rolling.source import Source
from jaxrisk.rolling.sweep import Sweep
from jaxrisk.rolling.tables import Rules
from jaxrisk.runtime.devices import Devices

_REPORT = "report.html"
# Where the other hosts leave their rows for process 0.
_HANDED_OVER = "parts/hosts"

logger = logging.getLogger("jaxrisk")


class Given(NamedTuple):
    """A call's models and data as given, with the place of any `recommended` among the models."""

    candidates: Sequence[Candidate]
    data: Any
    inputs: Any
    weights: Any
    recommended: int | None = None
    unit: str | None = None  # of the positions, if they are in money

    def planned(self, settings: Settings, recipe: Recipe | None = None, **options: Any) -> Plan:
        """Plan the backtest, following the `recipe` of a stored run if there is one."""
        models, settings = self.candidates, dataclasses.replace(settings, unit=self.unit)
        if self.recommended is not None:
            several = self.weights is not None or any(core.has_assets(c.model) for c in models)
            recipe = recipe or recipe_for(self.data, self.inputs, several, settings.window)
            settings = dataclasses.replace(settings, recipe=recipe)
            models = with_members(models, self.recommended, recipe)
        return planned(models, self.data, self.inputs, self.weights, settings, **options)


def backtest_in_memory(
    given: Given, settings: Settings, devices: Devices, progress: bool | None
) -> Run:
    Hosts.joined(has_directory=False)
    work = given.planned(settings, platform=devices.platform)
    manifest = record.describe_run(work, devices, 1) | {"complete": True}
    return Run(manifest, _tables(work, devices, progress))


def run_forecast(
    given: Given, settings: Settings, devices: Devices, progress: bool | None
) -> tuple[Tomorrow, Source]:
    """A backtest of each series' last window alone, with rows for the series that have none.

    The source is the first one, which for a portfolio is its table.
    """
    work = given.planned(settings, last_window_only=True)
    forecasts, _, *parts = _tables(work, devices, progress)
    table = forecasts.to_pandas().drop(columns=["realized", "pit", "log_score"])
    if not work.left_out:
        return Tomorrow(table, parts[0].to_pandas() if parts else None), work.sources[0]
    places = {name: place for place, name in enumerate(work.given)}
    asked = table.loc[table["series"] == table["series"][0], ["model", "horizon", "level"]]
    blank = pd.DataFrame(work.left_out.items(), columns=["series", "status"])
    blank = blank.merge(asked, how="cross")
    table = pd.concat([table, blank]).sort_values(
        "series", key=lambda names: names.map(places), kind="stable", ignore_index=True
    )
    return Tomorrow(table, None), work.sources[0]


def _tables(work: Plan, devices: Devices, progress: bool | None) -> tuple[pa.Table, ...]:
    stores, rules = [Parts(each.layout, None) for each in work.estimations], rules_of(work, False)
    ready = with_pools(work.estimations, devices, progress)
    with Sweep(ready, stores, devices, Hosts(), progress) as sweep:
        forecasts, fits, _ = zip(
            *Pipeline(work, stores, sweep, rules).finished(Hosts(), None), strict=True
        )
    others = _by_asset(work, stores, rules).values()
    return *(plain(pa.concat_tables(each)) for each in (forecasts, fits)), *others


def _by_asset(work: Plan, stores: Sequence[Parts], rules: Rules) -> dict[str, pa.Table]:
    """Name a portfolio's assets that had the fallback, and give any table of contributions."""
    for estimation, parts in zip(work.estimations, stores, strict=True):
        assets.note_fallbacks(estimation, parts)
    source, settings = work.sources[0], work.settings
    if isinstance(source.returns, pd.DataFrame) and len(source.returns) > settings.window:
        warn_of_history(source.returns, source.positions, settings.request, settings.window)
    if not work.settings.request.contributions:
        return {}
    return {"contributions.parquet": assets.contribution_table(work.sources[0], stores, rules)}


def backtest_into(
    out: Path,
    given: Given,
    settings: Settings,
    devices: Devices,
    progress: bool | None,
    amend: bool,
    report: Callable[[Run], None],
) -> Run:
    """Bring the directory up to date. A finished run stays readable until it is replaced whole."""
    hosts, stored = Hosts.joined(has_directory=True), directory.stored_manifest(out)
    if stored is not None and COLLECTED in stored:
        raise InputError(f"{out} holds collected forecasts; choose another directory")
    work = _planned_like(stored, out, given, settings, devices, amend)
    manifest = record.describe_run(work, devices, hosts.count)
    found = resumed(out, stored, manifest, work, devices, amend)
    if stored is not None:
        manifest = record.describe_run(found.work, devices, hosts.count)
    manifest["numbers"] = found.numbers
    hosts.wait("checked")
    # An extension that failed may have replaced some of the tables.
    earlier = [stored, working_manifest(out, stored)] if stored and stored["complete"] else []
    if earlier and all(_has_nothing_new(each, manifest, found, amend) for each in earlier):
        logger.info("%s already holds this run; nothing is new", out)
    else:
        lock = directory.exclusively(out) if hosts.index == 0 else contextlib.nullcontext()
        with lock, ThreadPoolExecutor(1) as writer:
            resuming = (out / "parts").exists()
            if hosts.index == 0:
                _begin(out, stored, manifest)
            recorded = writer.submit(_record, out, stored, manifest, found, hosts).result
            # A new run's devices need not wait, as they read nothing from the directory.
            if stored is not None or hosts.count > 1:
                recorded()
            hosts.wait("recorded")
            superseded = amending.Superseded(out, _watched(stored, found) if amend else set())
            running = (devices, hosts, progress, recorded)
            refits = _sweep_into(out, manifest, found, *running, superseded)
        if resuming:
            logger.info("resumed %s with %s refits", out, f"{refits:,}")
    run = open_run(out)
    if hosts.index == 0 and not (out / _REPORT).exists():
        report(run)
    return run


def _planned_like(
    stored: Manifest | None,
    out: Path,
    given: Given,
    settings: Settings,
    devices: Devices,
    amend: bool,
) -> Plan:
    """A stored run keeps its chains on any hardware, and its models keep their estimations."""
    if stored is None:
        return given.planned(settings, platform=devices.platform)
    kept = {} if settings.chain_length else {k: stored["settings"][k] for k in CHAIN_LENGTHS}
    kept["unshrunk_weights"] = bool(stored["settings"].get("unshrunk_weights"))
    recipe = Recipe.of(stored)
    if amend:
        models, place = amending.with_stored_models(given.candidates, stored, settings.method)
        data, inputs = amending.with_stored_series(out, stored, *given[1:4])
        if place is None and given.recommended is not None:
            place = len(models)
        given = Given(models, data, inputs, given.weights, place, given.unit)
    groups = stored.get("estimations") or [[model["name"] for model in stored["models"]]]
    work = given.planned(dataclasses.replace(settings, **kept), recipe, stored_groups=groups)
    if amend:
        amending.check_nothing_is_lost(stored, work.sources)
    return work


def _has_nothing_new(stored: Manifest, manifest: Manifest, found: Resumed, amend: bool) -> bool:
    def content(run: Manifest) -> tuple:
        # Series that are too short to forecast may still shape the pools of an amended run.
        series = [*run["series"], *run.get("waiting", []) * amend]
        return [m["name"] for m in run["models"]], [(s["positions"], s["length"]) for s in series]

    return content(stored) == content(manifest) and not found.changes.corrected


def _watched(stored: Manifest | None, found: Resumed) -> set[str]:
    """The series whose forecasts an amendment may replace."""
    if not (stored and stored["complete"]):
        return set()
    work = found.work
    entangled = work.settings.combine or any(each.is_pooled for each in work.estimations)
    sources = (
        s
        for s in work.sources
        if entangled or s.name in found.changes.corrected or s.returns.ndim > 1
    )
    return {name for source in sources for name in source.positions}


def _begin(out: Path, stored: Manifest | None, manifest: Manifest) -> None:
    if directory.stored_manifest(out) != stored:
        raise InputError(f"another sweep has just written to {out}; run the command again")
    if stored is None:
        directory.write_manifest(out, manifest)
    shutil.rmtree(out / _HANDED_OVER, ignore_errors=True)
    (out / "parts").mkdir(exist_ok=True)


def _record(
    out: Path, stored: Manifest | None, manifest: Manifest, found: Resumed, hosts: Hosts
) -> None:
    """Say what the parts are from now on computed from. Process 0 does it for all."""
    if hosts.index:
        return
    found.forget_changed(out)
    directory.write_manifest(out, manifest, record.WORKING_MANIFEST)
    record.write_data(out, found.work.estimations[0].panel)
    if stored is not None and not stored["complete"]:
        directory.write_manifest(out, manifest)


def _sweep_into(
    out: Path,
    manifest: Manifest,
    found: Resumed,
    devices: Devices,
    hosts: Hosts,
    progress: bool | None,
    recorded: Callable[[], None],
    superseded: amending.Superseded,
) -> int:
    """Compute what is lacking, and replace the tables. Returns the number of refits."""
    work, stores, leader = found.work, found.stores(out), hosts.index == 0
    rules = rules_of(work, summarised=True)

    def others() -> dict[str, pa.Table]:
        (out / _REPORT).unlink(missing_ok=True)  # it shows the tables that are being replaced
        return _by_asset(work, stores, rules) | superseded.tables()

    with saving_on_sigterm():
        ready = with_pools(work.estimations, devices, progress, out / "pools" if leader else None)
        with Sweep(ready, stores, devices, hosts, progress, recorded) as sweep:
            rows = Pipeline(work, stores, sweep, rules).finished(hosts, out / _HANDED_OVER)
            with contextlib.closing(rows):  # type: ignore[type-var]
                if leader:
                    complete = manifest | {"complete": True}
                    directory.write_tables(out, superseded.watching(rows), others, complete)
                else:
                    list(rows)
    hosts.wait("written")
    return sweep.refits
