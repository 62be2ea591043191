"""The residual bootstrap, with all replicates refitted in one batch."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk.errors import InputError, check_choice, check_count, check_interval
from jaxrisk.inference.bootstrap.resampling import (
    Bootstrapped,
    FixedDesign,
    replicate,
    replicate_keys,
)
from jaxrisk.inference.estimator import Batch, Estimates, Estimator, StepByStep, Workload
from jaxrisk.inference.search.effort import tolerance
from jaxrisk.inference.search.given_jobs import GivenJobs
from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.inference.search.queue import Jobs
from jaxrisk.models import Model, core
from jaxrisk.models.core.ensemble import Ensemble
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import grouped, merged
from jaxrisk.window import Window

DESIGNS = ("fixed", "recursive")
_MOST_VALUES = 200_000_000
_BUDGET = 300


@dataclasses.dataclass(frozen=True)
class Plan:
    """The settings of a bootstrap, which `jaxrisk.Bootstrap` documents."""

    replicates: int
    design: str | None
    interval: float
    optimizer: Any = None

    def __post_init__(self) -> None:
        check_count("replicates", self.replicates, 20, 100_000)
        if self.design is not None:
            check_choice("design", self.design, DESIGNS)
        check_interval(self.interval)

    def design_for(self, model: Model) -> str:
        core.require_law(model, "the bootstrap")
        if not core.has_likelihood(model):
            raise InputError(
                f"{model.name} has no bootstrap, which would refit every asset for each replicate; "
                "for intervals around the risk of a few assets, bootstrap dcc or a copula"
            )
        if self.design == "fixed" and not core.scores_each_date(model):
            raise InputError(f"{model.name} has no fixed design; use design='recursive'")
        return self.design or DESIGNS[not core.scores_each_date(model)]


class Bootstrapper:
    """Draws replicates of each window from its estimates, and refits them."""

    def __init__(self, plan: Plan, model: Model, workload: Workload) -> None:
        size = plan.replicates * int(np.prod(workload.shape))
        check_count("replicates times the window's size", size, most=_MOST_VALUES)
        self._plan, self._workload, self._design = plan, workload, plan.design_for(model)
        self.space = ParameterSpace(model)
        objective = (FixedDesign if self._design == "fixed" else Likelihood)(self.space)
        capacity = workload.rows * plan.replicates
        self._solver = GivenJobs(
            objective, workload.devices, workload.lanes(model), capacity, plan.optimizer
        )

    def resample(
        self, centres: Model, windows: Window, active: np.ndarray, positions: np.ndarray
    ) -> Bootstrapped:
        devices, count = self._workload.devices, self._plan.replicates
        names = self.names(positions)
        plan = (self.space, count, self._design, self._plan.interval)
        data, starts = devices.split(_replicates, plan, centres, windows, names)
        points = refitted(self._solver, data, starts, np.repeat(active, count))
        return devices.split(_bootstrapped, plan, centres, names, points, data)

    def names(self, positions: np.ndarray) -> np.ndarray:
        """What each window's random numbers depend on."""
        pairs = np.broadcast_arrays(self._workload.seed, positions)
        return np.stack(pairs, axis=1).astype(np.uint32)


class WithReplicates(StepByStep[PyTree]):
    """`base`'s estimates, each with its bootstrap replicates."""

    def __init__(self, base: Estimator, resampler: Bootstrapper) -> None:
        self.space, self._base, self._resampler = base.space, base, resampler

    def blank_state(self, chains: int) -> PyTree:
        return self._base.blank_state(chains)

    def _step(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, state: PyTree | None
    ) -> tuple[Estimates, PyTree]:
        refits = self._base.refit(Batch.of(windows, active, positions), state)
        models = self._resampler.resample(refits.first.models, windows, active, positions)
        return refits.first._replace(models=models), refits.after


def refitted(solver: GivenJobs, data: PyTree, starts: Array, live: np.ndarray) -> np.ndarray:
    """The maximum for each live row of `data`, from its start."""
    points, jobs = np.array(starts), np.flatnonzero(live).astype(np.int32)
    if len(jobs) and points.shape[1]:
        memory = np.zeros((len(jobs), *solver.memory_shape), points.dtype)
        # The estimates' own noise is thousands of times this tolerance.
        loose = np.full(len(jobs), max(tolerance(), 1e-4), points.dtype)
        budget = np.full(len(jobs), _BUDGET, np.int32)
        points[jobs] = solver(data, Jobs(jobs, points[jobs], memory, budget, loose)).point
    return points


def _replicates(plan: tuple, centres: Model, windows: Window, names: Array) -> tuple[PyTree, Array]:
    """Each window's replicates and their start, the window's own estimates, in one flat batch."""
    space, count, design, _ = plan

    def of_window(centre: Model, window: Window, name: Array) -> tuple[PyTree, Array]:
        def one(key: Array) -> tuple[PyTree, Array]:
            data = replicate(centre, window, key, design)
            return data, space.encode(centre, data if isinstance(data, Window) else window)

        return jax.vmap(one)(replicate_keys(name, count))

    return merged(eqx.filter_vmap(of_window)(centres, windows, names))


def _bootstrapped(
    plan: tuple, centres: Model, names: Array, points: Array, data: PyTree
) -> Bootstrapped:
    space, count, design, coverage = plan

    def member(point: Array, data: PyTree) -> Model:
        window = data if isinstance(data, Window) else data.window
        return core.ordered(space.decode(point, window), window)

    members = eqx.filter_vmap(member)(points, data)
    return Bootstrapped(centres, Ensemble(grouped(members, count), count, coverage), names, design)
