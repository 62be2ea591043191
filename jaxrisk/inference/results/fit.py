"""A model fitted to one sample."""

import dataclasses
import functools
import math
import operator
import os
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk.data.display import html_tables
from jaxrisk.data.series.checks import label
from jaxrisk.data.series.frequency import periods_per_year
from jaxrisk.data.series.inputs import VARIANCES
from jaxrisk.errors import InputError, check_choice
from jaxrisk.inference.estimators.base import Estimates
from jaxrisk.inference.results import covariance, paths, writing
from jaxrisk.inference.results.applying import sample_like
from jaxrisk.inference.results.sample import Sample
from jaxrisk.inference.results.summary import Summary, regime_table
from jaxrisk.models import Model, core
from jaxrisk.models.core import State
from jaxrisk.parameters.inputs import variance_inputs
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.risk import outlook
from jaxrisk.risk.measures import offered, return_levels
from jaxrisk.risk.request import Request, check_simulation
from jaxrisk.risk.table import forecast_table
from jaxrisk.risk.weights import weight_vector
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.runtime.precision import in_float64
from jaxrisk.status import MEANINGS, Status
from jaxrisk.window import Window

# From a fit, and `bootstrap`'s arguments, to the fit with its replicates.
Resampler = Callable[["Fit", int, str | None, float], "Fit"]


_return_levels, _sample_paths = compiled(return_levels), compiled(core.sample_paths)


