"""Maximum likelihood from many starts."""

import dataclasses
import math
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from jaxrisk.errors import check_count
from jaxrisk.inference import multistart
from jaxrisk.inference.estimator import Carry, Estimates, Estimator, Method, Workload
from jaxrisk.inference.families import ByFamily
from jaxrisk.inference.prefiltered import OnResiduals
from jaxrisk.inference.result import Fit, Sample
from jaxrisk.inference.solver import Likelihood, Solver
from jaxrisk.inference.starts import StartPool
from jaxrisk.models import Model, Search
from jaxrisk.models.prefiltered import Prefiltered
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime import Devices, take, to_host
from jaxrisk.status import Status
from jaxrisk.window import Window

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class MLE(Method):
    """Maximum likelihood.

    Args:
        starts: Starts for a window that has no predecessor; by default, what the model asks for.
        optimizer: Any optax optimiser, for models with many parameters. The default is dense BFGS
            up to 150 parameters, and `optax.lbfgs` beyond.
        max_evaluations: The most gradients that one run of the optimiser may take.
    """

    name: ClassVar[str] = "mle"

    starts: int | None = None
    optimizer: "optax.GradientTransformation | None" = None
    max_evaluations: int = 1000

    def __post_init__(self) -> None:
        check_count("max_evaluations", self.max_evaluations)
        if self.starts is not None:
            check_count("starts", self.starts, most=100_000)

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        return maximum_likelihood(model, self, workload)

    def fit(self, model: Model, sample: Sample, devices: Devices) -> Fit:
        estimates = estimate_once(self, model.first_stage(), sample)
        return sample.result(model, self.name, estimates)

    def solver(self, objective: Likelihood, devices: Devices, lanes: int, capacity: int) -> Solver:
        return Solver(objective, devices, lanes, capacity, self.optimizer)

    def search(self, model: Model, workload: Workload) -> Search:
        search = model.search
        if workload.spacing is None:
            # Alone, a window has the lanes to itself and no neighbours to learn from.
            more = search.starts if search.lanes else max(5 * search.starts, 32)
            search = dataclasses.replace(search, starts=more)
        else:
            # The further a window moves between refits, the less its predecessor's maxima say.
            scouts = round(search.scouts * min(math.sqrt(workload.spacing), 8))
            search = dataclasses.replace(search, scouts=scouts)
        return dataclasses.replace(search, starts=self.starts or search.starts)


def tolerance() -> float:
    """The gain in log-likelihood that is not worth a step. In float32, rounding is about that."""
    return 1e-7 if jnp.result_type(float) == jnp.float64 else 5e-4


def estimate_once(method: Method, model: Model, sample: Sample) -> Estimates:
    """The estimates for a sample as a whole, on the host and with no batch axis."""
    workload = sample.workload()
    one = np.ones(1, bool)
    estimates, _ = method.estimator(model, workload).refit(
        sample.batch(), one, np.zeros(1, int), None
    )
    return take(to_host(estimates), 0)


@ByFamily
def maximum_likelihood(model: Model, method: MLE, workload: Workload) -> Estimator:
    """The estimator behind `method="mle"`. A family that is fitted in steps registers its own."""
    space = ParameterSpace(model)
    if space.size == 0:
        return NothingToEstimate(space, workload.devices)
    return Maximiser(
        Likelihood(space, parallel_time=method.in_parallel(model, workload)), method, workload
    )


@maximum_likelihood.register
def _on_residuals(model: Prefiltered, method: MLE, workload: Workload) -> Estimator:
    return OnResiduals(model, maximum_likelihood(model.model, method, workload), workload)


class Maximiser(Estimator):
    """Maximises any objective of the solver's kind."""

    def __init__(self, objective: Likelihood, method: MLE, workload: Workload) -> None:
        self.space, self._objective, self._devices = objective.space, objective, workload.devices
        model = self.space.template
        search = method.search(model, workload)
        per_window = max(search.carried + search.scouts, min(search.starts, 16))
        capacity = workload.rows * (per_window if workload.spacing else search.starts)
        solver = method.solver(objective, self._devices, workload.lanes(model), capacity)
        pool = StartPool(self.space, workload.seed, workload.shape[1:])
        self.search = multistart.MultiStart(
            solver, pool, search, tolerance(), method.max_evaluations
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
