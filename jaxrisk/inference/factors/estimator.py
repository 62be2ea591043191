"""The search for a factor model's highest maximum, from starts that each window's data gives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxrisk.errors import InputError
from jaxrisk.inference.estimators.base import Carry, Estimates, Estimator, Workload
from jaxrisk.inference.estimators.effort import USUAL_EM_ITERATIONS, Effort, in_parallel, tolerance
from jaxrisk.inference.estimators.maximiser import NothingToEstimate, maximum_likelihood
from jaxrisk.inference.factors.starts import starting_point
from jaxrisk.inference.factors.viterbi_em import ViterbiEM
from jaxrisk.inference.objectives import Likelihood
from jaxrisk.inference.optimisers.lanes import DENSE_LIMIT, Jobs
from jaxrisk.inference.optimisers.limited_bfgs import LimitedBFGS
from jaxrisk.inference.optimisers.solver import Solver
from jaxrisk.models.factors.base import FactorModel
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.status import Status
from jaxrisk.window import Window

_ROUGH_TOLERANCE = 1e-3
# Without a dense Hessian, the last digits cost many iterations.
_LIMITED_TOLERANCE = 1e-5
_START_BUDGET = 150
_FOLLOW_BUDGET = 40
_SAME_VALUE = 0.05
# A fresh start costs several warm ones, so a window gets one for about this many days moved.
_DAYS_PER_SCOUT = 4
_SINGLE_CAPACITY = 16


@maximum_likelihood.register
def _for_factors(model: FactorModel, effort: Effort, workload: Workload) -> Estimator:
    in_parallel(effort.parallel_time, model, workload)  # refuses parallel_time=True
    space = ParameterSpace(model)
    if space.size == 0:
        return NothingToEstimate(space, workload.devices)
    return FactorSearch(space, effort, workload)


class _Candidate(NamedTuple):
    row: int
    point: np.ndarray
    memory: np.ndarray
    value: float = np.inf
    finished: bool = False  # whether it has converged at the full tolerance


class FactorSearch(Estimator):
    """Follows the best few maxima from window to window, and challenges them with fresh starts."""

    def __init__(self, space: ParameterSpace, effort: Effort, workload: Workload) -> None:
        self.space, self._workload, self._budget = space, workload, effort.max_evaluations
        self._search = search = effort.search(space.template, workload)
        objective, devices, single = Likelihood(space), workload.devices, workload.spacing is None
        lanes = workload.lanes(space.template)
        capacity = _SINGLE_CAPACITY if single else workload.rows * 4
        # Alone, a window ends with one long job, which idle lanes would only slow.
        lanes = 1 if single and devices.platform == "cpu" else lanes
        self._tolerance = tolerance()
        if effort.em_iterations:
            _check_em(space.template, effort)
            self._solver: Solver = ViterbiEM(objective, devices, lanes, capacity)
            self._tolerance = _ROUGH_TOLERANCE
        elif effort.optimizer is None and space.size > DENSE_LIMIT:
            self._solver = Solver(objective, devices, lanes, capacity, LimitedBFGS())
            self._tolerance = max(self._tolerance, _LIMITED_TOLERANCE)
        else:
            self._solver = Solver(objective, devices, lanes, capacity, effort.optimizer)
        self._has_scouts = space.template.search.scouts > 0
        self._most_scouts = max(search.starts // 2, 1)

    def refit(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, carry: Carry | None
    ) -> tuple[Estimates, Carry]:
        spent = np.zeros(len(active), int)

        def run(jobs: list[tuple[_Candidate, int, float]]) -> list[_Candidate]:
            return self._run(windows, jobs, spent) if jobs else []

        host, fresh, followed = to_host(windows), [], []
        for row in np.flatnonzero(active).tolist():
            known = [] if carry is None else _unpacked(carry, row)
            for rank, candidate in enumerate(known):
                exact = self._tolerance if rank == 0 else _ROUGH_TOLERANCE
                followed.append((candidate, _FOLLOW_BUDGET * (1 if rank else 3), exact))
            for start in self._fresh(host, row, int(positions[row]), bool(known)):
                fresh.append((start, _START_BUDGET, _ROUGH_TOLERANCE))
        found = run(fresh + followed)
        maxima = [self._best([c for c in found if c.row == row]) for row in range(len(active))]
        leaders = [each[0] for each in maxima if each and not each[0].finished]
        for leader in run([(leader, self._budget, self._tolerance) for leader in leaders]):
            maxima[leader.row][0] = leader

        points, _, values = carry = self._packed(maxima)
        models, parameters, loglik = self._workload.devices.map(
            _reported, self.space, points[:, 0], windows
        )
        loglik = np.where(np.isfinite(values[:, 0]), np.asarray(loglik), np.nan)
        finished = np.array([bool(each) and each[0].finished for each in maxima])
        status = np.where(finished, Status.OK, Status.NOT_CONVERGED)
        status = np.where(np.isfinite(loglik), status, Status.FAILED)
        return Estimates(models, np.asarray(parameters), loglik, status, spent), carry

    def _fresh(self, windows: Window, row: int, position: int, warm: bool) -> list[_Candidate]:
        kinds = range(self._search.starts)
        if warm:
            before = position - (self._workload.spacing or 1)
            kinds = range(before // _DAYS_PER_SCOUT, position // _DAYS_PER_SCOUT)
            kinds = kinds[: self._most_scouts * self._has_scouts]
        values = np.asarray(windows.values[row])
        values = values if windows.count is None else values[: windows.count[row]]
        if not np.ptp(values, axis=0).all():  # an asset that never moves has no density
            return []
        starts = []
        for kind in kinds:
            rng = np.random.default_rng([self._workload.seed, position, abs(kind)])
            point, scales = starting_point(self.space, values, rng, kind)
            shape = self._solver.memory_shape
            memory = np.diag(scales) if len(shape) == 2 else scales[: shape[0]]
            starts.append(_Candidate(row, point, memory))
        return starts

    def _run(
        self, windows: Window, jobs: list[tuple[_Candidate, int, float]], spent: np.ndarray
    ) -> list[_Candidate]:
        """Climb from each (start, budget, tolerance), and add the evaluations to `spent`."""
        starts, budgets, tolerances = zip(*jobs, strict=True)
        rows, points, memories, *_ = map(np.array, zip(*starts, strict=True))
        limits = np.minimum(budgets, self._budget).astype(np.int32)
        found = self._solver(
            windows,
            Jobs(
                rows.astype(np.int32), points, memories, limits, np.array(tolerances, points.dtype)
            ),
        )
        np.add.at(spent, rows, found.evaluations)
        finished = found.converged & (np.array(tolerances) <= self._tolerance)
        return list(map(_Candidate, rows, found.point, found.memory, found.value, finished))

    def _best(self, candidates: list[_Candidate]) -> list[_Candidate]:
        """The best distinct maxima. Equal values count as one, whatever regimes' labels."""
        # A finished point is not given up for a twin that is better only by rounding.
        ranked = sorted(
            (each for each in candidates if np.isfinite(each.value)),
            key=lambda each: each.value - 10 * self._tolerance * each.finished,
        )
        kept: list[_Candidate] = []
        for candidate in ranked:
            if not kept or candidate.value > kept[-1].value + _SAME_VALUE:
                kept.append(candidate)
        return kept[: self._search.carried]

    def _packed(self, maxima: list[list[_Candidate]]) -> Carry:
        """Points, memories and values, with an infinite value in each empty place."""
        shape, dtype = (len(maxima), self._search.carried), jnp.result_type(float)
        points = np.full((*shape, self.space.size), 0.5, dtype)
        memories = np.zeros((*shape, *self._solver.memory_shape), dtype)
        values = np.full(shape, np.inf)
        for row, candidates in enumerate(maxima):
            for rank, each in enumerate(candidates):
                points[row, rank], memories[row, rank] = each.point, each.memory
                values[row, rank] = each.value
        return [points, memories, values]


def _unpacked(carry: Carry, row: int) -> list[_Candidate]:
    places = zip(*(array[row] for array in carry), strict=True)
    return [_Candidate(row, point, memory) for point, memory, value in places if np.isfinite(value)]


def _check_em(model: FactorModel, effort: Effort) -> None:
    if model.fixed or model.shared:
        raise InputError("Viterbi-EM cannot fix or share parameters; use method 'mle'")
    if effort.optimizer is not None or effort.em_iterations != USUAL_EM_ITERATIONS:
        raise InputError(
            "Viterbi-EM has no direct finish, so it takes neither iterations nor optimizer; limit "
            "its iterations with max_evaluations"
        )


def _reported(
    space: ParameterSpace, point: Coordinates, window: Window
) -> tuple[FactorModel, Array, Scalar]:
    """The log-likelihood is the same function for both methods, so that their fits compare."""
    model = space.decode(point, window)
    ordered = model.ordered(window)
    return ordered, space.flatten(ordered), model.loglik(window)
