"""Check a backtest's inputs, run it, and gather its tables."""

import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import pandas as pd
import pyarrow as pa

from jaxrisk.data.series.checks import as_many, as_table, check_varies
from jaxrisk.data.series.inputs import by_series, warn_of_constant_windows
from jaxrisk.errors import InputError, JaxriskWarning
from jaxrisk.inference.checks import check_columns, check_fixed, check_length, checked_inputs
from jaxrisk.inference.methods.base import Method
from jaxrisk.inference.methods.names import Candidate
from jaxrisk.models import Model, core
from jaxrisk.parameters.inputs import for_inputs, takes_inputs
from jaxrisk.risk.measures import offered
from jaxrisk.risk.weights import named_portfolios, weight_path
from jaxrisk.rolling import directory
from jaxrisk.rolling.hosts import Hosts, saving_on_sigterm
from jaxrisk.rolling.parts import Parts
from jaxrisk.rolling.plan import FitGroup, Job, Layout, Settings, Source
from jaxrisk.rolling.run import Run, open_run
from jaxrisk.rolling.sweep import sweep
from jaxrisk.rolling.tables import Tables
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.precision import precision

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
    models, sources = _checked([each.model for each in candidates], data, inputs, weights, settings)
    candidates = [c._replace(model=model) for c, model in zip(candidates, models, strict=True)]
    if settings.combine and len(models) < 2:
        raise InputError("a combination needs at least two models")
    hosts = Hosts(out is not None)
    manifest = directory.describe_run(settings, candidates, sources, devices, hosts.count)
    jobs = [
        Job(group, Layout.of(dataclasses.replace(settings, method=method)), sources)
        for group, method in _groups(candidates)
    ]
    names = [model.name for model in models]
    if out is None:
        stores = [Parts(job.layout, None) for job in jobs]
        sweep(jobs, stores, devices, hosts, progress)
        pairs = [(_arrow(forecasts), fits) for forecasts, fits in Tables(jobs, stores, names)]
        forecasts, fits = (
            pa.concat_tables(t, promote_options="permissive") for t in zip(*pairs, strict=True)
        )
        return Run(manifest | {"complete": True}, (forecasts, fits))
    _sweep_into(out, manifest, jobs, names, devices, hosts, progress)
    run = open_run(out)
    if hosts.index == 0 and not (out / _REPORT).exists():
        report(run)
    return run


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
            refits = sweep(jobs, stores, devices, hosts, progress)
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
            (out / _REPORT).unlink(missing_ok=True)  # it shows the tables that were just replaced
            directory.write_manifest(out, manifest | {"complete": True})
        hosts.wait("written")


def _arrow(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False)


def _checked(
    models: list[Model], data: Any, inputs: Any, weights: Any, settings: Settings
) -> tuple[list[Model], list[Source]]:
    """The models, shaped for the data; and the data, as the driver takes it."""
    names = pd.Index([model.name for model in models])
    if names.has_duplicates:
        raise InputError(
            f"two models are called {names[names.duplicated()][0]!r}; drop one, or tell model "
            "objects apart with model.named(...)"
        )
    if len(set(map(core.has_assets, models))) > 1:
        raise InputError("portfolio models and models of one series need separate backtests")
    if core.has_assets(models[0]):
        sources = [_portfolios(data, weights, settings.window)]
        models = [core.for_columns(model, list(sources[0].returns)) for model in models]
    elif weights is not None:
        raise InputError(
            f"weights need a portfolio model, such as 'dcc-gjr-std'; got {models[0].name}"
        )
    else:
        models, sources = _usable_series(models, data, inputs, settings)
    request = settings.request
    models = [core.for_levels(model, request.levels, request.upper) for model in models]
    with precision():
        for model in models:
            if not offered(model, request).any():
                raise InputError(f"{model.name} is fitted by a loss, so it needs the horizon 1")
            check_length(model, settings.window, settings.init, "the window")
            check_fixed(core.first_stage(model), sources[0].returns.to_numpy(), sources[0].inputs)
    return models, sources


def _groups(candidates: Sequence[Candidate]) -> list[tuple[FitGroup, Method]]:
    groups: list[tuple[Model, Method, list[Model]]] = []
    for model, method, _ in candidates:
        stage = core.first_stage(model)
        alike = (g for g in groups if g[1] == method and eqx.tree_equal(g[0], stage))
        if group := next(alike, None):
            group[2].append(model)
        else:
            groups.append((stage, method, [model]))
    return [(FitGroup(stage, tuple(models)), method) for stage, method, models in groups]


def _check_window(name: str, length: int, window: int) -> None:
    if length < window:
        raise InputError(
            f"the window of {window:,} is longer than the data: {name} has {length:,} returns; "
            "choose a shorter window"
        )


def _usable_series(
    models: list[Model], data: Any, inputs: Any, settings: Settings
) -> tuple[list[Model], list[Source]]:
    """One bad series does not stop a sweep: it gets a warning, and the others go on."""
    usable, problems = as_many(data)
    tables = by_series(inputs, usable) if inputs is not None and takes_inputs(models) else {}
    available = dict.fromkeys(name for table in tables.values() for name in table)
    if usable:
        models = [for_inputs(model, available, model.name) for model in models]
    sources, varying = [], 0
    for name, series in usable.items():
        try:
            _check_window(name, len(series), settings.window)
            own = checked_inputs(models, tables.get(name), series)
            if own is not None:
                warn_of_constant_windows(
                    own[: settings.window if settings.expanding else None], settings.window, name
                )
            sources.append(Source(name, series, {name: None}, own))
            check_varies(series)  # a constant series stays, so that its status shows
            varying += 1
        except InputError as problem:
            problems.append(problem)
    if not varying:
        raise problems[0]
    for error in problems:
        warnings.warn(f"no forecasts for one series: {error}", JaxriskWarning, stacklevel=5)
    indexes = [source.returns.index for source in sources]
    if len({str(getattr(index, "tz", "no dates")) for index in indexes}) > 1:
        raise InputError(
            "all series of a backtest must have dates in one time zone, or none at all"
        )
    return models, sources


def _portfolios(data: Any, weights: Any, window: int) -> Source:
    table = as_table(data)
    _check_window("the table", len(table), window)
    check_columns(table)
    portfolios = named_portfolios(weights)
    held = {name: weight_path(each, table, window - 1) for name, each in portfolios.items()}
    return Source(next(iter(held)) if len(held) == 1 else "assets", table, dict(held))
