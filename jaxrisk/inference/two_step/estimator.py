"""Inference for margins: every asset's margin in one batch, then the dependence of their shocks."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Scalar

from jaxrisk.inference.estimators.base import Carry, Estimates, Estimator, Workload
from jaxrisk.inference.estimators.effort import Effort
from jaxrisk.inference.estimators.maximiser import maximum_likelihood
from jaxrisk.models import Model
from jaxrisk.models.copulas.two_step import TwoStep, columns_of
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import grouped, merged
from jaxrisk.window import Window

# A single fit has no earlier window to learn from.
_MORE_STARTS = 3


@maximum_likelihood.register
def _in_two_steps(model: TwoStep, effort: Effort, workload: Workload) -> Estimator:
    return InTwoSteps(model, effort, workload)


class InTwoSteps(Estimator):
    """Each step has the estimator that its own model would have."""

    def __init__(self, model: TwoStep, effort: Effort, workload: Workload) -> None:
        self.space, self._devices = ParameterSpace(model), workload.devices
        self._margins = maximum_likelihood(model.margins[0], effort, margin_workload(workload))
        search = model.dependence.search
        if workload.spacing is None and effort.starts is None and search.carried > 1:
            effort = dataclasses.replace(effort, starts=_MORE_STARTS * search.starts)
        self._dependence = maximum_likelihood(model.dependence, effort, workload)

    def refit(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, carry: Carry | None
    ) -> tuple[Estimates, Carry]:
        model, devices = self.space.template, self._devices
        rows, assets = len(active), len(model.margins)
        for_margins = for_dependence = None
        if carry is not None:
            # The first array says how many of the others are the margins'.
            split = 1 + int(carry[0].max())
            for_margins = [a.reshape(rows * assets, *a.shape[2:]) for a in carry[1:split]]
            for_dependence = carry[split:]
        columns = devices.split(by_column, None, windows)
        margins, for_margins = self._margins.refit(
            columns, active.repeat(assets), positions.repeat(assets), for_margins
        )
        shocks, loglik = devices.split(margin_shocks, model, margins.models, windows)
        dependence, for_dependence = self._dependence.refit(
            shocks, active, positions, for_dependence
        )
        estimates = Estimates(
            devices.split(assembled, model, margins.models, dependence.models),
            np.hstack([margins.parameters.reshape(rows, -1), dependence.parameters]),
            np.asarray(loglik) + dependence.loglik,
            np.maximum(margins.status.reshape(rows, assets).max(axis=1), dependence.status),
            margins.evaluations.reshape(rows, assets).sum(axis=1) + dependence.evaluations,
        )
        for_margins = [a.reshape(rows, assets, *a.shape[1:]) for a in for_margins]
        return estimates, [np.full(rows, len(for_margins)), *for_margins, *for_dependence]


def margin_workload(workload: Workload) -> Workload:
    length, assets = workload.shape
    return dataclasses.replace(workload, rows=workload.rows * assets, shape=(length,))


def by_column(_: None, windows: Window) -> Window:
    """A row for each window and asset."""
    return merged(jax.vmap(columns_of)(windows))


def margin_shocks(model: TwoStep, margins: Model, windows: Window) -> tuple[Window, Array]:
    """Each window's shocks, and the margins' part of its log-likelihood."""

    def of_window(margins: Model, window: Window) -> tuple[Window, Scalar]:
        whole = model.completed(model.with_parts(margins, model.dependence), window)
        filtered = whole.filter_margins(window)  # type: ignore[attr-defined]
        return filtered.shocks, filtered.loglik

    return eqx.filter_vmap(of_window)(grouped(margins, len(model.margins)), windows)


def assembled(model: TwoStep, margins: Model, dependence: Model) -> TwoStep:
    return eqx.filter_vmap(model.with_parts)(grouped(margins, len(model.margins)), dependence)
