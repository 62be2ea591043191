"""The bootstrap, as a method."""

import dataclasses
from typing import ClassVar

from jaxrisk.errors import InputError
from jaxrisk.inference.bootstrap.refits import Plan, WithReplicates, bootstrapper
from jaxrisk.inference.bootstrap.result import bootstrapped
from jaxrisk.inference.estimators.base import Estimator, Workload
from jaxrisk.inference.methods.base import Method
from jaxrisk.inference.methods.mle import MLE
from jaxrisk.inference.results.fit import Fit
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.devices import Devices


@dataclasses.dataclass(frozen=True)
class Bootstrap(Method):
    """`bootstrap=N`: maximum likelihood, with intervals from refitted replicates.

    Args:
        base: `MLE` or `EM`, for the estimates themselves.
        replicates: How many.
        design: "fixed" (Beutner, Heinemann and Smeekes, 2024) redraws only the responses, while the
            original returns drive the filter. "recursive" generates whole new series. None is
            "fixed" wherever the model allows it.
        interval: The coverage of the intervals.

    Example:
        >>> jaxrisk.Bootstrap(replicates=200, design="recursive").describe()
        {'name': 'bootstrap', 'replicates': 200, 'design': 'recursive'}
    """

    name: ClassVar[str] = "bootstrap"

    base: MLE = MLE()
    replicates: int = 1000
    design: str | None = None
    interval: float = 0.9

    def __post_init__(self) -> None:
        if not (isinstance(self.base, MLE) and self.base.bootstraps):
            name = self.base.name if isinstance(self.base, Method) else self.base
            raise InputError(f"the bootstrap refits by MLE, so it does not go with {name!r}")
        _ = self._plan

    @property
    def _plan(self) -> Plan:
        return Plan(self.replicates, self.design, self.interval, self.base.optimizer)

    def rows(self, model: Model) -> int:
        return max(2048 // self.replicates, 1)

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        if ParameterSpace(model).size == 0:
            return self.base.estimator(model, workload)  # bands of no width would mislead
        resampler = bootstrapper(model, self._plan, workload)
        return WithReplicates(self.base.estimator(model, workload), resampler)

    def fit(self, model: Model, sample: Sample, devices: Devices) -> Fit:
        self._plan.design_for(core.first_stage(model))  # a refusal comes before the wait
        fit = self.base.fit(model, sample, devices)
        return bootstrapped(fit, self.replicates, self.design, self.interval, self.base.optimizer)
