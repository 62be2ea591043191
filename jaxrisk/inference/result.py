"""A model fitted to one sample."""

import dataclasses
import functools
import math
import operator
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk.compilation import compiled
from jaxrisk.data.series import label
from jaxrisk.errors import InputError, check_choice
from jaxrisk.inference import covariance, paths
from jaxrisk.inference.estimator import Estimates, Workload
from jaxrisk.inference.families import ByFamily
from jaxrisk.inference.summary import Summary, regime_table
from jaxrisk.models import Model
from jaxrisk.models.protocol import State
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.risk.measures import return_levels
from jaxrisk.risk.request import Request, check_simulation
from jaxrisk.risk.table import forecast_table
from jaxrisk.risk.weights import weight_vector
from jaxrisk.runtime import Devices, in_float64, take, to_host
from jaxrisk.status import MEANINGS, Status
from jaxrisk.window import Window

if TYPE_CHECKING:
    from jaxrisk.inference.bootstrap import BootstrapFit


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Checked returns, and the conventions that they are fitted under."""

    returns: Any  # a Series, or a DataFrame for a portfolio model
    init: str
    seed: int

    @functools.cached_property
    def window(self) -> Window:
        values = self.returns.to_numpy()
        mean, variance = values.mean(0, keepdims=True)[0, ...], values.var(0, keepdims=True)[0, ...]
        return Window(values, None, mean, variance, self.init)

    def batch(self) -> Window:
        return take(self.window, None)

    def workload(self) -> Workload:
        return Workload(Devices(1), 1, self.returns.shape, self.seed, None)

    def result(self, model: Model, method: str, estimates: Estimates) -> "Fit":
        fitted, state, status = to_host(complete(model, estimates.models, self.window))
        space = ParameterSpace(model.first_stage())
        values = (
            dict(zip(space.names, estimates.parameters, strict=True)) | fitted.later_parameters()
        )
        return fit_class(model)(
            model=fitted.named(model.name),
            params=pd.Series(values, dtype=float, name="estimate"),
            loglik=float(estimates.loglik),
            status=Status(max(int(estimates.status), int(status))).name.lower(),
            method=method,
            evaluations=int(estimates.evaluations),
            sample=self,
            template=model,
            state=state,
        )


@ByFamily
def fit_class(model: Model) -> "type[Fit]":
    """The class of this model's fits. A family with results of its own registers a subclass."""
    return Fit


@compiled
def complete(model: Model, first_stage: Model, window: Window) -> tuple[Model, State, Array]:
    fitted = first_stage.completing(model, window)
    return fitted, *fitted.absorb(window)


_return_levels = compiled(return_levels)


@compiled
def _sample_paths(model: Model, state: State, key: PRNGKeyArray, steps: int, count: int) -> Array:
    return model.sample_paths(state, key, steps, count)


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

    def __repr__(self) -> str:
        return (
            f"<Fit {self.model.name}: loglik {self.loglik:.3f}, n_obs {self.n_obs}, {self.status}>"
        )

    @property
    def returns(self) -> Any:
        return self.sample.returns

    @property
    def n_obs(self) -> int:
        return len(self.returns)

    @functools.cached_property
    def _space(self) -> ParameterSpace:
        return ParameterSpace(self.template.first_stage())

    @property
    def estimated_stage(self) -> Model:
        """The part that has the likelihood, at the values in `params`."""
        return self._space.unflatten(self.params[self._space.names].to_numpy())

    @property
    def n_params(self) -> int:
        """The number of free parameters in the likelihood."""
        return self._space.size

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.n_obs) * self.n_params - 2 * self.loglik

    # Uncertainty of the estimates.

    @functools.cached_property
    @in_float64
    def _covariances(self) -> dict[str, np.ndarray]:
        return covariance.covariances(self._space, self.estimated_stage, self.sample.window)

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
    ) -> "BootstrapFit":
        """This fit with bootstrap intervals for its parameters, forecasts and return levels.

        `design` is "fixed" (the default, where the model allows it) or "recursive".
        """
        from jaxrisk.inference.bootstrap import Bootstrap
        from jaxrisk.inference.methods import as_method

        return Bootstrap(as_method(self.method, {}), replicates, design, interval).around(self)  # type: ignore[arg-type]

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
        return to_host(paths.moments(self.model, self.sample.window))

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
        return self._dated(paths.transforms(self.model, self.sample.window), "pit")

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
    ) -> pd.DataFrame:
        """VaR and ES of the return over the next days, with a row for each horizon and level.

        Both are returns, so negative for a long position; `side="short"` takes the right tail.
        One day is exact. A longer horizon is the sum of the daily returns on `paths` simulated
        paths. A portfolio model takes `weights` by column name, equal ones by default.
        """
        request = Request.checked(levels, horizons, side, paths)
        vector = weight_vector(weights, self.returns)
        return forecast_table(self.model, self.state, vector, request, self._key(seed))

    @in_float64
    def return_levels(
        self, years: Sequence[float] | float = (3, 5, 10), days_per_year: float = 252
    ) -> pd.DataFrame:
        """The one-day loss, as a positive number, that is exceeded once in each number of years.

        It supposes that tomorrow's law lasts. Posterior draws or a bootstrap add low and high.
        """
        periods = np.atleast_1d(np.asarray(years, float))
        if not (np.isfinite(periods) & (periods * days_per_year >= 2)).all():
            raise InputError(f"years must each span at least two days; got {years!r}")
        if self.template.multivariate:
            raise InputError("return levels are for a model of one series")
        found = to_host(_return_levels(self.model, self.state, periods * days_per_year))
        return pd.DataFrame(
            {"years": periods} | dict(zip(("level", "low", "high"), found, strict=False))
        )

    @in_float64
    def simulate(self, steps: int, paths: int = 1, *, seed: int | None = None) -> pd.DataFrame:
        """Returns that go on from the sample: a row for each day, a column for each path."""
        check_simulation(steps, paths)
        values = np.asarray(
            _sample_paths(self.model, self.state, self._key(seed), int(steps), int(paths))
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
        return {
            "returns": f"{self.n_obs:,}, from {label(index[0])} to {label(index[-1])}",
            "method": f"{self.method}, init {self.sample.init}",
            "status": status,
            "log-likelihood": f"{self.loglik:.4f}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f} ({self.n_params} free parameters)",
        }

    def _parameter_table(self) -> pd.DataFrame:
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
        return head | {"params": self.params.to_dict()}

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its data as JSON, for `jaxrisk.open_fit`."""
        from jaxrisk.inference.storage import save_fit

        save_fit(self, path)
