"""Advance one block of chains on one device, some steps at a time."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxrisk.inference.estimator import Batch, Estimates, Estimator
from jaxrisk.inference.frozen import Frozen
from jaxrisk.models import core
from jaxrisk.rolling import scores
from jaxrisk.rolling.block_data import BlockData
from jaxrisk.rolling.guards import JUDGED, forecast_key
from jaxrisk.rolling.parts import Part
from jaxrisk.rolling.plan import Block, Estimation
from jaxrisk.rolling.programs import Task, forecast_steps
from jaxrisk.rolling.stored_state import flattened
from jaxrisk.runtime.batches import cast, swapped, take, to_host, where
from jaxrisk.sliding import SlidingWindows
from jaxrisk.status import Status


class _Steps(NamedTuple):
    """Estimates by step and chain, and what is needed to forecast from them."""

    numbers: np.ndarray
    fitted: PyTree
    status: np.ndarray
    windows: SlidingWindows
    rows: np.ndarray  # of `windows`
    live: np.ndarray  # by step, chain and day


class BlockRun:
    """The state of a block between calls of `advance`, and the results so far.

    Each chain carries the state of its search from one window to the next.
    """

    def __init__(
        self, estimation: Estimation, estimator: Estimator, block: Block, resumed: PyTree | None
    ) -> None:
        estimator = estimator.for_series(block.padded_chains[:, 0].tolist())
        self._estimation, self._estimator, self._block = estimation, estimator, block
        self._data = BlockData(estimation, block)
        self.step = block.first_step
        self._state = self._restart = resumed
        self._results: list[dict[str, np.ndarray]] = []

    @property
    def finished(self) -> bool:
        return self.step >= self._data.steps.max()

    def advance(self, most: int) -> int:
        """Refit and forecast at up to `most` steps. Returns the number of refits."""
        data, layout, first = self._data, self._estimation.layout, self.step
        size = min(self._estimator.steps_at_once, layout.steps)
        stop = np.clip(data.steps - first, 0, min(most, size))
        numbers = first + np.arange(size)
        windows = data.windows(first, size, stop)
        constant = data.is_constant(numbers)
        offsets = numbers * layout.settings.refit_every
        origins = data.first_origin[:, None] + offsets
        before = self._state
        steps = self._estimator.refit(Batch(windows, ~constant, stop, origins), before)
        taken = np.arange(size)[:, None] < stop
        last = data.lengths - layout.settings.window - data.first_origin
        live = taken[..., None] & (offsets[:, None, None] + np.arange(data.days) <= last[:, None])
        # A fit at one level says nothing of another, so the tables add each level's own status.
        own = np.asarray(steps.estimates.status, np.int8) * (steps.estimates.level_status is None)
        status = np.where(constant.T, np.int8(Status.CONSTANT_WINDOW), own)
        rows = np.arange(taken.size, dtype=np.int32).reshape(-1, size).T
        batch = _Steps(numbers, steps.estimates.models, status, windows, rows, live)
        results = take(self._forecasts(steps.estimates, batch), slice(stop.max()))
        restart = self._restart
        # A chain of one step has nothing to go on from.
        if (before is not None or stop.max() > 1) and steps.before_last is not None:
            latest = to_host(steps.before_last)
            restart = where(stop > 0, latest, latest if restart is None else restart)
        # One assignment, so that an interrupt finds all of these steps done or none.
        self._state, self._restart, self._results, self.step = (
            steps.after,
            restart,
            [*self._results, results],
            first + int(stop.max()),
        )
        return int(stop.sum())

    def _forecasts(self, estimates: Estimates, steps: _Steps) -> dict[str, np.ndarray]:
        """The estimates, and the forecasts of each model for each portfolio."""
        estimation, names = (
            self._estimation,
            ("loglik", "parameters", "evaluations", "level_status", "loglik_at_mean"),
        )
        results = {k: v for k in names if (v := getattr(estimates, k)) is not None}
        results[JUDGED] = np.zeros(steps.status.shape, bool)
        targets = range(len(estimation.group.models)), range(len(estimation.sources[0].positions))
        for target in itertools.product(*targets):
            columns = self._forecast(*target, steps)
            results |= {forecast_key(*target, name): values for name, values in columns.items()}
        return results

    def _forecast(self, model: int, position: int, steps: _Steps) -> dict[str, np.ndarray]:
        settings = self._estimation.layout.settings
        kept = settings.method.model if isinstance(settings.method, Frozen) else None
        task = Task(
            self._estimation.group.models[model] if kept is None else cast(kept, settings.dtype),
            np.uint32(settings.seed),
            (steps.numbers * settings.refit_every).astype(np.int32),
            settings.request,
            settings.crps,
            kept is not None,
        )
        held = self._data.weights(position, steps.numbers)
        found = forecast_steps(task, steps.fitted, steps.windows, steps.rows, held, steps.live)
        columns, later = swapped(to_host(found))
        if settings.crps and core.has_law(task.model):
            columns = scores.scored(columns)
        columns["status"] = np.maximum(columns["status"], steps.status[..., None], dtype=np.int8)
        return columns | {f"later/{name}": values for name, values in later.items()}

    def part(self) -> Part | None:
        """The results so far, with what an unfinished chain needs to go on."""
        if not self._results:
            return None
        layout, chains = self._estimation.layout, self._block.chains
        real = slice(len(chains))
        whole = layout.settings.window + (chains[:, 1] + 1) * layout.span
        seen, stop = (
            np.minimum(self._data.lengths[real], whole),
            np.minimum(self._data.steps[real], self.step),
        )
        unfinished = (stop < layout.steps) | (seen < whole)
        arrays = {k: _by_chain([r[k][:, real] for r in self._results]) for k in self._results[0]}
        restart = {k: a[real][unfinished] for k, a in flattened(self._restart).items()}
        return Part(chains, seen, self._block.first_step, stop, unfinished, arrays, restart)


def _by_chain(pieces: list[np.ndarray]) -> np.ndarray:
    """Join arrays by step and chain into one in which each chain's steps lie together in memory."""
    if len(pieces) == 1:  # mostly it is in that order already
        return np.ascontiguousarray(pieces[0].swapaxes(0, 1))
    steps, (_, chains, *rest) = sum(map(len, pieces)), pieces[0].shape
    joined = np.empty((chains, steps, *rest), np.result_type(*pieces))
    return np.concatenate([piece.swapaxes(0, 1) for piece in pieces], axis=1, out=joined)
