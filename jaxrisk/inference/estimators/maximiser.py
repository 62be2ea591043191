"""Maximum likelihood from many starts."""

import dataclasses
import functools
import logging
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from jaxrisk.inference.estimators.base import Carry, Estimates, Estimator, Steps, Workload
from jaxrisk.inference.estimators.by_level import AtEachLevel
from jaxrisk.inference.estimators.effort import Effort, in_parallel, shift_budget, tolerance
from jaxrisk.inference.estimators.em import EMStarts
from jaxrisk.inference.estimators.prefiltered import OnResiduals
from jaxrisk.inference.objectives import Likelihood, Loss
from jaxrisk.inference.optimisers.lanes import DENSE_LIMIT, Jobs, Workers
from jaxrisk.inference.optimisers.limited_bfgs import LimitedBFGS
from jaxrisk.inference.optimisers.lone_window import search_alone
from jaxrisk.inference.optimisers.multistart import (
    Best,
    Chains,
    MultiStart,
    Searched,
    search_chains,
)
from jaxrisk.inference.optimisers.rounds import Rounds
from jaxrisk.inference.optimisers.solver import Solver
from jaxrisk.inference.optimisers.starts import StartPool
from jaxrisk.models import Model, core
from jaxrisk.models.core.loss import ByLevel
from jaxrisk.models.means.prefiltered import Prefiltered
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import CPU_LANES, FEWEST_CPU_LANES, map_steps, take, to_host
from jaxrisk.runtime.devices import Devices
from jaxrisk.sliding import row_of
from jaxrisk.status import Status
from jaxrisk.window import Window

# About what a CPU takes for each date of a window, pair of parameters and followed point.
_SECONDS_PER_TERM = 5e-9
# A guess at how many times as fast an accelerator is. It only sizes the first call.
_ACCELERATOR_SPEED = 100
# A fit is not `ok` if BFGS gains this much log-likelihood from its end, in this many gradients.
_SHORT_OF_A_MAXIMUM, _CHECK_BUDGET = 0.5, 60

