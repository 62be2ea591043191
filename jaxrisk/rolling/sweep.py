"""Compute whatever a run still lacks. Each device works through blocks of its own."""

import collections
import copy
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from tqdm import tqdm

from jaxrisk.inference.estimator import Estimator, Workload
from jaxrisk.rolling.driver import BlockRun
from jaxrisk.rolling.hosts import Hosts
from jaxrisk.rolling.parts import Parts
from jaxrisk.rolling.plan import Block, Estimation, blocks, rows_per_device
from jaxrisk.runtime.compilation import is_out_of_memory
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.precision import WORKERS, precision
from jaxrisk_kernels.compiler.time_loop import forms

# A call on a device cannot be interrupted, so it is sized to last about this long. Results are
# saved about as often.
CHECKPOINT_SECONDS = 10.0
# The devices get only so many refits, or a block each, ahead of the series that are awaited.
_MOST_REFITS_AHEAD = 2**17
logger = logging.getLogger("jaxrisk")


class _Assignment(NamedTuple):
    """A block that waits for a device."""

    estimation: int
    block: Block
    most_lanes: int | None


class Sweep:
    """This host's share of the pending blocks, worked off in the background of a `with` block.

    Each device has a thread that does little but call it. Another thread saves the results. The
    blocks go in the order of their series, so that the first series are soon complete. The devices
    keep only a little ahead of `wait_for`, so results do not pile up behind slow tables.

    Attributes:
        refits: How many it has to make.
        own: The sources whose blocks are all this host's, so that it can make their tables.
    """

    def __init__(
        self,
        estimations: Sequence[Estimation],
        stores: Sequence[Parts],
        devices: Devices,
        hosts: Hosts,
        progress: bool | None,
        recorded: Callable[[], object] = list,
    ) -> None:
        """`recorded` returns once the run's data is on disk. No result is saved before that."""
        self._recorded = recorded
        self._estimations, self._stores, self._devices = estimations, stores, devices
        self._lengths = np.array([len(source.returns) for source in estimations[0].sources])
        self._dtype, self._form = estimations[0].layout.settings.dtype, forms.wanted_form()
        self.own = hosts.share(self._lengths - estimations[0].layout.settings.window + 1)
        with precision(self._dtype):
            waiting = [each for k in range(len(estimations)) for each in self._assigned(k, hosts)]
        hosts.wait("planned")  # no host may add parts before all have read the same ones
        self._queue = collections.deque(sorted(waiting, key=lambda each: each.block.chains[0, 0]))
        self._lacking = np.zeros(len(self._lengths), int)  # each source's unfinished chains
        for each in waiting:
            np.add.at(self._lacking, each.block.chains[:, 0], 1)
        self.refits = sum(map(self._refits, waiting))
        # The most rows and lanes that an estimation's blocks may have, once memory has run out.
        self._limits: dict[int, tuple[int, int]] = {}
        self._changed, self._stopping = threading.Condition(), threading.Event()
        self._error: BaseException | None = None
        self._awaited = -1  # the last source that was waited for
        self._held_back = 0  # how many devices are waiting
        # The first source and the refits of each block that has begun beyond that source.
        self._ahead: collections.deque[tuple[int, int]] = collections.deque()
        self._hidden = not self.refits or (None if progress is None else not progress)

    def __enter__(self) -> Self:
        interval = 0.1 if sys.stderr.isatty() else 10
        self._bar = tqdm(
            total=self.refits,
            unit=" refits",
            disable=self._hidden,
            mininterval=interval,
            smoothing=0.05,
        )
        self._saver = ThreadPoolExecutor(1, WORKERS)
        self._threads = ThreadPoolExecutor(self._devices.count, WORKERS)
        for device in self._devices.members[: len(self._queue)]:
            self._threads.submit(self._work, device).add_done_callback(self._note_error)
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        """Stop the sweep, on Ctrl-C too: each device ends its call and saves what it has."""
        self.stop()
        self._threads.shutdown()
        self._saver.shutdown()
        self._bar.close()
        if kind is None and self._error is not None:
            raise self._error

    def stop(self) -> None:
        with self._changed:
            self._stopping.set()
            self._changed.notify_all()

    def wait_for(self, sources: slice) -> None:
        """Return once these sources' results are saved. Raises what stopped the sweep."""
        with self._changed:
            self._awaited = max(self._awaited, sources.indices(len(self._lacking))[1] - 1)
            self._changed.notify_all()
            while self._lacking[sources].any():
                if self._stopping.is_set():
                    raise self._error or CancelledError()
                self._changed.wait(0.5)

    @property
    def is_ahead(self) -> bool:
        """Whether the devices are done, or are waiting for the tables."""
        return self._held_back > 0 or not self._lacking.any()

    def wait_for_all(self) -> None:
        self.wait_for(slice(None))

    def _note_error(self, future: Future) -> None:
        if error := future.exception():
            self._error = self._error or error
            self.stop()

    # The plan.

    def _pending(self, estimation: int, sources: Iterable[int]) -> np.ndarray:
        """Each unfinished chain's source, number and next step."""
        parts, found = self._stores[estimation], [np.zeros((0, 3), int)]
        for source in sources:
            chains = parts.pending(source, self._lengths[source])
            found.append(np.column_stack([np.full(len(chains), source), chains]))
        return np.concatenate(found)

    def _assigned(self, number: int, hosts: Hosts) -> list[_Assignment]:
        """Return this host's blocks: whole series, or every nth block if series are few."""
        estimation, by_series = self._estimations[number], len(self._lengths) >= hosts.count
        layout, model = estimation.layout, estimation.group.first_stage
        pending = self._pending(number, self.own if by_series else range(len(self._lengths)))
        if not len(pending):
            return []
        count = self._devices.count * (1 if by_series else hosts.count)
        rows = layout.settings.method.rows(model)
        if rows and self._devices.platform != "cpu":  # a small sweep should not be mostly padding
            rows = min(rows, 1 << ((len(pending) - 1) // count).bit_length())
        if not rows:
            lanes = _workload(estimation, layout.settings.window, 1, self._devices).lanes(model)
            rows = rows_per_device(len(pending), estimation, count, lanes)
        found = list(blocks(pending, layout, rows, count))
        own = found if by_series else found[hosts.index :: hosts.count]
        return [_Assignment(number, block, self._devices.most_lanes) for block in own]

    def _refits(self, assignment: _Assignment) -> int:
        layout, block = self._estimations[assignment.estimation].layout, assignment.block
        steps = layout.steps_in(block.chains[:, 1], self._lengths[block.chains[:, 0]])
        return int((steps - block.first_step).sum())

    # The devices' threads.

    def _next_assignment(self) -> _Assignment | None:
        """Take the next block, once it is near the awaited series. None ends the thread."""
        with self._changed:
            while self._queue and not self._stopping.is_set():
                while self._ahead and self._ahead[0][0] <= self._awaited:
                    self._ahead.popleft()
                first = int(self._queue[0].block.chains[0, 0])
                if (
                    first <= self._awaited
                    or len(self._ahead) < self._devices.count
                    or sum(refits for _, refits in self._ahead) < _MOST_REFITS_AHEAD
                ):
                    self._ahead.append((first, self._refits(self._queue[0])))
                    return self._queue.popleft()
                self._held_back += 1
                self._changed.wait()
                self._held_back -= 1
        return None

    def _work(self, device: Any) -> None:
        estimators: dict[tuple, Estimator] = {}
        saving: collections.deque[Future] = collections.deque()
        while (assignment := self._next_assignment()) is not None:
            number, block, lanes = assignment
            estimation = self._estimations[number]
            if block.rows > self._limits.get(number, (block.rows,))[0]:
                self._split(assignment)
                continue
            self._bar.set_description(estimation.group.models[0].name, refresh=False)
            # JAX's contexts do not pass from the thread that started this one.
            with precision(self._dtype), jax.default_device(device), forms.forcing(self._form):
                single = self._devices.only(device, lanes)
                workload = _workload(estimation, block.padded_window, block.rows, single)
                model, method = estimation.group.first_stage, estimation.layout.settings.method
                try:
                    if (key := (number, block.padded_window, block.rows, lanes)) not in estimators:
                        estimators[key] = method.estimator(model, workload)
                    self._run_block(assignment, estimators[key], saving)
                except Exception as error:
                    if not is_out_of_memory(error) or block.rows == 1:
                        raise
                    logger.warning(
                        "out of memory: going on with %d windows at a time", block.rows // 2
                    )
                    self._limits[number] = block.rows // 2, max(workload.lanes(model) // 2, 1)
                    while saving:
                        saving.popleft().result()
                    self._split(assignment)

    def _split(self, assignment: _Assignment) -> None:
        """Queue what is left of a block again, within the limits that memory has set."""
        number, block, _ = assignment
        (rows, lanes), layout = self._limits[number], self._estimations[number].layout
        pending = self._pending(number, np.unique(block.chains[:, 0]).tolist())
        own = set(map(tuple, block.chains.tolist()))
        pending = pending[
            np.array([tuple(chain) in own for chain in pending[:, :2].tolist()], bool)
        ]
        self._count(pending[:, 0], 1)
        self._count(block.chains[:, 0], -1)
        smaller = [_Assignment(number, each, lanes) for each in blocks(pending, layout, rows, 1)]
        with self._changed:
            self._queue.extendleft(reversed(smaller))

    def _count(self, sources: np.ndarray, change: int) -> None:
        with self._changed:
            np.add.at(self._lacking, sources, change)
            self._changed.notify_all()

    def _run_block(
        self, assignment: _Assignment, estimator: Estimator, saving: collections.deque[Future]
    ) -> None:
        parts, block = self._stores[assignment.estimation], assignment.block
        resumed = None
        if block.first_step:
            resumed = parts.restart(block.padded_chains, estimator.blank_state(1))
        run = BlockRun(self._estimations[assignment.estimation], estimator, block, resumed)

        def save() -> None:
            # The copy holds the results so far, as `advance` replaces and never changes them.
            saving.append(self._saver.submit(self._save, copy.copy(run), parts, block))
            saving[-1].add_done_callback(self._note_error)
            while len(saving) > 2:  # a slow disk must not let results pile up in memory
                saving.popleft().result()

        saved = time.monotonic()
        try:
            while not (run.finished or self._stopping.is_set()):
                started, first = time.monotonic(), run.step
                steps = max(int(CHECKPOINT_SECONDS / estimator.seconds_per_step), 1)
                self._bar.update(run.advance(steps))
                estimator.seconds_per_step = (time.monotonic() - started) / (
                    run.step - first
                ) + 1e-9
                if not run.finished and time.monotonic() - saved > CHECKPOINT_SECONDS / 2:
                    save()
                    saved = time.monotonic()
        finally:
            save()  # also after an error: what is finished is kept

    def _save(self, run: BlockRun, parts: Parts, block: Block) -> None:
        if (part := run.part()) is not None:
            self._recorded()
            parts.add(part)
            if run.finished:
                self._count(block.chains[:, 0], -1)


def _workload(estimation: Estimation, length: int, rows: int, devices: Devices) -> Workload:
    layout, shape = estimation.layout, (length, *estimation.sources[0].returns.shape[1:])
    settings = layout.settings
    days = max(layout.days, settings.chain_length)  # a sampler's own chains are always short
    return Workload(devices, rows, shape, settings.seed, settings.refit_every, days)
