"""A model fitted to one sample."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxrisk.data.display import html_tables
from jaxrisk.data.series.checks import label
from jaxrisk.errors import InputError, check_choice
from jaxrisk.inference.estimator import Estimates
from jaxrisk.inference.results import covariance, paths, writing
from jaxrisk.inference.results.applying import sample_like
from jaxrisk.inference.results.sample import Sample
from jaxrisk.inference.results.sample_paths import SamplePaths
from jaxrisk.inference.results.stress import StressTests
from jaxrisk.inference.results.summary import Summary
from jaxrisk.models import Model, core
from jaxrisk.models.core import State
from jaxrisk.models.core.loss import AtAnyLevel
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.runtime.precision import in_float64
from jaxrisk.runtime.remembering import remembered
from jaxrisk.status import MEANINGS, Status
from jaxrisk.window import Window

# A function of a fit and `bootstrap`'s arguments that gives the fit with its replicates.
Resampler = Callable[["Fit", int, str | None, float], "Fit"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(SamplePaths, StressTests):
    """What `jaxrisk.fit` returns. Everything is in the units of the returns.

    Attributes:
        model: The model with its estimates, regimes numbered from calm to turbulent.
        params: The estimates by name.
        loglik: The log-likelihood, all constants included; NaN for a model with no density.
        status: "ok", or the name of what went wrong.
        evaluations: Of the likelihood, over all starts.
        state: The filter's state after the last return.

    Example:
        >>> fit = jaxrisk.fit("gjr-std", jaxrisk.load("sp500")[-1000:])
        >>> fit.status, list(fit.params.index)
        ('ok', ['mu', 'nu', 'omega', 'alpha', 'gamma', 'beta'])
    """

    _resampler: Resampler | None
    # For the result of `apply`, the fit that made the estimates.
    _source: "Fit | None" = dataclasses.field(default=None, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields alone. Cached values may hold functions, and can be recomputed."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _repr_html_(self) -> str:
        """Show the fit in a notebook, without standard errors, which need a compilation."""
        return html_tables(
            self.model.name, Fit._facts(self), {"Parameters": self.params.to_frame()}
        )

    def __repr__(self) -> str:
        return (
            f"<Fit {self.model.name}: loglik {self.loglik:.3f}, n_obs {self.n_obs}, {self.status}>"
        )

    @property
    def _estimation_window(self) -> Window:
        return (self._source or self).sample.window

    @property
    def n_params(self) -> int:
        """The number of free parameters in the likelihood."""
        return self._space.size

    @functools.cached_property
    @in_float64
    def loglik_returns(self) -> float:
        """The part of `loglik` that compares across models: without realgarch's measure."""
        if not core.scores_inputs(self.template):
            return self.loglik
        return float(paths.returns_loglik(self.estimated_stage, self.sample.window))

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return math.log(self.n_obs) * self.n_params - 2 * self.loglik

    def criteria(self) -> dict[str, float]:
        """What `select` shows of the fit."""
        return {name: getattr(self, name) for name in ("n_params", "loglik", "aic", "bic")}

    @functools.cached_property
    @in_float64
    def loss(self) -> pd.Series:
        """The mean loss in the sample at each level, of a model that is fitted by one."""
        if (levels := core.forecast_levels(self.model)) is None:
            raise InputError(f"{self.model.name} has no loss by level; see `loglik`")
        values = to_host(paths.mean_losses(self.model, self._padded))
        return pd.Series(values, pd.Index(levels, name="level"), name="loss")

    # Uncertainty of the estimates.

    @functools.cached_property
    @in_float64
    def _covariances(self) -> dict[str, np.ndarray]:
        core.require_law(self.model, "a standard error")
        if self.method == "pooled":  # one series' curvature says nothing about a panel's estimate
            return dict.fromkeys(covariance.KINDS, np.full((len(self._space.names),) * 2, np.nan))
        source = self._source or self
        lanes = source.sample.workload().lanes(self._space.template)
        found = covariance.Curvature.at(self._space, self.estimated_stage, source._padded, lanes)
        if found.flat:
            covariance.warn_of_flat()
        return found.covariances()

    def covariance(self, kind: str = "sandwich") -> pd.DataFrame:
        """The estimates' covariance, by "hessian" or by "sandwich", which allows a wrong law.

        NaN marks a parameter that is fixed, on a bound or not identified.
        """
        matrix = self._covariances[check_choice("kind", kind, covariance.KINDS)]
        return pd.DataFrame(matrix, self._space.names, self._space.names)

    def std_errors(self, kind: str | None = None) -> pd.Series:
        """The square roots of the diagonal of `covariance`."""
        matrix = self.covariance() if kind is None else self.covariance(kind)
        errors = pd.Series(np.sqrt(np.diag(matrix)), matrix.index, name="std_error")
        return errors.reindex(self.params.index)

    @in_float64
    def bootstrap(
        self, replicates: int = 1000, design: str | None = None, interval: float = 0.9
    ) -> Any:
        """This fit as a `BootstrapFit`, with intervals for its parameters and its forecasts.

        `design` is "fixed" (the default, where the model allows it) or "recursive".
        """
        if self._resampler is None:
            raise InputError(f"the bootstrap refits by MLE, so it does not go with {self.method!r}")
        resampled = self._resampler(self._source or self, replicates, design, interval)
        return resampled if self._source is None else resampled._on(self.sample)

    # Other data.

    def apply(self, returns: Any, *, inputs: Any = None) -> Self:
        """Apply the same parameters to other or longer data. Not even a tail is estimated.

        The filter starts afresh on the first of these returns, as it does in any fit.

        Args:
            returns: In the units of the fit. A portfolio model finds its columns by name.
            inputs: As for `jaxrisk.fit`, if the model reads any.

        Returns:
            A fit whose paths, log-likelihood and forecasts are those of `returns`. Its standard
            errors remain those of the estimation.
        """
        return self._on(sample_like(self.sample, self.template, returns, inputs))

    @in_float64
    def _on(self, sample: Sample) -> Self:
        source = self._source or self
        state, met, loglik = to_host(
            paths.absorbed(self.model, self.estimated_stage, sample.padded_for(self.template))
        )
        status = Status(max(Status[source.status.upper()], int(met)))
        if math.isfinite(source.loglik) and not math.isfinite(loglik):
            status = Status.FAILED
        return dataclasses.replace(
            self,
            sample=sample,
            state=state,
            loglik=math.nan if math.isnan(source.loglik) else float(loglik),
            status=status.name.lower(),
            _source=source,
        )

    # Reporting and keeping.

    def warning(self) -> str | None:
        """What is amiss, in words; None if nothing is."""
        if self.status == "ok":
            return None
        return f"{self.model.name} ended with status {self.status}: {MEANINGS[self.status]}"

    def _facts(self) -> dict[str, str]:
        index = self.returns.index
        status = self.status if self.status == "ok" else f"{self.status}: {MEANINGS[self.status]}"
        facts = {
            "returns": f"{self.n_obs:,}, from {label(index[0])} to {label(index[-1])}",
            "method": f"{self.method}, init {self.sample.init}",
            "status": status,
        }
        if self._source is not None:
            facts["estimated on"] = Fit._facts(self._source)["returns"]
        if self.inputs is not None:
            facts["inputs"] = ", ".join(self.inputs.columns.unique(0))
        if isinstance(self.model, AtAnyLevel):
            return facts
        if not core.has_law(self.model):
            losses = (f"{loss:.6g} at {level:g}" for level, loss in self.loss.items())
            return facts | {"mean loss": ", ".join(losses)}
        if core.scores_inputs(self.template):
            facts["of returns alone"] = (
                f"{self.loglik_returns:.4f}; compare only this log-likelihood with other models'"
            )
        return facts | {
            "log-likelihood": f"{self.loglik:.4f}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f} ({self.n_params} free parameters)",
        }

    def _parameter_table(self) -> pd.DataFrame:
        if not core.has_law(self.model):
            return self.params.to_frame()
        hessian, sandwich = (self.std_errors(kind) for kind in covariance.KINDS)
        columns = {
            "std_error": hessian,
            "robust_error": sandwich,
            "robust_t": self.params / sandwich,
        }
        return pd.DataFrame({"estimate": self.params, **columns})

    def summary(self) -> Summary:
        """The estimates with their uncertainty, and the regimes, as text to print."""
        return Summary.of(self.model.name, self._facts(), self._parameter_table(), self.regimes)

    def record(self) -> dict[str, Any]:
        """The main results as plain values, as `jaxrisk fit --json` prints them."""
        facts = ("n_obs", "loglik", "status", "method", "aic", "bic")
        head = {"model": self.model.name} | {name: getattr(self, name) for name in facts}
        if core.scores_inputs(self.template):
            head["loglik_returns"] = self.loglik_returns
        return head | {"params": self.params.to_dict()}

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its data as JSON, for `jaxrisk.open_fit`."""
        content = (self._source or self)._stored()
        if self._source is not None:
            content["applied_to"] = writing.model_and_data(self.template, self.sample)
        writing.write(content, path)

    def _stored(self) -> dict[str, Any]:
        results = {
            "method": self.method,
            "status": self.status,
            "loglik": writing.plain(self.loglik),
            "evaluations": self.evaluations,
            "params": {name: writing.plain(value) for name, value in self.params.items()},
        }
        if not math.isfinite(self.loglik):
            results["next_day"] = list(map(writing.plain, self._next_day().tolist()))
        return writing.model_and_data(self.template, self.sample) | results

    @in_float64
    def _next_day(self) -> np.ndarray:
        """What a model without a likelihood is recognised by, when its fit is opened again."""
        return np.asarray(paths.next_day(self.model, self.state))


@compiled
def complete(model: Model, first_stage: Model, window: Window) -> tuple[Model, State, Array]:
    """The whole model given its first stage, its state after the window, and its status."""
    fitted = core.completing(first_stage, model, window)
    return fitted, *core.absorb(fitted, window)


def built_fit(
    kind: type[Fit], model: Model, sample: Sample, method: str, estimates: Estimates
) -> Fit:
    """The fit of `model` whose first stage has these estimates."""
    fitted, state, status = to_host(complete(model, estimates.models, sample.padded_for(model)))
    values = dict(zip(_names(model), estimates.parameters, strict=True))
    values |= core.later_parameters(fitted)
    return kind(
        model=fitted.named(model.name),
        params=pd.Series(values, dtype=float, name="estimate"),
        loglik=float(estimates.loglik),
        status=Status(max(int(estimates.status), int(status))).name.lower(),
        method=method,
        evaluations=int(estimates.evaluations),
        sample=sample,
        template=model,
        state=state,
        _resampler=None,
    )


@remembered
def _names(model: Model) -> tuple[str, ...]:
    return tuple(ParameterSpace(core.first_stage(model)).names)
