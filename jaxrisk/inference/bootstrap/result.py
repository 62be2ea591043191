"""A fit with bootstrap replicates."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxrisk.inference.bootstrap.portfolios import TwoStepBootstrapper
from jaxrisk.inference.bootstrap.refits import Bootstrapper, Plan
from jaxrisk.inference.bootstrap.resampling import Bootstrapped
from jaxrisk.inference.estimator import Estimates, Workload
from jaxrisk.inference.factors.result import FactorFit
from jaxrisk.inference.mle.families import fit_class
from jaxrisk.inference.portfolios.two_step_result import TwoStepFit
from jaxrisk.inference.results.fit import Fit, built_fit
from jaxrisk.inference.results.writing import columns_of
from jaxrisk.models import Model, core
from jaxrisk.models.core.ensemble import Ensemble
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import take, to_host
from jaxrisk.runtime.compilation import compiled


@compiled
def _flattened(space: ParameterSpace, replicates: Ensemble) -> Array:
    return replicates.each(lambda member: jnp.asarray(space.flatten(member)))


@compiled
def _later(replicates: Ensemble) -> dict[str, Array]:
    return replicates.each(core.later_parameters)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BootstrapFit(Fit):
    """A fit whose forecasts and return levels come with intervals.

    Attributes:
        replicates: The estimates, with a row for each replicate.

    Example:
        >>> fit = jaxrisk.fit("normal", jaxrisk.load("sp500")[-500:]).bootstrap(50)
        >>> list(fit.intervals())
        ['estimate', 'std_error', 'low', 'high']
    """

    replicates: pd.DataFrame
    design: str
    interval: float

    def covariance(self, kind: str = "bootstrap") -> pd.DataFrame:
        """The replicates' covariance; or "hessian" or "sandwich", as for any fit."""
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

    def _stored(self) -> dict[str, Any]:
        settings = {"design": self.design, "interval": self.interval}
        if self.replicates.columns.empty:  # a model without parameters; no column tells the count
            settings["count"] = len(self.replicates)
        return super()._stored() | {
            "bootstrap": settings | {"replicates": columns_of(self.replicates)}
        }

    def record(self) -> dict[str, Any]:
        return super().record() | {"intervals": self.intervals().to_dict("index")}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TwoStepBootstrapFit(BootstrapFit, TwoStepFit):
    """A fit of a copula or of DCC, with intervals."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FactorBootstrapFit(BootstrapFit, FactorFit):
    """A fit of a factor model, with intervals."""


_WITH_INTERVALS = {TwoStepFit: TwoStepBootstrapFit, FactorFit: FactorBootstrapFit}


def bootstrapper(model: Model, plan: Plan, workload: Workload) -> Bootstrapper:
    return (TwoStepBootstrapper if core.takes_gaps(model) else Bootstrapper)(plan, model, workload)


def bootstrapped(
    fit: Fit, replicates: int, design: str | None, interval: float, optimizer: Any = None
) -> BootstrapFit:
    """The fit, with replicates added."""
    plan, stage = Plan(replicates, design, interval, optimizer), core.first_stage(fit.template)
    resampler = bootstrapper(stage, plan, fit.sample.workload())
    centre = take(to_host(fit.estimated_stage), None)
    models = resampler.resample(centre, fit.sample.batch(), np.ones(1, bool), np.zeros(1, int))
    values = _flattened(resampler.space, take(models, 0).replicates)
    return with_replicates(fit, np.asarray(values), plan.design_for(stage), interval)


def with_replicates(fit: Fit, values: np.ndarray, design: str, interval: float) -> BootstrapFit:
    """Build a bootstrap fit from `values`, each replicate's row of first-stage parameters."""
    sample, space = fit.sample, ParameterSpace(core.first_stage(fit.template))
    members = Ensemble(space.unflatten(values), len(values), interval)
    models = Bootstrapped(
        fit.estimated_stage, members, np.array([sample.seed, 0], np.uint32), design
    )
    estimates = Estimates(
        models, fit.params[space.names].to_numpy(), fit.loglik, 0, fit.evaluations
    )
    plain = built_fit(Fit, fit.template, sample, fit.method, estimates)
    plain = dataclasses.replace(plain, status=fit.status, _resampler=bootstrapped)
    later = to_host(_later(plain.model.replicates))  # type: ignore[attr-defined]
    table = pd.DataFrame(values, columns=space.names).assign(**later).rename_axis("replicate")
    kind = _WITH_INTERVALS.get(fit_class(fit.template), BootstrapFit)
    return kind(**vars(plain), replicates=table, design=design, interval=interval)
