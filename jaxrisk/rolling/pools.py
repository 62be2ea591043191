"""Estimate a backtest's pooled parameters, on their own schedule, before the sweep."""

import dataclasses
import functools
import hashlib
import json
import queue
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxrisk.atomic import written_atomically
from jaxrisk.inference.estimator import Workload
from jaxrisk.inference.pooled.method import Pooled, Scheduled
from jaxrisk.inference.pooled.schedule import Schedule
from jaxrisk.inference.pooled.training import Pool, Trainer, padded, stacked
from jaxrisk.inference.pooled.validation import held_dates, pool_clock
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models.core.training import Network
from jaxrisk.parameters.inputs import input_names
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.rolling.plan import Estimation, Source
from jaxrisk.runtime.batches import CPU_LANES, cast
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.precision import WORKERS, precision
from jaxrisk.status import Status
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.time_loop import forms

# A forecast's features have a whole window behind them. So that those in training nearly do, a
# network's windows overlap this many times, and each is scored on its last part alone.
_OVERLAP = 4


def with_pools(
    estimations: Sequence[Estimation],
    devices: Devices,
    progress: bool | None,
    folder: Path | None = None,
) -> list[Estimation]:
    """The estimations, of which the pooled ones have their estimates. `folder` keeps those."""
    return [
        _scheduled(estimation, method, devices, progress, folder and folder / str(number))
        if isinstance(method := estimation.layout.settings.method, Pooled)
        else estimation
        for number, estimation in enumerate(estimations)
    ]


def _scheduled(
    estimation: Estimation,
    method: Pooled,
    devices: Devices,
    progress: bool | None,
    folder: Path | None,
) -> Estimation:
    settings, model = estimation.layout.settings, estimation.group.first_stage
    method.check(model)
    panel = [source.dated(pool_clock(source.returns.index)) for source in estimation.panel]
    dates = _pooling_dates(panel, settings.window, method.pool_every)
    in_force = [
        dates.searchsorted(pool_clock(source.returns.index)[settings.window - 1 :], "right") - 1
        for source in estimation.sources
    ]
    needed = np.unique(np.concatenate(in_force))
    with precision(settings.dtype):
        lanes = Workload(devices, 1, (settings.window,), settings.seed, None).lanes(model)
    trainer = method.trainer(model, min(lanes, CPU_LANES), settings.seed)
    if isinstance(model, Network) and method.validation is None:
        days = max(settings.window // _OVERLAP, 1)
        trainer = dataclasses.replace(trainer, lanes=_OVERLAP * trainer.lanes, scored_days=days)
    idle, form = queue.SimpleQueue[jax.Device](), forms.wanted_form()  # type: ignore[name-defined]
    for device in devices.members:
        idle.put(device)

    def estimate(date: object) -> Pool:
        windows, indexes = _windows_up_to(date, panel, estimation, trainer.scored_days)
        if not windows:
            return Pool(np.full(ParameterSpace(model).size, np.nan), Status.FAILED, 0)
        device = idle.get()
        try:
            # JAX's contexts do not pass from the thread that started this one.
            with precision(settings.dtype), jax.default_device(device), forms.forcing(form):
                batch = cast(stacked(windows), settings.dtype)
                return _kept(trainer, batch, held_dates(indexes, method.validation), folder)
        finally:
            idle.put(device)

    # Each date starts afresh, so that none depends on another, and devices can share them out.
    with ThreadPoolExecutor(devices.count, WORKERS) as threads:
        try:
            found = threads.map(estimate, dates[needed])
            hidden = None if progress is None else not progress
            pools = list(tqdm(found, estimation.group.models[0].name, len(needed), disable=hidden))
        finally:
            threads.shutdown(cancel_futures=True)
    schedule = Schedule(
        Pool(*map(np.array, zip(*pools, strict=True))), [needed.searchsorted(k) for k in in_force]
    )
    settings = dataclasses.replace(settings, method=Scheduled(**vars(method), schedule=schedule))
    return dataclasses.replace(
        estimation, layout=dataclasses.replace(estimation.layout, settings=settings)
    )


def _pooling_dates(panel: Sequence[Source], window: int, every: int) -> pd.Index:
    """The first origin of any series, and from there every so many of the panel's dates."""
    indexes = [source.returns.index for source in panel]
    calendar = functools.reduce(pd.Index.union, indexes)
    first = min(index[window - 1] for index in indexes if len(index) >= window)
    return calendar[calendar >= first][::every]


def _windows_up_to(
    date: object, panel: Sequence[Source], estimation: Estimation, scored_days: int | None
) -> tuple[list[Window], list[pd.Index]]:
    """Each series cut into whole windows, backwards from `date`; and their dates.

    If only their last days are scored, they overlap, and the earliest are shorter.
    """
    settings, names = estimation.layout.settings, list(input_names(estimation.group.first_stage))
    windows, indexes, shortest = [], [], min(2 * (scored_days or settings.window), settings.window)
    for source in panel:
        last = int(source.returns.index.searchsorted(date, side="right"))  # type: ignore[call-overload]
        for stop in range(last, shortest - 1, -(scored_days or settings.window)):
            rows = slice(max(stop - settings.window, 0), stop)
            returns = source.returns.iloc[rows]
            inputs = source.inputs.iloc[rows][names] if names else None  # type: ignore[union-attr]
            if np.ptp(returns.to_numpy()) > 0:
                window = Sample(returns, settings.init, settings.seed, inputs).window
                windows.append(padded(window, settings.window) if scored_days else window)
                indexes.append(returns.index)
    return windows, indexes


def _kept(trainer: Trainer, windows: Window, held: np.ndarray | None, folder: Path | None) -> Pool:
    """The estimate, from its file if these very windows have been estimated on before."""
    if folder is None:
        return trainer(windows, held)
    digest = hashlib.sha256()
    for array in jax.tree.leaves((windows, held)):
        digest.update(array.tobytes())
    path = folder / f"{digest.hexdigest()[:32]}.json"
    try:
        point, status, evaluations = json.loads(path.read_text(encoding="utf-8"))
        return Pool(np.array(point, float), Status[status], evaluations)
    except (FileNotFoundError, ValueError):
        pool = trainer(windows, held)
    folder.mkdir(parents=True, exist_ok=True)
    with written_atomically(path) as temporary:
        record = [pool.point.tolist(), pool.status.name, int(pool.evaluations)]
        temporary.write_text(json.dumps(record), encoding="utf-8")
    return pool
