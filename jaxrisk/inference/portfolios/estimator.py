"""Every asset's margin in one batch, each on its own dates; then any dependence of the shocks."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk.inference.estimator import Batch, Estimates, Estimator, Refits, Workload
from jaxrisk.inference.portfolios.columns import by_asset, end_to_end
from jaxrisk.inference.search.effort import Effort
from jaxrisk.models import Model
from jaxrisk.models.portfolios.base import Portfolio
from jaxrisk.models.portfolios.correlation import CorrelationFilter
from jaxrisk.models.portfolios.margins import columns_of, shocks_of
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import grouped, merged, take, to_host, where
from jaxrisk.runtime.compilation import compiled
from jaxrisk.sliding import SlidingWindows
from jaxrisk.status import Status
from jaxrisk.window import Window

# A single fit has no earlier window to learn from, so its dependence gets more starts.
_MORE_STARTS = 3
# Filtering and forecasting take about as long again as the margins' search.
_WHOLE_STEP = 2
# Many assets pin a DCC down, usually near this point, so one start finds its maximum.
_MANY_ASSETS, _START_OF_MANY = 20, {"a": np.asarray(0.005), "b": np.asarray(0.96)}


class BothSteps(NamedTuple):
    """The states of the two estimators. That of the margins runs by chain and asset."""

    margins: PyTree
    dependence: PyTree


def dependence_effort(model: Model, effort: Effort, workload: Workload) -> Effort:
    """Return the search settings for the dependence, which is never parallel in time."""
    search, starts = model.search, effort.starts
    if workload.spacing is None and starts is None and search.carried > 1:
        starts = _MORE_STARTS * search.starts
    return dataclasses.replace(effort, starts=starts, parallel_time=None)


def _has_one_peak(model: Portfolio) -> bool:
    is_free = type(model.dependence) is CorrelationFilter and not model.dependence.fixed
    return is_free and len(model.columns) >= _MANY_ASSETS


class MarginsThenDependence(Estimator[BothSteps]):
    """Estimates the margins and then the dependence, each by its own model's estimator.

    A margin without a usable fit gets NaN for its parameters, and so the fallback.
    """

    def __init__(
        self,
        model: Portfolio,
        effort: Effort,
        workload: Workload,
        estimator_of: Callable[[Model, Effort, Workload], Estimator],
    ) -> None:
        self.space, self._assets = ParameterSpace(model), len(model.columns)
        self._margins = estimator_of(model.steps[0], effort, workload.of_margins())
        self._dependence = None
        if model.dependence is not None:
            own = dataclasses.replace(workload, shape=model.dependence_shape(workload.shape[0]))
            dependence = model.dependence
            if _has_one_peak(model) and workload.spacing is None and effort.starts is None:
                dependence = dependence._with(**_START_OF_MANY)
                effort = dataclasses.replace(effort, starts=1)
            effort = dependence_effort(dependence, effort, workload)
            self._dependence = estimator_of(dependence, effort, own)
        self.steps_at_once = self._margins.steps_at_once
        self.seconds_per_step = _WHOLE_STEP * self._margins.seconds_per_step
        self.seconds_per_step += self._dependence.seconds_per_step if self._dependence else 0

    def blank_state(self, chains: int) -> BothSteps:
        margins = grouped(self._margins.blank_state(chains * self._assets), self._assets)
        return BothSteps(margins, self._dependence.blank_state(chains) if self._dependence else ())

    def refit(self, batch: Batch, state: BothSteps | None) -> Refits[BothSteps]:
        windows, usable, stop, positions = batch
        windows = windows if isinstance(windows, SlidingWindows) else end_to_end(windows)
        margins = self._refit_margins(batch._replace(windows=windows), state)
        (chains, size), model = usable.shape, self.space.template
        estimates, before, after = [], None, state and state.dependence
        for step in range(int(stop.max())):
            found, live = take(margins.estimates, step), step < stop
            rows = np.arange(chains, dtype=np.int32) * size + step
            models, status, loglik, data = _first_step(
                model, found.models, found.status, windows, rows
            )
            spent, latest = np.reshape(found.evaluations, (chains, -1)).sum(axis=1), ()
            if self._dependence is not None:
                windows_now = Batch.of(data, usable[:, step] & live, positions[:, step])
                refits = self._dependence.refit(windows_now, after)
                last, latest = refits.first, to_host(refits.after)
                models, spent = models._with(dependence=last.models), spent + last.evaluations
                status, loglik = np.maximum(status, last.status), np.asarray(loglik) + last.loglik
            if after is not None:
                before = where(live, after, after if before is None else before)
                latest = where(live, latest, after)
            after, values = latest, np.zeros((chains, 0))
            if self.space.leaves:
                values = np.asarray(_flattened(self.space, models))
            estimates.append(to_host(Estimates(models, values, loglik, status, spent)))
        estimates += estimates[-1:] * (size - len(estimates))  # steps that no chain takes
        return Refits(
            jax.tree.map(lambda *a: np.stack(a) if eqx.is_array(a[0]) else a[0], *estimates),
            self._joined(margins.before_last, before),
            self._joined(margins.after, after),  # type: ignore[arg-type]
        )

    def traced(self, window: Window) -> Estimates:
        model, columns = self.space.template, _columns(window)
        found = eqx.filter_vmap(self._margins.traced)(columns)
        enough = (columns.count >= model.least_returns(window.size)) & (columns.variance > 0)
        statuses = jnp.where(enough, found.status, int(Status.FAILED))
        model, status, loglik, data = _with_margins(model, found.models, statuses, window)
        spent = jnp.sum(found.evaluations)
        if self._dependence is not None:
            last = self._dependence.traced(data)
            model, spent = model._with(dependence=last.models), spent + last.evaluations
            status, loglik = jnp.maximum(status, last.status), loglik + last.loglik
        return Estimates(model, self.space.flatten(model), loglik, status, spent)

    def _refit_margins(self, batch: Batch, state: BothSteps | None) -> Refits:
        windows, assets, size = batch.windows, self._assets, batch.usable.shape[1]
        columns = by_asset(windows, size)
        days = (
            np.full(len(windows.start), windows.length) if windows.count is None else windows.count
        )
        least = self.space.template.least_returns(
            np.reshape(days, (-1, size)).repeat(assets, axis=0)
        )
        enough = np.reshape(columns.count, (-1, size)) >= least  # type: ignore[arg-type]
        enough &= np.reshape(columns.moments.variance, (-1, size)) > 0  # type: ignore[union-attr]
        usable, stop, positions = (array.repeat(assets, axis=0) for array in batch[1:])
        each = Batch(columns, usable & enough, stop, positions)
        refits = self._margins.refit(each, state and merged(state.margins))
        # An estimator without a search does not look at what is usable.
        status = np.where(enough.T, refits.estimates.status, int(Status.FAILED))
        return refits._replace(estimates=refits.estimates._replace(status=status))

    def _joined(self, margins: PyTree | None, dependence: PyTree | None) -> BothSteps | None:
        if margins is None or dependence is None:
            return None
        return BothSteps(grouped(to_host(margins), self._assets), dependence)


def with_margins(
    model: Portfolio, margins: Model, statuses: Array, window: Window
) -> tuple[Portfolio, Array, Array, Window | None]:
    """The model with those of its margins that are sound; their status and their part of the
    log-likelihood; and the data of the dependence."""

    def keeping(kept: Array) -> Portfolio:
        numbers, rest = eqx.partition(margins, eqx.is_inexact_array)
        blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), numbers)
        return model._with(margins=eqx.combine(where(kept, numbers, blank), rest))

    sound = statuses < (int(Status.FAILED) if model.has_likelihood else 1)
    found = model.completed(keeping(sound), window).filtered(window)  # type: ignore[attr-defined]
    status = jnp.where(found.modelled, statuses, 0).max()
    return (
        keeping(found.modelled),
        jnp.where(found.modelled.any(), status, int(Status.FAILED)),
        found.loglik.sum() + (0 if model.has_likelihood else jnp.nan),
        model.dependence_window(shocks_of(found), window.init),
    )


_columns, _with_margins = compiled(columns_of), compiled(with_margins)


@compiled
def _first_step(
    model: Portfolio, margins: Model, statuses: Array, windows: SlidingWindows, rows: Array
) -> tuple[Portfolio, Array, Array, Window | None]:
    def of_window(margins: Model, statuses: Array, row: Array) -> tuple:
        return with_margins(model, margins, statuses, windows.window(row))

    return eqx.filter_vmap(of_window)(*grouped((margins, statuses), len(model.columns)), rows)


@compiled
def _flattened(space: ParameterSpace, models: Portfolio) -> Array:
    return eqx.filter_vmap(space.flatten)(models)
