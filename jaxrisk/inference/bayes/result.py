"""A fit that is a sample from the posterior."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Integer

from jaxrisk.inference.bayes import diagnostics
from jaxrisk.inference.bayes.advice import cause_and_remedy
from jaxrisk.inference.estimator import Estimates
from jaxrisk.inference.results import paths
from jaxrisk.inference.results.fit import Fit, built_fit
from jaxrisk.inference.results.sample import Sample
from jaxrisk.inference.results.writing import columns_of
from jaxrisk.models import Model, core
from jaxrisk.models.core.ensemble import Ensemble
from jaxrisk.models.core.filtering import pointwise_loglik
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import AnyArray, in_batches, to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.runtime.precision import in_float64
from jaxrisk.status import Status
from jaxrisk.window import Window

if TYPE_CHECKING:
    from jaxrisk.inference.bayes.priors import Posterior

RHAT_LIMIT = 1.05
LEAST_ESS = 400
# Forecasts mix at most this many draws, evenly thinned, which bounds their memory.
FORECAST_DRAWS = 2000
_REGIME_DRAWS = 256

_Judged = TypeVar("_Judged", bound="BayesianFit")


class Draws(NamedTuple):
    """A sampler's output, by chain and draw; or one draw of it."""

    position: Float[AnyArray, "... free"]
    acceptance: Float[AnyArray, "..."]
    diverging: Integer[AnyArray, "..."]
    evaluations: Integer[AnyArray, "..."]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BayesianFit(Fit):
    """A `Fit` by a sampler, whose forecasts mix over the posterior draws.

    `params` are posterior means, and `loglik` is the highest of any draw.

    Attributes:
        draws: Indexed by chain and draw, with a column for each parameter.
        sample_stats: For each draw: loglik, acceptance_rate, diverging and n_steps.
        interval: The probability of credible intervals.

    Example:
        >>> y = jaxrisk.load("sp500")[-500:]
        >>> fit = jaxrisk.fit("normal", y, jaxrisk.RAM(chains=8, draws=500))
        >>> fit.draws.shape
        (4000, 2)
    """

    draws: pd.DataFrame
    sample_stats: pd.DataFrame
    interval: float

    def _by_chain(self, frame: pd.DataFrame) -> np.ndarray:
        return frame.to_numpy().reshape(*frame.index.levshape, -1)

    @functools.cached_property
    def diagnostics(self) -> pd.DataFrame:
        """Each parameter's mean, SD, credible interval, Monte Carlo errors, RNE, R-hat and ESS."""
        return diagnostics.posterior_table(
            self._by_chain(self.draws), list(self.draws), self.interval
        )

    @property
    def rhat_max(self) -> float:
        """The largest R-hat of any parameter. It is near one if the chains agree."""
        return float(self.diagnostics["rhat"].max())

    @property
    def ess_min(self) -> float:
        """The smallest bulk or tail effective sample size."""
        return float(self.diagnostics[["ess_bulk", "ess_tail"]].min(axis=None))

    @property
    def converged(self) -> bool:
        return self.rhat_max < RHAT_LIMIT and self.ess_min >= LEAST_ESS

    @property
    def acceptance_rate(self) -> float:
        """The mean share of proposed moves that were accepted."""
        return float(self.sample_stats["acceptance_rate"].mean())

    @property
    def divergences(self) -> int:
        """The number of draws on which NUTS diverged."""
        return int(self.sample_stats["diverging"].sum())

    @property
    def dic(self) -> float:
        """The mean deviance plus half its variance, which does not depend on regimes' labels."""
        deviance = -2 * self.sample_stats["loglik"]
        return float(deviance.mean() + deviance.var() / 2)

    @functools.cached_property
    @in_float64
    def waic(self) -> float:
        """-2 (sum of log mean density - sum of the log-densities' variances), over the dates."""
        values = thinned(self.draws.to_numpy(), 2 * FORECAST_DRAWS)
        log_total, first, second = np.array(-np.inf), 0.0, 0.0
        for terms in in_batches(_pointwise, self._space, values, self._estimation_window):
            log_total = np.logaddexp(log_total, np.logaddexp.reduce(terms, axis=0))
            first, second = first + terms.sum(axis=0), second + (terms**2).sum(axis=0)
        variance = (second - first**2 / len(values)) / (len(values) - 1)
        return float(-2 * (log_total - np.log(len(values)) - variance).sum())

    def covariance(self, kind: str = "posterior") -> pd.DataFrame:
        """The posterior covariance, whatever the `kind`."""
        return self.draws.cov()

    @functools.cached_property
    @in_float64
    def _regime_paths(self) -> tuple[np.ndarray, ...]:
        """Return the regimes' probabilities, averaged over draws, and the posterior mean's path."""
        values, window = thinned(self.draws.to_numpy(), _REGIME_DRAWS), self.sample.window
        sums = [
            batch.sum(axis=0) for batch in in_batches(_probabilities, self._space, values, window)
        ]
        return (
            *(np.sum(sums, axis=0) / len(values)),
            to_host(paths.regimes(self.estimated_stage, window))[2],
        )

    @property
    def posterior(self) -> dict[str, np.ndarray]:
        """Each parameter's draws by chain and draw: the form that ArviZ's functions take."""
        by_chain = self._by_chain(self.draws)
        return {name: by_chain[..., i] for i, name in enumerate(self.draws)}

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics as an ArviZ object. It needs `arviz`."""
        import arviz

        shape = self.draws.index.levshape
        stats = {
            name: column.to_numpy().reshape(shape) for name, column in self.sample_stats.items()
        }
        groups: dict[str, Any] = {"posterior": self.posterior, "sample_stats": stats}
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def warning(self) -> str | None:
        if self.status != "chains_disagree":
            return super().warning()
        return f"{self.model.name}: {self._complaint()}"

    def _complaint(self) -> str:
        worst = self.diagnostics["rhat"].fillna(0).idxmax()
        disagree = not self.rhat_max < RHAT_LIMIT
        finding = (
            f"the chains disagree (R-hat {self.rhat_max:.2f} for {worst}, least ESS "
            f"{self.ess_min:.0f})"
            if disagree
            else f"the chains hold only {self.ess_min:.0f} effective draws of some parameter, "
            f"where {LEAST_ESS} are wanted"
        )
        advice = cause_and_remedy(self.posterior[str(worst)], self.sample_stats, disagree)
        return f"{finding}. {advice}"

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        chains, draws = self.draws.index.levshape
        del facts["AIC, BIC"]
        at = "the highest of any draw" if self._source is None else "at the posterior mean"
        facts["log-likelihood"] += f" ({at})"
        facts["status"] = self.warning() or "ok"
        return facts | {
            "DIC, WAIC": f"{self.dic:.2f}, {self.waic:.2f}",
            "draws": f"{chains} chains of {draws:,}; acceptance rate {self.acceptance_rate:.2f}, "
            f"{self.divergences} divergences",
            "low, high": f"the {self.interval:.0%} credible interval",
        }

    def _parameter_table(self) -> pd.DataFrame:
        return self.diagnostics.round({"rhat": 3, "rne": 3, "ess_bulk": 0, "ess_tail": 0})

    def criteria(self) -> dict[str, float]:
        return super().criteria() | {
            name: getattr(self, name) for name in ("dic", "waic", "rhat_max", "ess_min")
        }

    def _stored(self) -> dict[str, Any]:
        posterior = {
            "chains": self.draws.index.levshape[0],
            "interval": self.interval,
            "draws": columns_of(self.draws),
            "sample_stats": columns_of(self.sample_stats),
        }
        return super()._stored() | {"posterior": posterior}

    def record(self) -> dict[str, Any]:
        names = ("dic", "waic", "rhat_max", "ess_min", "acceptance_rate", "divergences")
        return super().record() | {name: getattr(self, name) for name in names}


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.arange(min(most, len(values))) * len(values) // min(most, len(values))]


@compiled
def _pointwise(
    space: ParameterSpace, values: Float[Array, "draw parameter"], window: Window
) -> Array:
    return jax.vmap(lambda row: pointwise_loglik(space.unflatten(row), window))(values)


@compiled
def _probabilities(
    space: ParameterSpace, values: Float[Array, "draw parameter"], window: Window
) -> Array:
    return jax.vmap(
        lambda row: jax.numpy.stack(core.regime_paths(space.unflatten(row), window)[:2])
    )(values)


@compiled
def _described(posterior: "Posterior", draws: Float[Array, "draw free"], window: Window) -> Array:
    values, loglik = jax.vmap(lambda z: posterior.describe(z, window))(draws)
    return jax.numpy.column_stack([values, loglik])


def posterior_fit(
    model: Model,
    posterior: "Posterior",
    sample: Sample,
    method: str,
    interval: float,
    draws: Draws,
    evaluations: int,
) -> BayesianFit:
    index = pd.MultiIndex.from_product(
        map(range, draws.position.shape[:2]), names=["chain", "draw"]
    )
    flat = draws.position.reshape(len(index), -1)
    described = np.concatenate(list(in_batches(_described, posterior, flat, sample.window)))
    stats = {
        "loglik": described[:, -1],
        "acceptance_rate": draws.acceptance.ravel(),
        "diverging": draws.diverging.ravel() > 0,
        "n_steps": draws.evaluations.ravel().astype(int),
    }
    table = pd.DataFrame(described[:, :-1], index, posterior.space.names)
    return from_draws(
        model, sample, method, table, pd.DataFrame(stats, index), interval, evaluations
    )


def from_draws(
    model: Model,
    sample: Sample,
    method: str,
    draws: pd.DataFrame,
    stats: pd.DataFrame,
    interval: float,
    evaluations: int,
) -> BayesianFit:
    values = thinned(draws.to_numpy(), FORECAST_DRAWS)
    members = ParameterSpace(core.first_stage(model)).unflatten(values)
    loglik = stats["loglik"].max()
    status = Status.OK if np.isfinite(loglik) else Status.FAILED
    estimates = Estimates(
        Ensemble(members, len(values), interval),
        draws.mean().to_numpy(),
        loglik,
        status,
        evaluations,
    )
    plain = built_fit(Fit, model, sample, method, estimates)
    return BayesianFit(**vars(plain), draws=draws, sample_stats=stats, interval=interval)


def judged(result: _Judged) -> _Judged:
    """The fit, with the status that its sampler's checks give it."""
    if result.status == "ok" and not result.converged:
        return dataclasses.replace(result, status="chains_disagree")
    return result


def ensemble_of(
    shared: tuple["Posterior", float], draws: Float[Array, "draw free"], window: Window
) -> tuple[Model, Array, Array, Array]:
    """The draws as one model; their parameters and log-likelihoods; and that of their mean."""
    posterior, coverage = shared
    values, loglik = jax.vmap(lambda z: posterior.describe(z, window))(draws)
    at_mean = posterior.space.unflatten(values.mean(axis=0)).loglik(window)
    return (
        Ensemble(posterior.space.unflatten(values), len(draws), coverage),
        values,
        loglik,
        at_mean,
    )
