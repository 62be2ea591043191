"""The search as an estimator, and the pure function at its core."""

import dataclasses
import logging
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from jaxrisk.inference.estimator import Batch, Estimates, Estimator, Refits, Workload
from jaxrisk.inference.search import on_host
from jaxrisk.inference.search.chains import Best, Chains, MultiStart, Searched, search_chains
from jaxrisk.inference.search.effort import Effort, shift_budget, tolerance
from jaxrisk.inference.search.given_jobs import GivenJobs
from jaxrisk.inference.search.implicit import best_points, following_the_minimum
from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.inference.search.queue import Jobs, Workers
from jaxrisk.inference.search.rounds import Populations, Rounds
from jaxrisk.inference.search.solvers import DenseBFGS, FromOptax, LimitedBFGS, Solver, solver_for
from jaxrisk.inference.search.starts import Placer, StartPool
from jaxrisk.models import Model
from jaxrisk.parameters.space import Coordinates
from jaxrisk.runtime.batches import (
    CPU_LANES,
    FEWEST_CPU_LANES,
    library_of,
    map_steps,
    swapped,
    take,
    to_host,
)
from jaxrisk.runtime.compilation import compiled
from jaxrisk.sliding import row_of
from jaxrisk.status import Status
from jaxrisk.window import Window

# About what a CPU takes for each date of a window, pair of parameters and followed point.
_SECONDS_PER_TERM = 5e-9
# A guess at how many times as fast an accelerator is. It only sizes the first call.
_ACCELERATOR_SPEED = 100
# A fit is not `ok` if BFGS gains this much log-likelihood from its end, in this many gradients.
_SHORT_OF_A_MAXIMUM, _CHECK_BUDGET = 0.5, 60
# Without a dense Hessian, the last digits cost many iterations.
_LIMITED_TOLERANCE = 1e-5
logger = logging.getLogger("jaxrisk.engine")


class PlugIns(NamedTuple):
    """What a family or a method puts in place of the search's defaults."""

    placer: Placer | None = None
    solver: Solver | None = None
    pool: StartPool | None = None
    tolerance: float = 0.0
    upheaval: float = 7.0
    lanes: int | None = None


_DEFAULTS = PlugIns()


def multi_start(
    objective: Likelihood, effort: Effort, workload: Workload, own: PlugIns = _DEFAULTS
) -> MultiStart:
    """The search that suits this objective and this workload."""
    space, search = objective.space, effort.search(objective.space.template, workload)
    solver = own.solver or solver_for(space.size, effort.optimizer)
    rounds = Rounds(
        own.pool or StartPool.of(space, workload.seed, workload.shape[1:]),
        search,
        solver.memory_shape(space.size),
        max(tolerance(), own.tolerance, _LIMITED_TOLERANCE * isinstance(solver, LimitedBFGS)),
        effort.max_evaluations,
        shift_budget(workload),
        own.upheaval,
    )
    lanes, jobs = own.lanes or workload.lanes(space.template), workload.rows * rounds.usual_jobs
    workers = Workers.of(objective, solver, lanes, jobs, workload.devices.platform)
    if workload.has_few_chains:
        workers = dataclasses.replace(workers, width=min(workers.width, FEWEST_CPU_LANES))
    return MultiStart(workers, rounds, own.placer)


@compiled
def maximise(program: MultiStart, window: Window, lanes: int) -> Estimates:
    """One window's estimates from fresh starts, with their derivatives."""
    objective = program.workers.objective
    best = take(best_points(program, take(window, None), lanes), 0)
    point = following_the_minimum((objective, window), best.point, best.converged)
    # The search's own value has no derivative.
    value = jnp.where(jnp.isfinite(best.value), objective(point, window), jnp.inf)
    return _as_estimates(best._replace(value=value), *_report(objective, point, window))


def _as_estimates(best: Best, models: Model, parameters: Array, penalty: Array) -> Estimates:
    xp = library_of(best.value)
    found = xp.isfinite(best.value)
    failure = xp.where(found, int(Status.NOT_CONVERGED), int(Status.FAILED))
    loglik = xp.where(found, penalty - best.value, np.nan)
    status = xp.where(best.converged, int(Status.OK), failure)
    return Estimates(models, parameters, loglik, status, best.evaluations)


