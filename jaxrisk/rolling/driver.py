"""Advance one block of chains on one device, some steps at a time."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxrisk.inference.estimators.base import Carry, Estimates, Estimator
from jaxrisk.models import core
from jaxrisk.risk.measures import offered
from jaxrisk.rolling import guards, scores
from jaxrisk.rolling.block_data import BlockData
from jaxrisk.rolling.parts import Part, forecast_key
from jaxrisk.rolling.plan import Block, Job
from jaxrisk.rolling.programs import Task, forecast_steps
from jaxrisk.runtime.batches import take, to_host, where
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

    Each chain carries its search, and the last parameters that gave a sound forecast.
    """

    def __init__(
        self, job: Job, estimator: Estimator, block: Block, resumed: dict[str, Carry] | None
    ) -> None:
        estimator = estimator.for_series([chain.source for chain in block.padded_chains])
        self._job, self._estimator, self._block = job, estimator, block
        self._data = BlockData(job, block)
        self.step = block.first_step
        self._carry = self._restart = resumed
        self._results: list[dict[str, np.ndarray]] = []

    @property
    def finished(self) -> bool:
        return self.step >= self._data.steps.max()

    def advance(self, most: int) -> int:
        """Refit and forecast at up to `most` steps. Returns the number of refits."""
        data, layout, first = self._data, self._job.layout, self.step
        size = min(self._estimator.steps_at_once, layout.steps)
        stop = np.clip(data.steps - first, 0, min(most, size))
        numbers = first + np.arange(size)
        windows = data.windows(first, size, stop.max())
        constant = data.window_status(numbers) == Status.CONSTANT_WINDOW
        origins = data.first_origin[:, None] + numbers * layout.settings.refit_every
        before = self._carry
        steps = self._estimator.refit_steps(
            windows, ~constant, stop, origins, before["search"] if before else None
        )

        taken = np.arange(size)[:, None] < stop
        days = origins.T[..., None] + np.arange(data.days)
        live = taken[..., None] & (days <= (data.lengths - layout.settings.window)[:, None])
        status = np.where(constant.T, Status.CONSTANT_WINDOW, steps.estimates.status)
        rows = np.arange(taken.size, dtype=np.int32).reshape(-1, size).T
        batch = _Steps(numbers, steps.estimates.models, status, windows, rows, live)
        columns, history = self._forecasts(steps.estimates, batch, before and before["good"])
        results = take(columns, slice(stop.max()))
        good = take(history, -1)
        good_before_last = take(history, (np.maximum(stop - 1, 0), np.arange(len(stop))))

        restart = self._restart
        # A chain of one step has nothing to go on from.
        if (before or stop.max() > 1) and steps.before_last is not None:
            latest = {"search": to_host(steps.before_last), "good": good_before_last}
            restart = where(stop > 0, latest, restart or latest)
        # One assignment, so that an interrupt finds all of these steps done or none.
        self._carry, self._restart, self._results, self.step = (
            {"search": steps.after, "good": good},
            restart,
            [*self._results, results],
            first + int(stop.max()),
        )
        return int(stop.sum())

    def _forecasts(
        self, estimates: Estimates, steps: _Steps, good: Any
    ) -> tuple[dict[str, np.ndarray], Carry]:
        """Of every model and position; and their last good parameters, from before the first step
        to after the last."""
        job = self._job
        results = {
            name: getattr(estimates, name) for name in ("loglik", "parameters", "evaluations")
        }
        good_before, history = iter(good) if good else None, []
        targets = range(len(job.group.models)), range(len(job.sources[0].positions))
        for target in itertools.product(*targets):
            columns, arrays = self._guarded_forecast(*target, steps, good_before)
            results |= {forecast_key(*target, name): values for name, values in columns.items()}
            history += arrays
        return results, history

    def _guarded_forecast(
        self, model: int, position: int, steps: _Steps, good_before: Iterator[np.ndarray] | None
    ) -> tuple[dict[str, np.ndarray], Carry]:
        """The forecasts, by the last good parameters where need be; and the history of those."""
        leaves = [leaf for leaf in jax.tree.leaves(steps.fitted) if isinstance(leaf, np.ndarray)]
        known, earlier = np.zeros(steps.live.shape[1], bool), take(leaves, 0)
        if good_before is not None:
            known, *earlier = itertools.islice(good_before, 1 + len(leaves))
        columns = self._forecast(model, position, steps)
        columns["status"] = np.maximum(columns["status"], steps.status[..., None])
        bad = steps.live & (columns["status"] >= Status.IMPLAUSIBLE)
        good = np.concatenate([known[None], steps.live[..., 0] & ~bad[..., 0]])
        latest = np.maximum.accumulate(good * np.arange(len(good))[:, None])
        last_good = [
            np.concatenate([first[None], rest])[latest, np.arange(len(known))]
            for first, rest in zip(earlier, leaves, strict=True)
        ]
        known = np.logical_or.accumulate(good)
        if (curable := bad & known[:-1, :, None]).any():
            arrays, static = eqx.partition(steps.fitted, eqx.is_array)
            arrays = jax.tree.structure(arrays).unflatten(take(last_good, slice(-1)))
            again = steps._replace(fitted=eqx.combine(arrays, static), live=curable)
            _fall_back(columns, self._forecast(model, position, again), curable)
        return columns, [known, *last_good]

    def _forecast(self, model: int, position: int, steps: _Steps) -> dict[str, np.ndarray]:
        settings = self._job.layout.settings
        task = Task(
            self._job.group.models[model],
            np.uint32(settings.seed),
            (steps.numbers * settings.refit_every).astype(np.int32),
            settings.request,
            settings.crps,
        )
        held = self._data.weights(position, steps.numbers)
        columns, later = to_host(
            forecast_steps(task, steps.fitted, steps.windows, steps.rows, held, steps.live)
        )
        has_law = core.has_law(task.model)
        if settings.crps and has_law:
            columns = scores.scored(columns)
        facts = self._data.facts(position, steps.numbers)
        partial = None if has_law else offered(task.model, settings.request)
        columns["status"] = guards.judge(
            columns, facts, settings.request, held is not None, partial
        )
        return columns | {f"later/{name}": values for name, values in later.items()}

    def part(self) -> Part | None:
        """The results so far, with what an unfinished chain needs to go on."""
        if not self._results:
            return None
        layout, chains = self._job.layout, np.array(self._block.chains)
        real = slice(len(chains))
        whole = layout.settings.window + (chains[:, 1] + 1) * layout.span
        seen, stop = (
            np.minimum(self._data.lengths[real], whole),
            np.minimum(self._data.steps[real], self.step),
        )
        unfinished = (stop < layout.steps) | (seen < whole)
        arrays = {
            k: np.concatenate([r[k].swapaxes(0, 1)[real] for r in self._results], axis=1)
            for k in self._results[0]
        }
        restart = {k: [a[real][unfinished] for a in v] for k, v in (self._restart or {}).items()}
        return Part(chains, seen, self._block.first_step, stop, unfinished, arrays, restart)


def _fall_back(
    columns: dict[str, np.ndarray], spare: dict[str, np.ndarray], bad: np.ndarray
) -> None:
    usable = bad & (spare["status"] < Status.IMPLAUSIBLE)
    spare["status"] = np.full_like(spare["status"], Status.FALLBACK)
    for name, values in spare.items():
        if not name.startswith("later/"):
            columns[name] = where(usable, values, columns[name])