logger = logging.getLogger("jaxrisk.engine")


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
    """Searches for the highest maximum of any objective."""

    steps_at_once = 128

    def __init__(self, objective: Likelihood, effort: Effort, workload: Workload) -> None:
        self.space, self._objective, self._workload = objective.space, objective, workload
        model, platform = self.space.template, workload.devices.platform
        search, self._lanes = effort.search(model, workload), workload.lanes(model)
        pool = StartPool.of(self.space, workload.seed, workload.shape[1:])
        rounds = Rounds(
            pool, search, (), tolerance(), effort.max_evaluations, shift_budget(workload)
        )
        jobs = workload.rows * rounds.usual_jobs
        workers = Workers.of(objective, effort.optimizer, self._lanes, jobs, platform)
        if workload.has_few_chains:
            workers = dataclasses.replace(workers, width=min(workers.width, FEWEST_CPU_LANES))
        by_em = effort.em_iterations and len(core.regime_transition(model)) > 1
        if by_em:
            core.require_steady_chain(model, "EM")
            core.require_given_inputs(model, "EM")
        self.program = MultiStart(
            workers,
            dataclasses.replace(rounds, memory_shape=workers.memory_shape),
            EMStarts(effort.em_iterations, workers.width) if by_em else None,
        )
        # With many starts, the host's slower steps would soon cost more than the compilation.
        simple = workers.optimizer is None and not by_em and search.starts <= CPU_LANES
        self._by_host = platform == "cpu" and workload.spacing is None and simple
        gradients = workload.rows * (search.carried + search.scouts) * self.space.size
        speed = 1 if platform == "cpu" else _ACCELERATOR_SPEED
        self.seconds_per_step = (
            _SECONDS_PER_TERM / speed * gradients * self.space.size * math.prod(workload.shape)
        )

    def search(
        self,
        data: PyTree,
        usable: np.ndarray,
        stop: np.ndarray,
        positions: np.ndarray,
        carry: Carry | None,
    ) -> Searched:
        """As for `refit_steps`, on any data of the objective."""
        if self._by_host and carry is None and usable.shape == (1, 1) and usable.all():
            searched = search_alone(self.program, data, positions.item())
        else:
            carried = self.program.rounds.populations(carry, len(stop))
            cold = np.full(len(stop), carry is None)
            arrays: Any = (positions.astype(np.int32), usable, stop.astype(np.int32), cold, carried)
            devices = self._workload.devices
            searched = devices.split(search_chains, self.program, data, Chains(*arrays))
        best, trips = to_host((searched.best, searched.trips))
        effort = {
            "trips": int(trips.max()),
            "evaluations": int(best.evaluations.sum()),
            "lanes": self.program.workers.width,
        }
        logger.debug(
            "search: %(evaluations)d gradients in %(trips)d trips of %(lanes)d lanes", effort
        )
        return searched._replace(best=best)

    def refit(
        self, windows: PyTree, active: np.ndarray, positions: np.ndarray, carry: Carry | None
    ) -> tuple[Estimates, Carry]:
        steps = self.refit_steps(
            windows, active[:, None], np.ones(len(active)), positions[:, None], carry
        )
        return take(steps.estimates, 0), to_host(steps.after)

    def refit_steps(
        self,
        windows: PyTree,
        usable: np.ndarray,
        stop: np.ndarray,
        positions: np.ndarray,
        carry: Carry | None,
    ) -> Steps:
        searched = self.search(windows, usable, stop, positions, carry)
        estimates = self._estimates(windows, searched.best, int(stop.max()))
        return Steps(estimates, *map(jax.tree.leaves, (searched.before_last, searched.after)))

    def _estimates(self, data: PyTree, by_chain: Best, taken: int) -> Estimates:
        shared = (self._objective, np.arange(by_chain.value.shape[1]) < taken)
        reported = self._workload.devices.split(_reported, shared, by_chain.point, data)
        best, models, parameters, penalty = _swapped((by_chain, *to_host(reported)))
        found, converged = np.isfinite(best.value), best.converged
        if self.program.workers.optimizer is not None:
            rows = np.arange(found.size, dtype=np.int32).reshape(by_chain.value.shape).T
            stalled = [self._stalled(data, take(best, k), rows[k]) for k in range(len(rows))]
            converged = converged & ~np.array(stalled)
        status = np.where(
            converged, Status.OK, np.where(found, Status.NOT_CONVERGED, Status.FAILED)
        )
        loglik = np.where(found, penalty - best.value, np.nan)
        return Estimates(models, parameters, loglik, status, best.evaluations)

    def _stalled(self, data: PyTree, best: Best, rows: np.ndarray) -> np.ndarray:
        """An optax optimiser that stops improving may be far from a maximum. BFGS finds out."""
        stalled, at = np.zeros(len(rows), bool), np.flatnonzero(best.converged)
        if len(at):
            limited = LimitedBFGS() if self.space.size > DENSE_LIMIT else None
            solver = Solver(
                self._objective, self._workload.devices, self._lanes, len(rows), limited
            )
            dtype, count = best.point.dtype, len(at)
            memory = np.full((count, *solver.memory_shape), 1e-3 if limited else 0, dtype)
            limits = np.full(count, _CHECK_BUDGET, np.int32), np.full(count, 1e-3, dtype)
            reached = solver(data, Jobs(rows[at], best.point[at], memory, *limits)).value
            stalled[at] = reached < best.value[at] - _SHORT_OF_A_MAXIMUM
        return stalled


def _reported(
    shared: tuple[Likelihood, Array], points: Array, data: PyTree
) -> tuple[Model, Array, Array]:
    """By chain and step, as `points` are."""
    objective, wanted = shared

    def report(point: Coordinates, row: Array) -> tuple[Model, Array, Scalar]:
        own = row_of(data, row)
        window = objective.window(own)
        model = objective.identified(objective.space.decode(point, window), window)
        return model, objective.space.flatten(model), jnp.asarray(objective.penalty(point, own))

    rows = jnp.arange(len(points) * len(wanted)).reshape(len(points), -1)
    return _swapped(map_steps(eqx.filter_vmap(report), _swapped((points, rows)), wanted))


def _swapped(tree: PyTree) -> PyTree:
    """From chains of steps to steps of chains, or back."""
    return jax.tree.map(lambda a: a.swapaxes(0, 1) if eqx.is_array(a) else a, tree)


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
