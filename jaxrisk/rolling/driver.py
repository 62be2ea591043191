"""Advance one block of chains, step by step, over all devices."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxrisk.inference.estimators.base import Carry, Estimator
from jaxrisk.models import core
from jaxrisk.parameters.inputs import input_names
from jaxrisk.risk.measures import offered
from jaxrisk.rolling import guards, scores
from jaxrisk.rolling.parts import Part, forecast_key
from jaxrisk.rolling.plan import Block, FitGroup, Layout, Source
from jaxrisk.rolling.programs import Cut, Task, cut_window, forecast_rows
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.devices import Devices
from jaxrisk.status import Status


@dataclasses.dataclass(frozen=True)
class Job:
    """A group of models over all the sources."""

    group: FitGroup
    layout: Layout
    sources: Sequence[Source]
    devices: Devices


class _Step(NamedTuple):
    """A step's estimates, and what is needed to forecast from them."""

    fitted: PyTree
    status: np.ndarray
    windows: PyTree
    future: PyTree
    live: np.ndarray


class BlockRun:
    """The state of a block between steps, and the results so far."""

    def __init__(
        self, job: Job, estimator: Estimator, block: Block, resumed: dict[str, Carry] | None
    ) -> None:
        self._job, self._estimator, self._block = job, estimator, block
        layout, settings = job.layout, job.layout.settings
        self._real = np.array([chain is not None for chain in block.rows])
        self._chains = block.padded_chains
        self._lengths = np.array([len(job.sources[c.source].returns) for c in self._chains])
        self._first_origin = np.array([c.number * layout.span for c in self._chains])
        self._steps = self._real * np.array(
            [layout.steps_in(c.number, n) for c, n in zip(self._chains, self._lengths, strict=True)]
        )
        self._days = min(
            settings.refit_every, max(layout.origins(len(s.returns)) for s in job.sources)
        )
        self._gather()
        self.step = block.first_step
        self._carry = resumed
        self._restart = resumed
        self._results: list[dict[str, np.ndarray]] = []

    def _gather(self) -> None:
        """Each chain's stretch of returns, and its weights and yardsticks by origin."""
        job, settings = self._job, self._job.layout.settings
        reach = min(job.layout.span, job.layout.steps * self._days)
        used = {c.source: job.sources[c.source] for c in self._chains}
        values = {i: source.returns.to_numpy(settings.dtype) for i, source in used.items()}
        rows = list(zip((c.source for c in self._chains), self._first_origin, strict=True))
        size = self._block.padded_window + reach

        def stretches(by_source: dict[int, np.ndarray]) -> np.ndarray:
            starts = ((i, 0 if settings.expanding else at) for i, at in rows)
            return np.stack([_stretch(by_source[i], start, size) for i, start in starts])

        inputs: Any = {
            name: stretches({i: s.inputs[name].to_numpy(settings.dtype) for i, s in used.items()})  # type: ignore[index]
            for name in input_names(job.group.first_stage)
        }
        self._stretches = job.devices.put(core.Day(stretches(values), inputs or None))
        self._counts = (
            (settings.window + self._first_origin).astype(np.int32) if settings.expanding else None
        )
        self._weights, self._facts = [], []
        for position in range(len(job.sources[0].positions)):
            held = {i: list(source.positions.values())[position] for i, source in used.items()}
            facts = {i: guards.yardsticks(values[i], held[i], settings) for i in used}
            by_row = [[_stretch(a, at, reach) for a in facts[i]] for i, at in rows]
            self._facts.append(guards.Yardsticks(*map(np.stack, zip(*by_row, strict=True))))
            paths = [
                _stretch(w, at + settings.window - 1, reach)
                for i, at in rows
                if (w := held[i]) is not None
            ]
            self._weights.append(np.stack(paths).astype(settings.dtype) if paths else None)

    @property
    def finished(self) -> bool:
        return self.step >= self._steps.max()

    def advance(self) -> int:
        """Refit and forecast at the next step. Returns the number of refits."""
        job, settings = self._job, self._job.layout.settings
        offset, active = self.step * settings.refit_every, self.step < self._steps
        cut = Cut(np.int32(offset), self._block.padded_window, self._days, settings.init)
        windows, future = job.devices.map(cut_window, cut, self._stretches, self._counts)
        origins, before = self._first_origin + offset, self._carry
        constant = self._facts[0].status[:, offset] == Status.CONSTANT_WINDOW
        estimates, carry = self._estimator.refit(
            windows, active & ~constant, origins, before["search"] if before else None
        )
        last_origin = self._lengths - settings.window
        live = active[:, None] & (origins[:, None] + np.arange(self._days) <= last_origin[:, None])
        status = np.where(constant, Status.CONSTANT_WINDOW, estimates.status)
        step = _Step(to_host(estimates.models), status, windows, future, live)

        results = {
            name: getattr(estimates, name) for name in ("loglik", "parameters", "evaluations")
        }
        good_before, good_now = iter(before["good"]) if before else None, []
        for target in itertools.product(range(len(job.group.models)), range(len(self._facts))):
            columns, good = self._guarded_forecast(*target, step, good_before)
            results |= {forecast_key(*target, name): values for name, values in columns.items()}
            good_now += good

        restart = self._restart
        if before is not None and restart is not None:
            restart = {
                name: _choose(active, arrays, restart[name]) for name, arrays in before.items()
            }
        # One assignment, so that an interrupt finds a whole step done or none of it.
        self._carry, self._restart, self._results, self.step = (
            {"search": carry, "good": good_now},
            restart or before,
            [*self._results, results],
            self.step + 1,
        )
        return int(active.sum())

    def _guarded_forecast(
        self, model: int, position: int, step: _Step, good_before: Iterator[np.ndarray] | None
    ) -> tuple[dict[str, np.ndarray], Carry]:
        """The forecasts, by the last good parameters where need be; and the last good ones now."""
        arrays, static = eqx.partition(step.fitted, eqx.is_array)
        leaves, unflatten = jax.tree.leaves(arrays), jax.tree.structure(arrays).unflatten
        known, last_good = np.zeros(len(step.live), bool), leaves
        if good_before is not None:
            known, *last_good = itertools.islice(good_before, 1 + len(leaves))
        columns = self._forecast(model, position, step)
        columns["status"] = np.maximum(columns["status"], step.status[:, None])
        bad = step.live & (columns["status"] >= Status.IMPLAUSIBLE)
        good = step.live[:, 0] & ~bad[:, 0]
        if (curable := bad & known[:, None]).any():
            spare = step._replace(fitted=eqx.combine(unflatten(last_good), static), live=curable)
            _fall_back(columns, self._forecast(model, position, spare), curable)
        return columns, [known | good, *_choose(good, leaves, last_good)]

    def _forecast(self, model: int, position: int, step: _Step) -> dict[str, np.ndarray]:
        job, settings = self._job, self._job.layout.settings
        offset = self.step * settings.refit_every
        days = np.s_[:, offset : offset + self._days]
        task = Task(
            job.group.models[model],
            np.uint32(settings.seed),
            np.int32(offset),
            settings.request,
            settings.crps,
        )
        weights = self._weights[position]
        held = None if weights is None else weights[days]
        columns, later = to_host(
            job.devices.split(
                forecast_rows, task, step.fitted, step.windows, step.future, held, step.live
            )
        )
        if settings.crps and core.has_law(task.model):
            columns = scores.scored(columns)
        facts = guards.Yardsticks(*(a[days] for a in self._facts[position]))
        partial = None if core.has_law(task.model) else offered(task.model, settings.request)
        columns["status"] = guards.judge(
            columns, facts, settings.request, held is not None, partial
        )
        return columns | {f"later/{name}": values for name, values in later.items()}

    def part(self) -> Part | None:
        """The results so far, with what an unfinished chain needs to go on."""
        if not self._results:
            return None
        layout, real = self._job.layout, self._real
        chains = np.array(self._chains)[real]
        seen = np.array(
            [layout.seen(c, n) for c, n in zip(chains[:, 1], self._lengths[real], strict=True)]
        )
        stop = np.minimum(self._steps[real], self.step)
        unfinished = (stop < layout.steps) | (
            seen < layout.settings.window + (chains[:, 1] + 1) * layout.span
        )
        arrays = {
            k: np.stack([r[k][real] for r in self._results], axis=1) for k in self._results[0]
        }
        restart = {k: [a[real][unfinished] for a in v] for k, v in (self._restart or {}).items()}
        return Part(chains, seen, self._block.first_step, stop, unfinished, arrays, restart)


def _stretch(values: np.ndarray, start: int, size: int) -> np.ndarray:
    """`size` rows from `start`, padded with zeros past the end."""
    stretch = np.zeros((size, *values.shape[1:]), values.dtype)
    present = values[start : start + size]
    stretch[: len(present)] = present
    return stretch


def _where(mask: np.ndarray, chosen: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(mask.reshape(mask.shape + (1,) * (chosen.ndim - mask.ndim)), chosen, other)


def _choose(rows: np.ndarray, chosen: Carry, other: Carry) -> Carry:
    return [_where(rows, a, b) for a, b in zip(chosen, other, strict=True)]


def _fall_back(
    columns: dict[str, np.ndarray], spare: dict[str, np.ndarray], bad: np.ndarray
) -> None:
    usable = bad & (spare["status"] < Status.IMPLAUSIBLE)
    spare["status"] = np.full_like(spare["status"], Status.FALLBACK)
    for name, values in spare.items():
        if not name.startswith("later/"):
            columns[name] = _where(usable, values, columns[name])
