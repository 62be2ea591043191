"""Compute whatever a run still lacks, block by block."""

import sys
import time
from collections.abc import Sequence

from tqdm import tqdm

from jaxrisk.inference.estimators.base import Estimator, Workload, lane_bytes
from jaxrisk.rolling.driver import BlockRun, Job
from jaxrisk.rolling.hosts import Hosts
from jaxrisk.rolling.parts import Parts
from jaxrisk.rolling.plan import Block, Chain, blocks, rows_per_device

CHECKPOINT_SECONDS = 5.0


def sweep(jobs: Sequence[Job], stores: Sequence[Parts], hosts: Hosts, progress: bool | None) -> int:
    """Run this host's share of the pending blocks. Returns the number of refits that it made."""
    plans = [_pending_blocks(job, parts, hosts) for job, parts in zip(jobs, stores, strict=True)]
    # No host may add parts before all have read the same ones.
    hosts.wait("planned")
    total = sum(
        _refits(job, block) for job, plan in zip(jobs, plans, strict=True) for block in plan
    )
    hidden = None if progress is None else not progress
    interval = 0.1 if sys.stderr.isatty() else 10
    with tqdm(
        total=total,
        unit=" refits",
        disable=not total or hidden,
        mininterval=interval,
        smoothing=0.05,
    ) as bar:
        for job, parts, plan in zip(jobs, stores, plans, strict=True):
            bar.set_description(job.group.models[0].name, refresh=False)
            estimators: dict[int, Estimator] = {}
            for block in plan:
                if block.padded_window not in estimators:
                    estimators[block.padded_window] = _estimator(job, block)
                _run_block(job, estimators[block.padded_window], block, parts, bar)
    return total


def _pending_blocks(job: Job, parts: Parts, hosts: Hosts) -> list[Block]:
    layout, devices = job.layout, job.devices
    pending = [
        (chain, step)
        for index, source in enumerate(job.sources)
        for chain in (Chain(index, n) for n in range(layout.chains(len(source.returns))))
        if (step := parts.next_step(chain, len(source.returns))) is not None
    ]
    if not pending:
        return []
    shape = (layout.settings.window, *job.sources[0].returns.shape[1:])
    rows = layout.settings.method.rows(job.group.first_stage) or rows_per_device(
        len(pending), devices.count * hosts.count, devices.lanes(lane_bytes(shape))
    )
    return list(blocks(pending, layout, devices.count, rows, hosts.count))[
        hosts.index :: hosts.count
    ]


def _refits(job: Job, block: Block) -> int:
    chains = (chain for chain in block.rows if chain is not None)
    steps = (job.layout.steps_in(c.number, len(job.sources[c.source].returns)) for c in chains)
    return sum(count - block.first_step for count in steps)


def _estimator(job: Job, block: Block) -> Estimator:
    settings = job.layout.settings
    shape = (block.padded_window, *job.sources[0].returns.shape[1:])
    rows = len(block.rows) // job.devices.count
    workload = Workload(job.devices, rows, shape, settings.seed, settings.refit_every)
    return settings.method.estimator(job.group.first_stage, workload)


def _run_block(job: Job, estimator: Estimator, block: Block, parts: Parts, bar: tqdm) -> None:
    resumed = parts.restart(block.padded_chains) if block.first_step else None
    run = BlockRun(job, estimator, block, resumed)
    saved = time.monotonic()
    try:
        while not run.finished:
            bar.update(run.advance())
            if not run.finished and time.monotonic() - saved > CHECKPOINT_SECONDS:
                parts.add(run.part())  # type: ignore[arg-type]
                saved = time.monotonic()
    finally:
        # Also on Ctrl-C or an error: what is finished is kept.
        if (part := run.part()) is not None:
            parts.add(part)
