"""The residual bootstrap, with all replicates refitted in one batch."""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxrisk.compilation import compiled
from jaxrisk.errors import InputError, check_choice, check_count
from jaxrisk.inference.estimator import (
    Carry,
    Estimates,
    Estimator,
    Method,
    Workload,
    check_interval,
)
from jaxrisk.inference.families import ByFamily
from jaxrisk.inference.mle import MLE, tolerance
from jaxrisk.inference.resampling import Bootstrapped, FixedDesign, replicate, replicate_keys
from jaxrisk.inference.result import Fit, Sample
from jaxrisk.inference.solver import Jobs, Likelihood, Solver
from jaxrisk.models import Model
from jaxrisk.models.ensemble import Ensemble
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime import Devices, grouped, merged, take, to_host
from jaxrisk.window import Window

DESIGNS = ("fixed", "recursive")
_MOST_VALUES = 200_000_000
_BUDGET = 300


@dataclasses.dataclass(frozen=True)
class Bootstrap(Method):
    """Maximum likelihood, and intervals from the percentiles of refitted replicates.

    Args:
        replicates: How many.
        design: "fixed" (Beutner, Heinemann and Smeekes, 2024) redraws only the responses, while the
            original returns drive the filter. "recursive" generates whole new series. None is
            "fixed" wherever the model allows it.
        interval: The coverage of the intervals.
    """

    name: ClassVar[str] = "bootstrap"

    base: MLE = MLE()
    replicates: int = 1000
    design: str | None = None
    interval: float = 0.9

    def __post_init__(self) -> None:
        if self.base.name not in ("mle", "em"):
            raise InputError(
                f"the bootstrap refits by MLE, so it does not go with {self.base.name!r}"
            )
        check_count("replicates", self.replicates, 20, 100_000)
        if self.design is not None:
            check_choice("design", self.design, DESIGNS)
        check_interval(self.interval)

    def design_for(self, model: Model) -> str:
        if self.design == "fixed" and not model.scores_each_date:
            raise InputError(f"{model.name} has no fixed design; use design='recursive'")
        return self.design or DESIGNS[not model.scores_each_date]

    def rows(self, model: Model) -> int:
        return max(2048 // self.replicates, 1)

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        if ParameterSpace(model).size == 0:
            return self.base.estimator(model, workload)  # bands of no width would mislead
        return bootstrapper(model, self, workload)

    def fit(self, model: Model, sample: Sample, devices: Devices) -> Fit:
        return self.around(self.base.fit(model, sample, devices))

    def around(self, fit: Fit) -> "BootstrapFit":
        """Add replicates to an existing fit."""
        sample, model = fit.sample, fit.template
        estimator = bootstrapper(model.first_stage(), self, sample.workload())
        centre = take(to_host(fit.estimated_stage), None)
        models = estimator.resample(centre, sample.batch(), np.ones(1, bool), np.zeros(1, int))
        values = _flattened(estimator.space, take(models, 0).replicates)
        return with_replicates(
            fit, np.asarray(values), self.design_for(model.first_stage()), self.interval
        )


@ByFamily
def bootstrapper(model: Model, method: Bootstrap, workload: Workload) -> "Bootstrapper":
    """A family that is fitted in steps registers its own."""
    return Bootstrapper(method, model, workload)


class Bootstrapper(Estimator):
    def __init__(self, method: Bootstrap, model: Model, workload: Workload) -> None:
        size = method.replicates * int(np.prod(workload.shape))
        check_count("replicates times the window's size", size, most=_MOST_VALUES)
        self._method, self._workload, self._design = method, workload, method.design_for(model)
        self._base: Estimator | None = None
        self.space = ParameterSpace(model)
        objective = (FixedDesign if self._design == "fixed" else Likelihood)(self.space)
        capacity = workload.rows * method.replicates
        self._solver = Solver(
            objective, workload.devices, workload.lanes(model), capacity, method.base.optimizer
        )

    def refit(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, carry: Carry | None
    ) -> tuple[Estimates, Carry]:
        self._base = self._base or self._method.base.estimator(self.space.template, self._workload)
        estimates, carry = self._base.refit(windows, active, positions, carry)
        return estimates._replace(
            models=self.resample(estimates.models, windows, active, positions)
        ), carry

    def resample(
        self, centres: Model, windows: Window, active: np.ndarray, positions: np.ndarray
    ) -> Bootstrapped:
        method, devices, count = self._method, self._workload.devices, self._method.replicates
        names = self.names(positions)
        plan = (self.space, count, self._design, method.interval)
        data, starts = devices.split(_replicates, plan, centres, windows, names)
        points = refitted(self._solver, data, starts, np.repeat(active, count))
        return devices.split(_bootstrapped, plan, centres, names, points, data)

    def names(self, positions: np.ndarray) -> np.ndarray:
        """What each window's random numbers depend on."""
        pairs = np.broadcast_arrays(self._workload.seed, positions)
        return np.stack(pairs, axis=1).astype(np.uint32)


def refitted(solver: Solver, data: PyTree, starts: Array, live: np.ndarray) -> np.ndarray:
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
        return space.decode(point, window).ordered(window)

    members = eqx.filter_vmap(member)(points, data)
    return Bootstrapped(centres, Ensemble(grouped(members, count), count, coverage), names, design)


@compiled
def _flattened(space: ParameterSpace, replicates: Ensemble) -> Array:
    return replicates.each(lambda member: jnp.asarray(space.flatten(member)))


@compiled
def _later(replicates: Ensemble) -> dict[str, Array]:
    return replicates.each(lambda member: member.later_parameters())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BootstrapFit(Fit):
    """A fit whose forecasts and return levels come with intervals.

    Attributes:
        replicates: The estimates, with a row for each replicate.
    """

    replicates: pd.DataFrame
    design: str
    interval: float

    def covariance(self, kind: str = "bootstrap") -> pd.DataFrame:
        """Of the replicates' estimates; or "hessian" or "sandwich", as for any fit."""
        return self.replicates.cov() if kind == "bootstrap" else super().covariance(kind)

    def intervals(self) -> pd.DataFrame:
        """Each parameter's estimate, bootstrap standard error and percentile interval."""
        low, high = (self.replicates.quantile((1 + side * self.interval) / 2) for side in (-1, 1))
        return pd.DataFrame(
            {"estimate": self.params, "std_error": self.replicates.std(), "low": low, "high": high}
        ).loc[self.params.index]

    def _parameter_table(self) -> pd.DataFrame:
        return self.intervals()

    def _facts(self) -> dict[str, str]:
        text = f"{len(self.replicates):,} replicates, {self.design} design, "
        text += f"{self.interval:.0%} intervals"
        return super()._facts() | {"bootstrap": text}

    def record(self) -> dict[str, Any]:
        return super().record() | {"intervals": self.intervals().to_dict("index")}


def with_replicates(fit: Fit, values: np.ndarray, design: str, interval: float) -> BootstrapFit:
    """`values` holds the first stage's parameters, with a row for each replicate."""
    sample, space = fit.sample, ParameterSpace(fit.template.first_stage())
    members = Ensemble(space.unflatten(values), len(values), interval)
    models = Bootstrapped(
        fit.estimated_stage, members, np.array([sample.seed, 0], np.uint32), design
    )
    estimates = Estimates(
        models, fit.params[space.names].to_numpy(), fit.loglik, 0, fit.evaluations
    )
    plain = dataclasses.replace(
        sample.result(fit.template, fit.method, estimates), status=fit.status
    )
    later = to_host(_later(plain.model.replicates))  # type: ignore[attr-defined]
    table = pd.DataFrame(values, columns=space.names).assign(**later).rename_axis("replicate")
    kind = BootstrapFit if type(plain) is Fit else _with_intervals(type(plain))  # type: ignore[arg-type]
    return kind(**vars(plain), replicates=table, design=design, interval=interval)


@functools.cache
def _with_intervals(kind: type[Fit]) -> type[BootstrapFit]:
    """A `BootstrapFit` that keeps the results of a family's own class."""
    return type(BootstrapFit.__name__, (BootstrapFit, kind), {})