@compiled
def _expected_inputs(window: Window, days: int) -> outlook.Future:
    return outlook.expected(outlook.outlooks(window), days)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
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

    model: Model
    params: pd.Series
    loglik: float
    status: str
    method: str
    evaluations: int
    sample: Sample
    template: Model
    state: State
    _resampler: Resampler | None
    # For the result of `apply`, the fit that made the estimates.
    _source: "Fit | None" = dataclasses.field(default=None, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone. What was cached may hold functions, and can be computed again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _repr_html_(self) -> str:
        """Without standard errors, which `summary` adds at the cost of a compilation."""
        return html_tables(
            self.model.name, Fit._facts(self), {"Parameters": self.params.to_frame()}
        )

    def __repr__(self) -> str:
        return (
            f"<Fit {self.model.name}: loglik {self.loglik:.3f}, n_obs {self.n_obs}, {self.status}>"
        )

    @property
    def returns(self) -> Any:
        return self.sample.returns

    @property
    def inputs(self) -> pd.DataFrame | None:
        """The inputs that the model read, with a row for each return."""
        return self.sample.inputs

    @property
    def n_obs(self) -> int:
        return len(self.returns)

    @property
    def _estimation_window(self) -> Window:
        return (self._source or self).sample.window

    @functools.cached_property
    def _padded(self) -> Window:
        return self.sample.padded_for(self.template)

    def _without_padding(self, paths: PyTree) -> PyTree:
        padding = len(self._padded.values) - self.n_obs
        return jax.tree.map(lambda path: path[: len(path) - padding], to_host(paths))

    @functools.cached_property
    def _space(self) -> ParameterSpace:
        return ParameterSpace(core.first_stage(self.template))

    @property
    def estimated_stage(self) -> Model:
        """The part that has the likelihood, at the values in `params`."""
        return self._space.unflatten(self.params[self._space.names].to_numpy())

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
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.n_obs) * self.n_params - 2 * self.loglik

    def criteria(self) -> dict[str, float]:
        """What `select` shows of the fit."""
        return {name: getattr(self, name) for name in ("n_params", "loglik", "aic", "bic")}

    @functools.cached_property
    @in_float64
    def loss(self) -> pd.Series:
        """The mean loss in the sample at each level, of a model that is fitted by one."""
        if (levels := core.forecast_levels(self.model)) is None:
            raise InputError(f"{self.model.name} is fitted by its likelihood; see `loglik`")
        values = to_host(paths.mean_losses(self.model, self._padded))
        return pd.Series(values, pd.Index(levels, name="level"), name="loss")

    # Uncertainty of the estimates.

    @functools.cached_property
    @in_float64
    def _covariances(self) -> dict[str, np.ndarray]:
        core.require_law(self.model, "a standard error")
        if self.method == "pooled":  # one series' curvature says nothing about a panel's estimate
            return dict.fromkeys(covariance.KINDS, np.full((len(self._space.names),) * 2, np.nan))
        return covariance.covariances(
            self._space, self.estimated_stage, (self._source or self)._padded
        )

    def covariance(self, kind: str = "sandwich") -> pd.DataFrame:
        """By the inverse "hessian", or by the "sandwich", which allows for a wrong law.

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
    ) -> "Fit":
        """This fit with bootstrap intervals for its parameters, forecasts and return levels.

        `design` is "fixed" (the default, where the model allows it) or "recursive".
        """
        if self._resampler is None:
            raise InputError(f"the bootstrap refits by MLE, so it does not go with {self.method!r}")
        resampled = self._resampler(self._source or self, replicates, design, interval)
        return resampled if self._source is None else resampled._on(self.sample)

    # Other data.

    def apply(self, returns: Any, *, inputs: Any = None) -> Self:
        """The same parameters on other or longer data. Nothing is estimated, not even a tail.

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

    # Paths through the sample. Dates that only seed the filter have NaN.

    def _dated(self, values: PyTree, name: str, columns: Sequence[str] | None = None) -> Any:
        values = np.asarray(values)
        index = self.returns.index[self.n_obs - len(values) :]
        if values.ndim == 1:
            return pd.Series(values, index, name=name).reindex(self.returns.index)
        frame = pd.DataFrame(values, index, self.returns.columns if columns is None else columns)
        return frame.reindex(self.returns.index)

    @functools.cached_property
    @in_float64
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        core.require_law(self.model, "a mean or a volatility")
        return self._without_padding(paths.moments(self.model, self._padded))

    @functools.cached_property
    @in_float64
    def _regime_paths(self) -> tuple[np.ndarray, ...]:
        return to_host(paths.regimes(self.estimated_stage, self.sample.window))

    def _by_regime(self, values: np.ndarray) -> pd.DataFrame:
        return self._dated(values, "", [f"regime_{k + 1}" for k in range(values.shape[1])])

    @property
    def conditional_mean(self) -> Any:
        return self._dated(self._moments[0], "mean")

    @property
    def volatility(self) -> Any:
        """Each return's standard deviation, given those before it."""
        return self._dated(self._moments[1], "volatility")

    @property
    def residuals(self) -> Any:
        return self.returns - self.conditional_mean

    @property
    def std_residuals(self) -> Any:
        return self.residuals / self.volatility

    @functools.cached_property
    @in_float64
    def pit(self) -> Any:
        """Each return's predictive CDF: independent and uniform if the model is right."""
        core.require_law(self.model, "the PIT")
        return self._dated(self._without_padding(paths.transforms(self.model, self._padded)), "pit")

    def residual_tests(self, lags: int = 10) -> pd.DataFrame:
        """Tests of what the model leaves in its standardised residuals. A small `p` rejects it.

        They are Ljung-Box of the levels and of the squares, ARCH-LM, Engle and Ng's sign and size
        biases, and Kolmogorov-Smirnov of the PIT. Each asset of a portfolio gets all but the last.

        Args:
            lags: Of the Ljung-Box and ARCH-LM tests.
        """
        from jaxrisk.inference.results.residuals import residual_tests  # loads SciPy

        residuals, volatility = self.residuals.to_numpy(), self.volatility.to_numpy()
        if residuals.ndim == 1:
            return residual_tests(residuals, volatility, self.pit.to_numpy(), lags)
        by_asset = zip(self.returns.columns, residuals.T, volatility.T, strict=True)
        tables = {name: residual_tests(e, s, None, lags) for name, e, s in by_asset}
        return pd.concat(tables, names=["asset"])

    @property
    def filtered_probabilities(self) -> pd.DataFrame:
        """Of each regime, given the returns up to and including the date."""
        return self._by_regime(self._regime_paths[0])

    @property
    def smoothed_probabilities(self) -> pd.DataFrame:
        """Of each regime, given all the returns."""
        return self._by_regime(self._regime_paths[1])

    @property
    def regime_path(self) -> pd.Series:
        """The most probable sequence of regimes (Viterbi), numbered from 1."""
        return self._dated(self._regime_paths[2] + 1, "regime").astype("Int64")

    @functools.cached_property
    @in_float64
    def regimes(self) -> pd.DataFrame:
        """Each regime's long-run probability, expected duration, persistence and volatility."""
        return regime_table(self.estimated_stage)

    # The future.

    def _key(self, seed: int | None) -> PRNGKeyArray:
        """`jax.random.key`, without its compilation."""
        words = divmod(operator.index(self.sample.seed if seed is None else seed) % 2**64, 2**32)
        return jax.random.wrap_key_data(np.array(words, np.uint32), impl="threefry2x32")  # type: ignore[arg-type]

    @in_float64
    def forecast(
        self,
        levels: Sequence[float] | float = (0.01, 0.05),
        horizons: Sequence[int] | int = (1,),
        side: str = "long",
        *,
        weights: Any = None,
        paths: int = 100_000,
        seed: int | None = None,
        scenario: Any = None,
    ) -> pd.DataFrame:
        """VaR and ES of the return over the next days, with a row for each horizon and level.

        Both are returns, so they are negative for a long position. After them come the `origin`,
        the `date` on which the horizon ends, the `mean` and `volatility` of the same return over
        the whole horizon, and a `status`, which is "ok" only if the fit is and the forecast is
        plausible beside the sample.

        Args:
            levels: Tail probabilities.
            horizons: In days. One day is exact; a longer horizon is simulated.
            side: "long" takes the left tail, and "short" the right.
            weights: For a portfolio model, by column name; equal ones by default.
            paths, seed: The number of simulated paths, and what fixes them.
            scenario: The inputs at the close of each day to come, by name: a number or a list,
                whose last value lasts. Inputs that are left out decay towards their means.
        """
        request = Request.checked(levels, horizons, side, paths)
        vector = weight_vector(weights, self.returns)
        if not core.has_law(self.template):
            self._check_offered(request)
        x = self._future_inputs(request.horizons[-1], scenario)
        key, status = self._key(seed), Status[self.status.upper()]
        return forecast_table(self.model, self.state, vector, request, key, x, self.returns, status)

    @in_float64
    def news_impact(self, shocks: Sequence[float] | None = None) -> pd.Series:
        """The volatility on the day after tomorrow, against tomorrow's return less its mean.

        This is the news-impact curve of Engle and Ng (1993), at the current state of the filter.

        Args:
            shocks: In the units of the returns; by default, up to five standard deviations of the
                sample to either side.
        """
        core.require_law(self.model, "a news-impact curve")
        if core.has_assets(self.template):
            raise InputError("a news-impact curve is for a model of one series")
        if shocks is None:
            shocks = np.linspace(-5, 5, 101) * self.returns.std()
        values = pd.to_numeric(np.ravel(shocks), errors="coerce").astype(float)
        if not (len(values) and np.isfinite(values).all()):
            raise InputError(f"shocks must be finite numbers; got {shocks!r:.60}")
        spread = paths.news_impact(self.model, self.state, values, self._future_inputs(1, None))
        return pd.Series(np.asarray(spread), pd.Index(values, name="shock"), name="volatility")

    def _check_offered(self, request: Request) -> None:
        if request.upper:
            raise InputError(
                f"{self.model.name} was fitted to the left tail; for a short position, fit it to "
                "the negated returns"
            )
        if not offered(self.model, request).any():
            raise InputError(
                f"{self.model.name} is fitted by a loss, so it forecasts one day ahead and only at "
                f"its own levels, {core.forecast_levels(self.model)}"
            )

    def _future_inputs(self, days: int, scenario: Any) -> outlook.Future:
        future = {} if self.inputs is None else _expected_inputs(self._padded, days)
        if scenario is None:
            return future
        core.require_given_inputs(self.template, "a scenario")
        return outlook.with_scenario(
            future, scenario, {*VARIANCES, *variance_inputs(self.template)}
        )

    @in_float64
    def return_levels(
        self, years: Sequence[float] | float = (3, 5, 10), days_per_year: float | None = None
    ) -> pd.DataFrame:
        """The one-day loss, as a positive number, that is exceeded once in each number of years.

        It supposes that tomorrow's law lasts. Posterior draws or a bootstrap add low and high.
        `days_per_year` is the number of returns in a year. By default the dates tell: 252 for
        trading days or no dates, 52 for weeks, 12 for months.
        """
        if days_per_year is None:
            days_per_year = periods_per_year(self.returns.index)
        core.require_law(self.model, "a return level")
        periods = np.atleast_1d(np.asarray(years, float))
        if not (np.isfinite(periods) & (periods * days_per_year >= 2)).all():
            raise InputError(f"years must each span at least two days; got {years!r}")
        if core.has_assets(self.template):
            raise InputError("return levels are for a model of one series")
        found = to_host(_return_levels(self.model, self.state, periods * days_per_year))
        return pd.DataFrame(
            {"years": periods} | dict(zip(("level", "low", "high"), found, strict=False))
        )

    @in_float64
    def simulate(
        self, steps: int, paths: int = 1, *, seed: int | None = None, scenario: Any = None
    ) -> pd.DataFrame:
        """Returns that go on from the sample: a row for each day, a column for each path.

        `scenario` is as for `forecast`.
        """
        core.require_law(self.model, "a simulation")
        check_simulation(steps, paths)
        x = self._future_inputs(int(steps), scenario)
        values = np.asarray(
            _sample_paths(self.model, self.state, self._key(seed), int(steps), int(paths), x)
        )
        columns = pd.RangeIndex(paths, name="path")
        if values.ndim == 3:
            columns = pd.MultiIndex.from_product([columns, self.returns.columns])
        return pd.DataFrame(
            values.reshape(steps, -1), pd.RangeIndex(1, steps + 1, name="day"), columns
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
            facts["inputs"] = ", ".join(self.inputs)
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
        return writing.model_and_data(self.template, self.sample) | results


@functools.singledispatch
def fit_class(model: Model) -> type[Fit]:
    """The class of this model's fits. A family with results of its own registers a subclass."""
    return Fit


@compiled
def _complete(model: Model, first_stage: Model, window: Window) -> tuple[Model, State, Array]:
    fitted = core.completing(first_stage, model, window)
    return fitted, *core.absorb(fitted, window)


def built_fit(
    model: Model, sample: Sample, method: str, estimates: Estimates, resampler: Resampler | None
) -> Fit:
    """The fit of `model` whose first stage has these estimates."""
    fitted, state, status = to_host(_complete(model, estimates.models, sample.padded_for(model)))
    names = ParameterSpace(core.first_stage(model)).names
    values = dict(zip(names, estimates.parameters, strict=True)) | core.later_parameters(fitted)
    return fit_class(model)(
        model=fitted.named(model.name),
        params=pd.Series(values, dtype=float, name="estimate"),
        loglik=float(estimates.loglik),
        status=Status(max(int(estimates.status), int(status))).name.lower(),
        method=method,
        evaluations=int(estimates.evaluations),
        sample=sample,
        template=model,
        state=state,
        _resampler=resampler,
    )
