"""Every asset's margin in one batch, each on its own dates; then any dependence of the shocks."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk.inference.estimators.base import Carry, Estimates, Estimator, Steps, Workload
from jaxrisk.inference.estimators.effort import Effort
from jaxrisk.inference.estimators.maximiser import maximum_likelihood
from jaxrisk.inference.panels.columns import by_asset, end_to_end
from jaxrisk.models import Model
from jaxrisk.models.panels.base import Panel
from jaxrisk.models.panels.margins import shocks_of
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import grouped, merged, take, to_host, where
from jaxrisk.runtime.compilation import compiled
from jaxrisk.sliding import SlidingWindows
from jaxrisk.status import Status
from jaxrisk.window import Window

# A single fit has no earlier window to learn from.
_SINGLE_STARTS = 4
# Filtering and forecasting take about as long again as the margins' search.
_WHOLE_STEP = 2


@maximum_likelihood.register
def _asset_by_asset(model: Panel, effort: Effort, workload: Workload) -> Estimator:
    return ByAsset(model, effort, workload)


class ByAsset(Estimator):
    """A margin that does not converge gets NaN for its parameters, and so the fallback."""

    def __init__(self, model: Panel, effort: Effort, workload: Workload) -> None:
        self.space, self._workload = ParameterSpace(model), workload
        length, self._assets = workload.shape
        each = dataclasses.replace(workload, rows=workload.rows * self._assets, shape=(length,))
        self._margins = maximum_likelihood(model.steps[0], effort, each)
        self._effort = effort
        self._dependence: Estimator | None = None  # built once the shape of its data is known
        if workload.spacing is None and effort.starts is None:
            self._effort = dataclasses.replace(effort, starts=_SINGLE_STARTS)
        self.steps_at_once = self._margins.steps_at_once
        self.seconds_per_step = _WHOLE_STEP * self._margins.seconds_per_step

    def refit(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, carry: Carry | None
    ) -> tuple[Estimates, Carry]:
        stop = np.ones(len(active), int)
        steps = self.refit_steps(
            end_to_end(windows), active[:, None], stop, positions[:, None], carry
        )
        return take(steps.estimates, 0), steps.after

    def refit_steps(
        self,
        windows: SlidingWindows,
        usable: np.ndarray,
        stop: np.ndarray,
        positions: np.ndarray,
        carry: Carry | None,
    ) -> Steps:
        model, assets, (chains, size) = self.space.template, self._assets, usable.shape
        for_margins = after = before = None
        if carry is not None:
            # The first array says how many of the others are the margins'.
            split = 1 + int(carry[0].max())
            for_margins, after = merged(carry[1:split]), carry[split:]
        columns = by_asset(windows, size)
        enough = columns.count >= model.least_observations
        enough &= np.asarray(columns.moments.variance) > 0  # type: ignore[union-attr]
        margins = self._margins.refit_steps(
            columns,
            usable.repeat(assets, axis=0) & enough.reshape(-1, size),
            stop.repeat(assets),
            positions.repeat(assets, axis=0),
            for_margins,
        )
        estimates = []
        for step in range(int(stop.max())):
            found = take(margins.estimates, step)
            rows, live = np.arange(chains, dtype=np.int32) * size + step, step < stop
            sound = np.asarray(found.status) == Status.OK
            models, status, data = _first_step(model, found.models, sound, windows, rows)
            spent = np.reshape(found.evaluations, (chains, assets)).sum(axis=1)
            latest: Carry = []
            if data is not None:
                active = usable[:, step] & live
                last, latest = self._second_step(data).refit(
                    data, active, positions[:, step], after
                )
                models, spent = models._with(dependence=last.models), spent + last.evaluations
                status = np.maximum(status, last.status)
            if after is not None:
                before, latest = where(live, after, before or after), where(live, latest, after)
            after, values = latest, np.zeros((chains, 0))
            if self.space.leaves:
                values = np.asarray(_flattened(self.space, models))
            loglik = np.full(chains, np.nan)
            estimates.append(to_host(Estimates(models, values, loglik, status, spent)))
        estimates += estimates[-1:] * (size - len(estimates))  # steps that no chain takes
        return Steps(
            jax.tree.map(lambda *a: np.stack(a) if eqx.is_array(a[0]) else a[0], *estimates),
            self._joined(margins.before_last, before, chains),
            self._joined(margins.after, after, chains) or [],
        )

    def _second_step(self, data: Window) -> Estimator:
        if self._dependence is None:
            workload = dataclasses.replace(self._workload, shape=data.values.shape[1:])
            # The composite likelihood has no form that is parallel in time; margins may.
            effort = dataclasses.replace(self._effort, parallel_time=None)
            self._dependence = maximum_likelihood(self.space.template.dependence, effort, workload)
        return self._dependence

    def _joined(self, margins: Carry | None, dependence: Carry | None, chains: int) -> Carry | None:
        if margins is None or dependence is None:
            return None
        by_chain = grouped(to_host(list(margins)), self._assets)
        return [np.full(chains, len(margins)), *by_chain, *dependence]


@compiled
def _first_step(
    model: Panel, margins: Model, sound: Array, windows: SlidingWindows, rows: Array
) -> tuple[Panel, Array, Window | None]:
    """For each window: the model with its margins, its status, and the dependence's data."""

    def keeping(margins: Model, kept: Array) -> Panel:
        numbers, rest = eqx.partition(margins, eqx.is_inexact_array)
        blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), numbers)
        return model._with(margins=eqx.combine(where(kept, numbers, blank), rest))

    def of_window(margins: Model, sound: Array, row: Array) -> tuple[Panel, Array, Window | None]:
        window = windows.window(row)
        found = model.completed(keeping(margins, sound), window).filtered(window)  # type: ignore[attr-defined]
        status = jnp.where(found.modelled.any(), int(Status.OK), int(Status.FAILED))
        data = model.dependence_window(shocks_of(found, window), window.init)
        return keeping(margins, found.modelled), status, data

    return eqx.filter_vmap(of_window)(*grouped((margins, sound), len(model.columns)), rows)


@compiled
def _flattened(space: ParameterSpace, models: Panel) -> Array:
    return eqx.filter_vmap(space.flatten)(models)
