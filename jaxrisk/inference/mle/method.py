"""Maximum likelihood, directly or by way of EM."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

from jaxrisk.errors import check_count
from jaxrisk.inference.estimator import Batch, Estimator, Workload
from jaxrisk.inference.method import Method
from jaxrisk.inference.mle.families import fit_class, maximum_likelihood
from jaxrisk.inference.results.fit import Fit, built_fit
from jaxrisk.inference.results.sample import Sample
from jaxrisk.inference.search.effort import USUAL_EM_ITERATIONS, Effort
from jaxrisk.models import Model, core
from jaxrisk.runtime.batches import cast, take
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.precision import precision
from jaxrisk.runtime.remembering import remembered

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class MLE(Method):
    """`"mle"`: maximum likelihood from many starts; or least loss, for a model fitted by one.

    Args:
        starts: Starts for a window that has no predecessor; by default, what the model asks for.
        optimizer: Any optax optimiser, for models with many parameters. The default is dense BFGS
            up to 150 parameters, and limited-memory BFGS beyond.
        max_evaluations: The most gradients that one run of the optimiser may take.

    Example:
        >>> jaxrisk.MLE(starts=64).describe()
        {'name': 'mle', 'starts': 64}
    """

    name: ClassVar[str] = "mle"
    # Whether the bootstrap can refit by it.
    bootstraps: ClassVar[bool] = True

    starts: int | None = None
    optimizer: "optax.GradientTransformation | None" = None
    max_evaluations: int = 1000

    def __post_init__(self) -> None:
        check_count("max_evaluations", self.max_evaluations)
        if self.starts is not None:
            check_count("starts", self.starts, most=100_000)

    @property
    def effort(self) -> Effort:
        return Effort(self.starts, self.optimizer, self.max_evaluations, self.parallel_time)

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        return maximum_likelihood(model, self.effort, workload)

    def fit(self, model: Model, sample: Sample, devices: Devices) -> Fit:
        window = sample.padded_for(model)
        with precision(sample.dtype):
            estimator = _for_one_fit(self, model, sample.returns.shape, sample.seed)
            estimates = estimator.refit(Batch.alone(cast(window, sample.dtype)), None).first
        estimates = cast(estimates, "float64")
        return built_fit(fit_class(model), model, sample, self.name, take(estimates, 0))


@remembered
def _for_one_fit(method: MLE, model: Model, shape: tuple[int, ...], seed: int) -> Estimator:
    return method.estimator(core.first_stage(model), Workload(Devices(1), 1, shape, seed, None))


@dataclasses.dataclass(frozen=True)
class EM(MLE):
    """`"em"`: EM from each fresh start, then direct maximisation. With one regime it is `MLE`.

    A score-driven path depends on the filter, so an M-step need not raise the likelihood. One that
    does not is shortened, or else dropped.

    Args:
        iterations: Of EM, before the direct maximisation. The other settings are those of `MLE`.

    Example:
        >>> jaxrisk.EM(iterations=25).describe()
        {'name': 'em', 'iterations': 25}
    """

    name: ClassVar[str] = "em"

    iterations: int = USUAL_EM_ITERATIONS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("iterations", self.iterations, most=10_000)

    @property
    def effort(self) -> Effort:
        return dataclasses.replace(super().effort, em_iterations=self.iterations)
