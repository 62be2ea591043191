"""The likelihood of GARCH, GJR and TGARCH models, in parallel over time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxrisk.models import core
from jaxrisk.models.core import Model
from jaxrisk.models.means.arma import Constant
from jaxrisk.models.means.with_mean import WithMean
from jaxrisk.models.regimes.switching import Switching
from jaxrisk.models.volatility.base import Volatility
from jaxrisk.models.volatility.garch import GARCH, GJR, TGARCH
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import markov, parallel


def _parts(model: Model) -> tuple[Scalar | float, Model, tuple[Model, ...]]:
    """The constant mean, the model of the residuals, and its regimes."""
    mu: Scalar | float = 0.0
    if type(model) is WithMean and type(model.mean) is Constant:
        mu, model = model.mean.mu, model.model
    return mu, model, model.regimes if type(model) is Switching else (model,)


def has_parallel_form(model: Model) -> bool:
    """Whether every recursion is linear in its own past, and blind to the filter."""
    return all(type(regime) in (GARCH, GJR, TGARCH) for regime in _parts(model)[2])


def parallel_loglik(model: Model, window: Window) -> Scalar:
    """Compute `model.loglik(window)` in parallel over time, if the model `has_parallel_form`."""
    mu, inner, regimes = _parts(model)
    residuals, skipped = window.shifted(jnp.asarray(mu)), core.conditioning(model, window.init)
    terms = jnp.stack([_log_densities(regime, residuals) for regime in regimes], axis=1)[skipped:]  # type: ignore[arg-type]
    if len(regimes) > 1:
        transition = core.regime_transition(inner)
        first = jnp.stack(markov.predict_regimes(markov.stationary(transition), transition))
        terms = parallel.hamilton_filter(terms, transition, first)[1]
    return jnp.where(window.valid[skipped:], terms.ravel(), 0).sum()


def _log_densities(regime: Volatility, window: Window) -> Float[Array, " time"]:
    start, e = regime.init(window), window.values
    news = regime.next_level(jnp.zeros_like(e), e)
    later = parallel.linear_recursion(start.level, news[:-1], regime.beta, start.floor)  # type: ignore[attr-defined]
    levels = jnp.concatenate([start.level[None], later])
    return jax.vmap(lambda level, y: regime.predict(start._replace(level=level)).logpdf(y))(
        levels, e
    )