class Maximiser(Estimator[Populations]):
    """Searches for the highest maximum of any objective, on chains of windows."""

    steps_at_once = 128

    def __init__(
        self, objective: Likelihood, effort: Effort, workload: Workload, own: PlugIns = _DEFAULTS
    ) -> None:
        self.space, self._objective, self._workload = objective.space, objective, workload
        self.program = multi_start(objective, effort, workload, own)
        self._lanes = own.lanes or workload.lanes(self.space.template)
        search, on_cpu = self.program.rounds.search, workload.devices.platform == "cpu"
        # With many starts, the host's slower steps would soon cost more than the compilation.
        simple = isinstance(self.program.workers.solver, DenseBFGS) and own.placer is None
        self._may_use_host = (
            on_cpu and workload.spacing is None and simple and search.starts <= CPU_LANES
        )
        gradients = workload.rows * (search.carried + search.scouts) * self.space.size
        terms = gradients * self.space.size * math.prod(workload.shape)
        self.seconds_per_step = _SECONDS_PER_TERM * terms / (1 if on_cpu else _ACCELERATOR_SPEED)

    def blank_state(self, chains: int) -> Populations:
        return self.program.rounds.blank(chains)

    def search(self, batch: Batch, state: Populations | None) -> Searched:
        """Find each window's best point, without building the model that it stands for."""
        data, usable, stop, positions = batch
        alone = state is None and usable.shape == (1, 1) and usable.all()
        if self._may_use_host and alone and on_host.is_quicker(self.program):
            searched = on_host.search_alone(self.program, data, positions.item())
        else:
            cold, carried = np.full(len(stop), state is None), state or self.blank_state(len(stop))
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

    def refit(self, batch: Batch, state: Populations | None) -> Refits[Populations]:
        searched, data = self.search(batch, state), batch.windows
        best = searched.best
        shared = (self._objective, np.arange(best.value.shape[1]) < batch.stop.max())
        reported = to_host(self._workload.devices.split(_reported, shared, best.point, data))
        if isinstance(self.program.workers.solver, FromOptax):
            best = best._replace(converged=best.converged & ~self._stalled(data, best))
        return Refits(swapped(_as_estimates(best, *reported)), searched.before_last, searched.after)

    def traced(self, window: Window) -> Estimates:
        return maximise(self.program, window, self._lanes)

    def _stalled(self, data: PyTree, best: Best) -> np.ndarray:
        """Mark the windows where BFGS finds that an optax optimiser stopped short."""
        stalled, at = np.zeros(best.value.size, bool), np.flatnonzero(best.converged)
        if count := len(at):
            workload, dtype = self._workload, best.point.dtype
            lanes = workload.lanes(self.space.template)
            solve = GivenJobs(self._objective, workload.devices, lanes, len(best.value))
            points = best.point.reshape(len(stalled), -1)[at]
            limits = np.full(count, _CHECK_BUDGET, np.int32), np.full(count, 1e-3, dtype)
            memory = np.zeros((count, *solve.memory_shape), dtype)
            reached = solve(data, Jobs(at.astype(np.int32), points, memory, *limits)).value
            stalled[at] = reached < best.value.ravel()[at] - _SHORT_OF_A_MAXIMUM
        return stalled.reshape(best.value.shape)


def _report(objective: Likelihood, point: Coordinates, data: PyTree) -> tuple[Model, Array, Scalar]:
    window = objective.window(data)
    model = objective.identified(objective.space.decode(point, window), window)
    return model, objective.space.flatten(model), jnp.asarray(objective.penalty(point, data))


def _reported(
    shared: tuple[Likelihood, Array], points: Array, data: PyTree
) -> tuple[Model, Array, Array]:
    """The model, its parameters and its penalty at each of the `points`, by chain and step."""
    objective, wanted = shared

    def report(point: Coordinates, row: Array) -> tuple[Model, Array, Scalar]:
        return _report(objective, point, row_of(data, row))

    rows = jnp.arange(len(points) * len(wanted)).reshape(len(points), -1)
    return swapped(map_steps(eqx.filter_vmap(report), swapped((points, rows)), wanted))
