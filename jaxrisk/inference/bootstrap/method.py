"""The bootstrap, as a method."""

import dataclasses
from typing import Any, ClassVar

from jaxrisk.errors import InputError
from jaxrisk.inference.bootstrap.refits import Plan, WithReplicates
from jaxrisk.inference.estimator import Estimator, Workload
from jaxrisk.inference.method import Method, lanes_for
from jaxrisk.inference.mle.method import MLE
from jaxrisk.inference.results.fit import Fit
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.devices import Devices

# With fewer replicates in a batch, lanes would often wait for the slowest one.
_LEAST_JOBS = 2048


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
        return max(max(lanes_for(model), _LEAST_JOBS) // self.replicates, 1)

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        if ParameterSpace(model).size == 0:
            return self.base.estimator(model, workload)  # bands of no width would mislead
        from jaxrisk.inference.bootstrap.result import bootstrapper

        resampler = bootstrapper(model, self._plan, workload)
        return WithReplicates(self.base.estimator(model, workload), resampler)

    def fit(self, model: Model, sample: Sample, devices: Devices) -> Fit:
        self._plan.design_for(core.first_stage(model))  # a refusal comes before the wait
        fit = self.base.fit(model, sample, devices)
        return _bootstrapped(fit, self.replicates, self.design, self.interval, self.base.optimizer)


def _bootstrapped(
    fit: Fit, replicates: int, design: str | None, interval: float, optimizer: Any = None
) -> Fit:
    # Imported late, because its results include those of every portfolio family.
    from jaxrisk.inference.bootstrap.result import bootstrapped

    return bootstrapped(fit, replicates, design, interval, optimizer)


def resamplable(fit: Fit) -> Fit:
    """The fit, with `bootstrap` made available if it came from maximum likelihood."""
    return (
        dataclasses.replace(fit, _resampler=_bootstrapped) if fit.method in ("mle", "em") else fit
    )
