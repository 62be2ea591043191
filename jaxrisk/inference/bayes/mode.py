"""The posterior mode."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from jaxrisk.errors import InputError
from jaxrisk.inference.estimator import Estimator, Workload
from jaxrisk.inference.method import Method
from jaxrisk.inference.mle.method import MLE
from jaxrisk.inference.search.effort import in_parallel
from jaxrisk.inference.search.maximiser import Maximiser
from jaxrisk.models import Model, core
from jaxrisk.parameters.space import ParameterSpace

if TYPE_CHECKING:
    from jaxrisk.inference.bayes.priors import Posterior


@dataclasses.dataclass(frozen=True)
class PriorSettings(Method):
    """The settings of the priors, which all Bayesian methods share.

    Args:
        priors: numpyro distributions by parameter name, in the data's units: "nu" for every regime,
            "nu_2" for one, "p" for the rows of the transition matrix.
        flat: Make the other priors flat within the constraints, in place of the defaults.
        stickiness: Days of staying in a regime that the default Dirichlet prior is worth.
    """

    priors: Mapping[str, Any] | None = None
    flat: bool = False
    stickiness: float = 50.0

    def posterior(self, model: Model, unbounded: bool, workload: Workload) -> "Posterior":
        # Imported late, because numpyro is slow to import and starts JAX's backend.
        from jaxrisk.inference.bayes.priors import Posterior

        core.require_law(model, f"method {self.name!r}")
        if core.takes_gaps(model):
            raise InputError(
                f"{model.name} is fitted in two steps, so it has no posterior; use method 'mle' or "
                "'em'" + ", and a bootstrap for intervals" * core.has_likelihood(model)
            )
        if not 0 <= self.stickiness < float("inf"):
            raise InputError(f"stickiness must be zero or more; got {self.stickiness!r}")
        if not isinstance(self.priors, Mapping | None):
            raise InputError(f"priors must be a dict of distributions by name; got {self.priors!r}")
        parallel = in_parallel(self.parallel_time, model, workload)
        return Posterior(model, self.priors, self.flat, self.stickiness, unbounded, parallel)


@dataclasses.dataclass(frozen=True)
class MAP(PriorSettings, MLE):
    """`"map"`: the posterior mode, which maximises the log-likelihood plus the log-priors.

    It costs what maximum likelihood does, and takes the settings of `MLE` too.

    Args:
        priors: numpyro distributions by parameter name, in the data's units.
        flat: Make the other priors flat within the constraints, in place of the defaults.
        stickiness: Days of staying in a regime that the default prior of transitions is worth.

    Example:
        >>> jaxrisk.MAP(stickiness=200).describe()
        {'name': 'map', 'stickiness': 200}
    """

    name: ClassVar[str] = "map"
    bootstraps: ClassVar[bool] = False

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        if ParameterSpace(model).size == 0:
            return super().estimator(model, workload)
        return Maximiser(self.posterior(model, False, workload), self.effort, workload)
