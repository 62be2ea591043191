"""Maximum likelihood from many starts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from jaxrisk.inference.estimators.base import Carry, Estimates, Estimator, Workload
from jaxrisk.inference.estimators.by_level import AtEachLevel
from jaxrisk.inference.estimators.effort import Effort, in_parallel, tolerance
from jaxrisk.inference.estimators.em import EMSolver
from jaxrisk.inference.estimators.prefiltered import OnResiduals
from jaxrisk.inference.objectives import Likelihood, Loss
from jaxrisk.inference.optimisers import multistart
from jaxrisk.inference.optimisers.solver import Solver
from jaxrisk.inference.optimisers.starts import StartPool
from jaxrisk.models import Model, core
from jaxrisk.models.core.loss import ByLevel
from jaxrisk.models.means.prefiltered import Prefiltered
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import take
from jaxrisk.runtime.devices import Devices
from jaxrisk.status import Status
from jaxrisk.window import Window


@functools.singledispatch
def maximum_likelihood(model: Model, effort: Effort, workload: Workload) -> Estimator:
    """The estimator behind `method="mle"`. A family that is fitted in steps registers its own."""
    space = ParameterSpace(model)
    if space.size == 0:
        return NothingToEstimate(space, workload.devices)
    parallel = in_parallel(effort.parallel_time, model, workload)
    return Maximiser(Likelihood(space, parallel_time=parallel), effort, workload)


@maximum_likelihood.register
def _on_residuals(model: Prefiltered, effort: Effort, workload: Workload) -> Estimator:
    return OnResiduals(model, maximum_likelihood(model.model, effort, workload), workload)


@maximum_likelihood.register
def _at_each_level(model: ByLevel, effort: Effort, workload: Workload) -> Estimator:
    in_parallel(effort.parallel_time, model, workload)  # refuses parallel_time=True
    each = [
        Maximiser(Loss(space), effort, workload)
        if space.size
        else NothingToEstimate(space, workload.devices)
        for space in map(ParameterSpace, model.models)
    ]
    return AtEachLevel(model, each, workload)


class Maximiser(Estimator):
    """Maximises any objective of the solver's kind."""

    def __init__(self, objective: Likelihood, effort: Effort, workload: Workload) -> None:
        self.space, self._objective, self._devices = objective.space, objective, workload.devices
        model = self.space.template
        search = effort.search(model, workload)
        per_window = max(search.carried + search.scouts, min(search.starts, 16))
        capacity = workload.rows * (per_window if workload.spacing else search.starts)
        arguments = (objective, self._devices, workload.lanes(model), capacity, effort.optimizer)
        solver = Solver(*arguments)
        if effort.em_iterations and len(core.regime_transition(model)) > 1:
            solver = EMSolver(*arguments)
            solver.iterations = effort.em_iterations
        pool = StartPool(self.space, workload.seed, workload.shape[1:])
        self.search = multistart.MultiStart(
            solver, pool, search, tolerance(), effort.max_evaluations
        )

    def refit(
        self, windows: PyTree, active: np.ndarray, positions: np.ndarray, carry: Carry | None
    ) -> tuple[Estimates, Carry]:
        before = None if carry is None else multistart.Populations.from_arrays(carry)
        after, evaluations = self.search(windows, active, positions, before)
        best = take(after.maxima, np.s_[:, 0])
        models, parameters, penalty = self._devices.map(
            _reported, self._objective, best.point, windows
        )
        found = np.isfinite(best.value)
        status = np.where(
            best.converged, Status.OK, np.where(found, Status.NOT_CONVERGED, Status.FAILED)
        )
        loglik = np.where(found, np.asarray(penalty) - best.value, np.nan)
        return Estimates(
            models, np.asarray(parameters), loglik, status, evaluations
        ), jax.tree.leaves(after)


def _reported(
    objective: Likelihood, point: Coordinates, data: PyTree
) -> tuple[Model, Array, Scalar]:
    window = objective.window(data)
    model = objective.space.decode(point, window)
    ordered = objective.identified(model, window)
    return ordered, objective.space.flatten(ordered), jnp.asarray(objective.penalty(point, data))


class NothingToEstimate(Estimator):
    """For a model without free parameters."""

    def __init__(self, space: ParameterSpace, devices: Devices) -> None:
        self.space, self._devices = space, devices

    def refit(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, carry: Carry | None
    ) -> tuple[Estimates, Carry]:
        models, parameters, loglik = self._devices.map(_as_given, self.space, windows)
        status, evaluations = np.full(len(active), Status.OK), np.ones(len(active), int)
        return Estimates(
            models, np.asarray(parameters), np.asarray(loglik), status, evaluations
        ), []


def _as_given(space: ParameterSpace, window: Window) -> tuple[Model, Array, Scalar]:
    return space.template, space.flatten(space.template), space.template.loglik(window)
