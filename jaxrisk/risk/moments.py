"""The mean and the standard deviation of the sum of the next returns.

Closed forms go by a model's exact class, since a subclass may have changed the recursion.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from jaxrisk.distributions import Normal
from jaxrisk.distributions.optional import NeedsNoVariance
from jaxrisk.models.core import HasAlternatives, Model, State, Wrapper
from jaxrisk.models.means.arma import ARMA, Constant
from jaxrisk.models.means.with_mean import WithMean
from jaxrisk.models.volatility.baselines import EWMA, HistoricalSimulation, StaticNormal
from jaxrisk.models.volatility.egarch import EGARCH
from jaxrisk.models.volatility.garch import GARCH, GJR, TGARCH

Daily = Float[Array, " day"]


class Days(NamedTuple):
    """The moments of the days to come.

    Each return is its mean, plus `response[k]` times the shock of k days before.
    """

    means: Daily
    variances: Daily  # of the shocks, which are uncorrelated
    response: Daily


def sum_moments(
    model: Model,
    state: State,
    horizons: np.ndarray,
    totals: Float[Array, "horizon path"],
    first: Float[Array, " path"] | None,
) -> dict[str, Float[Array, " horizon"]]:
    """Return the sums' means and volatilities, in closed form or from simulated `totals`.

    `first` holds the paths' first returns, or None for a portfolio.
    """
    mean, spread = totals.mean(axis=1), totals.std(axis=1)
    if first is None:
        return {"mean": mean, "volatility": spread}
    # A law with no variance has a scale in its place, which grows as the absolute deviation does.
    law = model.predict(state)
    growth = jnp.abs(totals - mean[:, None]).mean(axis=1) / jnp.abs(first - first.mean()).mean()
    spread = jnp.where(jnp.isfinite(law.variance), spread, law.spread * growth)
    if (days := _days(model, state, int(horizons[-1]))) is not None:
        lasting = jnp.cumsum(days.response) ** 2
        variance = jnp.stack([days.variances[:h] @ lasting[:h][::-1] for h in horizons])
        known = jnp.isfinite(variance)
        mean = jnp.where(known, jnp.cumsum(days.means)[horizons - 1], mean)
        spread = jnp.where(known, jnp.sqrt(variance), spread)
    return {"mean": mean, "volatility": spread}


def _days(model: Model, state: State, count: int) -> Days | None:
    if isinstance(model, HasAlternatives) and isinstance(model, Wrapper):
        # Bootstrap replicates only add intervals to the forecasts of the model inside.
        return _days(model.model, model.inner_state(state), count)
    form = _CLOSED_FORMS.get(type(model))
    return None if form is None else form(model, state, count)


def _uncorrelated(mean: Any, variances: Daily) -> Days:
    return Days(jnp.zeros_like(variances) + mean, variances, jnp.eye(1, len(variances))[0])


def _of_standard_shocks(model: Any, variances: Daily) -> Days:
    """Build the days from `variances`, or from NaN unless shocks have mean 0 and variance 1."""
    standard = (jnp.abs(model.law.mean) < 1e-9) & (jnp.abs(model.law.variance - 1) < 1e-9)
    return _uncorrelated(0.0, jnp.where(standard, variances, jnp.nan))


def _iterated(step: Callable[[Any], Any], start: Any, count: int) -> Any:
    return jax.lax.scan(lambda value, _: (step(value), value), start, length=count)[1]


def _unchanging(model: Model, state: State, count: int) -> Days:
    law = model.predict(state)
    return _uncorrelated(law.mean, jnp.full(count, law.variance))


def _garch(model: GARCH | GJR, state: State, count: int) -> Days | None:
    if isinstance(model.law, NeedsNoVariance):
        return None
    persistence = model.persistence
    variances = _iterated(lambda h: model.omega + persistence * h, state.level, count)
    return _of_standard_shocks(model, variances)


def _tgarch(model: TGARCH, state: State, count: int) -> Days | None:
    """Return TGARCH's daily moments from s' = omega + g s, with g independent of s."""
    if isinstance(model.law, NeedsNoVariance):
        return None
    omega, growth, square_growth = model.omega, model.persistence, model.mean_square_growth

    def step(moments: tuple[Array, Array]) -> tuple[Array, Array]:
        s, square = moments
        return omega + growth * s, omega**2 + 2 * omega * growth * s + square_growth * square

    return _of_standard_shocks(model, _iterated(step, (state.level, state.level**2), count)[1])


def _egarch(model: EGARCH, state: State, count: int) -> Days | None:
    """Return EGARCH's daily moments for normal shocks, by Nelson's (1991) product formula."""
    if type(model.law) is not Normal:
        return None
    decay = _iterated(lambda power: power * model.beta, jnp.ones_like(state.level), count)
    up, down = decay * (model.alpha + model.gamma), decay * (model.alpha - model.gamma)
    news = jnp.logaddexp(up**2 / 2 + log_ndtr(up), down**2 / 2 + log_ndtr(down))
    added = decay * (model.omega - model.alpha * model.law.abs_mean) + news
    return _uncorrelated(0.0, jnp.exp(decay * state.level + jnp.cumsum(added) - added))


def _with_mean(model: WithMean, state: State, count: int) -> Days | None:
    if type(model.mean) not in (Constant, ARMA) or isinstance(model.model, WithMean):
        return None
    if (inner := _days(model.model, state.residual, count)) is None:
        return None

    def returns(residuals: Daily) -> Daily:
        def step(own: State, residual: Array) -> tuple[State, Array]:
            y = model.mean.predict(own) + residual
            return model.mean.update(own, y, residual), y

        return jax.lax.scan(step, state.mean, residuals)[1]

    # The mean is linear, so its derivative along one shock is the response to that shock.
    means, response = jax.jvp(returns, (inner.means,), (inner.response,))
    return Days(means, inner.variances, response)


_CLOSED_FORMS: dict[type, Callable[[Any, State, int], Days | None]] = {
    **dict.fromkeys((EWMA, HistoricalSimulation, StaticNormal), _unchanging),
    **dict.fromkeys((GARCH, GJR), _garch),
    TGARCH: _tgarch,
    EGARCH: _egarch,
    WithMean: _with_mean,
}
