"""`jaxrisk.fit_extremes`: a law of extremes on its own, with no filter."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxrisk.data.display import html_tables
from jaxrisk.data.series.checks import as_series, check_varies
from jaxrisk.data.series.frequency import periods_per_year
from jaxrisk.distributions.extreme_fits import GREATEST_SHAPE, LEAST_SHAPE, Extremes
from jaxrisk.distributions.sides import Side
from jaxrisk.distributions.tails import Tail, side_parameters
from jaxrisk.errors import InputError, JaxriskWarning, check_choice, check_count
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.runtime.precision import in_float64
from jaxrisk_kernels.numerics.sorting import sort_ascending

_RESAMPLES = 1000
_STEP = 1e-4


@in_float64
def fit_extremes(
    data: Any, tail: str | Tail = "gev", side: str = "long", seed: int = 0
) -> "ExtremeFit":
    """Fit a law to the block maxima of the losses, or to the losses beyond a threshold.

    Args:
        data: Returns in any unit, oldest first.
        tail: A `Tail` or its name: "gev21", "gpd90", "gevlm", "wakeby" and so on.
        side: A "long" position loses minus the return, and a "short" one the return.
        seed: Fixes the resamples behind those standard errors that have no likelihood theory.

    Raises:
        InputError: If the data or a setting cannot be used.

    Returns:
        An `ExtremeFit`.

    Example:
        >>> jaxrisk.fit_extremes(jaxrisk.load("sp500"), "gpd").n_extremes
        252
    """
    tail, returns = Tail.of(tail), as_series(data)
    upper = check_choice("side", side, ("long", "short")) == "short"
    if tail.method is None:
        raise InputError(f"the {tail.name} tail has no law to fit; try 'gpd' or 'gev'")
    if len(returns) < tail.least_observations:
        raise InputError(
            f"too few observations: {tail.name} needs at least {tail.least_observations}, and the "
            f"data has {len(returns)}"
        )
    check_varies(returns)
    sample, fitted, loglik = to_host(
        _fit(tail, jnp.asarray(returns.to_numpy()), jnp.asarray(upper))
    )
    params = pd.Series(side_parameters(fitted), dtype=float, name="estimate")
    if not np.isfinite(params).all():
        losses = sample.losses[: sample.count]
        raise InputError(
            f"{tail.name} cannot be fitted to these {len(losses)} extreme losses, of which "
            f"{len(np.unique(losses))} are distinct and {np.sum(losses > 0)} positive"
        )
    seed = check_count("seed", seed, 0, 2**32 - 1)
    yearly = periods_per_year(returns.index)
    return ExtremeFit(tail, params, float(loglik), len(returns), sample, fitted, seed, yearly)


@compiled
def _fit(tail: Tail, values: Array, upper: Array) -> tuple[Extremes, Side, Array]:
    size = len(values)
    sample = tail.extremes(values, sort_ascending(values, size), size, upper)
    side = tail.side(sample, size)
    return sample, side, sample.count * sample.average(side.law.logpdf(sample.losses))


@compiled
def _resampled(tail: Tail, sample: Extremes, key: PRNGKeyArray) -> dict[str, Array]:
    def refit(key: PRNGKeyArray) -> dict[str, Array]:
        drawn = sample.losses[jax.random.randint(key, sample.losses.shape, 0, sample.count)]
        ordered = -sort_ascending(-drawn, sample.count)
        return side_parameters(tail.side(sample._replace(losses=ordered), 1))

    return jax.lax.map(refit, jax.random.split(key, _RESAMPLES))


@compiled
def _logliks(laws: Any, sample: Extremes) -> Array:
    return jax.vmap(lambda law: sample.count * sample.average(law.logpdf(sample.losses)))(laws)


@compiled
def _exceeded_with(law: Any, survival: np.ndarray) -> Array:
    return law.exceeded_with(survival)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExtremeFit:
    """What `jaxrisk.fit_extremes` returns. Losses are positive, in the units of the returns.

    Attributes:
        params: The estimates by name. A positive `shape` is a heavy tail.
        loglik: Of the extreme losses at the estimates, whatever the method.

    Example:
        >>> fit = jaxrisk.fit_extremes(jaxrisk.load("sp500"), "gpd")
        >>> bool(fit.params["shape"] > 0)
        True
    """

    tail: Tail
    params: pd.Series
    loglik: float
    n_obs: int
    _sample: Extremes
    _side: Side
    _seed: int
    _periods_per_year: float = 252

    def __repr__(self) -> str:
        values = ", ".join(f"{name} {value:.4g}" for name, value in self.params.items())
        return f"<ExtremeFit {self.tail.name}: {values}, n_extremes {self.n_extremes}>"

    def _repr_html_(self) -> str:
        facts = {
            "extremes": f"{self.n_extremes:,} of {self.n_obs:,} returns",
            "log-likelihood": f"{self.loglik:.4f}",
        }
        return html_tables(self.tail.name, facts, {"Parameters": self.params.to_frame()})

    @property
    def n_extremes(self) -> int:
        """The number of block maxima, or of losses beyond the threshold."""
        return int(self._sample.count)

    @in_float64
    def _loss(self, survival: Any) -> np.ndarray:
        return np.asarray(_exceeded_with(self._side.law, np.asarray(survival, float)))

    def quantile(self, probabilities: Sequence[float] | float) -> pd.Series:
        """The quantile of a block's maximum, or of a loss beyond the threshold."""
        p = _numbers("probabilities", probabilities)
        if not ((p > 0) & (p < 1)).all():
            raise InputError(f"probabilities must lie between 0 and 1; got {probabilities!r}")
        return pd.Series(self._loss(1 - p), pd.Index(p, name="probability"), name="loss")

    def return_levels(
        self, years: Sequence[float] | float = (3, 5, 10), days_per_year: float | None = None
    ) -> pd.Series:
        """The loss that is exceeded by one return in so many years.

        `days_per_year` is the number of returns in a year. By default the dates tell: 252 for
        trading days or no dates, 52 for weeks, 12 for months.
        """
        days_per_year = self._periods_per_year if days_per_year is None else days_per_year
        periods, share = _numbers("years", years), float(self._side.share)
        days = periods * _numbers("days_per_year", days_per_year)
        if not (days * share > 1).all():
            raise InputError(
                f"a return period must be longer than {1 / share:.3g} days, where the "
                f"{self.tail.name} tail starts; got {days.min():g} days"
            )
        block = self.tail.block
        survival = -np.expm1(block * np.log1p(-1 / days)) if block else 1 / (days * share)
        return pd.Series(self._loss(survival), pd.Index(periods, name="years"), name="loss")

    @property
    def end_point(self) -> float:
        """The largest loss that the law allows; infinite unless the tail is bounded."""
        return float(self._loss(0.0))

    @in_float64
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance, given the threshold and independent extremes.

        For the GEV and the GPD by likelihood it is the inverse of the observed information.
        Otherwise it comes from 1,000 resamples of the extremes.
        """
        return self._covariance.reindex(index=self.params.index, columns=self.params.index)

    def std_errors(self) -> pd.Series:
        """The square roots of the diagonal of `covariance`."""
        return pd.Series(np.sqrt(np.diag(self.covariance())), self.params.index, name="std_error")

    @functools.cached_property
    def _covariance(self) -> pd.DataFrame:
        names = [name for name in self.params.index if name != "threshold"]
        if self.tail.method != "mle" or "shape" not in names:
            draws = to_host(_resampled(self.tail, self._sample, jax.random.key(self._seed)))
            return pd.DataFrame(draws)[names].cov()
        if not LEAST_SHAPE < self.params["shape"] < GREATEST_SHAPE:
            message = f"no standard errors: the shape is on its bound of {self.params['shape']:g}"
            warnings.warn(message, JaxriskWarning, stacklevel=5)
            return pd.DataFrame(np.nan, names, names)
        return pd.DataFrame(np.linalg.inv(self._information(names)), names, names)

    def _information(self, names: list[str]) -> np.ndarray:
        """Return the observed information by central differences, good to six digits."""
        steps = _STEP * np.where(np.array(names) == "shape", 1, self.params["scale"])
        moves, signs = np.diag(steps), np.array([1, -1])
        offsets = np.einsum("a,ik->aik", signs, moves)[:, None, :, None]
        offsets = offsets + np.einsum("b,jk->bjk", signs, moves)[None, :, None]
        points = pd.DataFrame(offsets.reshape(-1, len(names)), columns=names)
        points = points.reindex(columns=self.params.index, fill_value=0.0) + self.params
        laws = type(self._side.law)(**{str(name): points[name].to_numpy() for name in points})
        values = np.asarray(_logliks(laws, self._sample)).reshape(offsets.shape[:-1])
        return -np.einsum("a,b,abij->ij", signs, signs, values) / (4 * np.outer(steps, steps))


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        numbers = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim != 1 or not len(numbers) or not (numbers > 0).all():
        raise InputError(f"{name} must be positive numbers; got {values!r}")
    return numbers
