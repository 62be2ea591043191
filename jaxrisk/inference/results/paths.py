"""What a fitted model says about each date of its sample."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk.models import Model, core
from jaxrisk.models.core import State
from jaxrisk.models.core.filtering import filter_path, probability_transforms
from jaxrisk.models.core.loss import ByLevel
from jaxrisk.runtime.compilation import compiled
from jaxrisk.window import Window

transforms = compiled(probability_transforms)


@compiled
def moments(model: Model, window: Window) -> tuple[Array, Array]:
    """The predictive mean and spread."""

    def record(state: State, y: Array, _: State) -> tuple[Array, Array]:
        law = model.predict(state)
        return jnp.zeros_like(y) + law.mean, jnp.zeros_like(y) + law.spread

    return filter_path(model, window, record)


@compiled
def absorbed(model: Model, stage: Model, window: Window) -> tuple[State, Array, Array | float]:
    """The state after the window, its status, and the log-likelihood of the first `stage`."""
    stage = model if core.takes_gaps(model) else stage  # a dependence sees its margins' tails
    return *core.absorb(model, window), stage.loglik(window) if core.has_law(model) else jnp.nan


@compiled
def news_impact(model: Model, state: State, shocks: Array, x: core.Inputs) -> Array:
    """The spread on the second day, after each of these surprises on the first."""
    mean, row = model.predict(state).mean, x and {name: days[0] for name, days in x.items()}
    return jax.vmap(
        lambda shock: jnp.asarray(
            model.predict(core.update(model, state, mean + shock, row)).spread
        )
    )(shocks)


@compiled
def mean_losses(model: ByLevel, window: Window) -> Array:
    return -jnp.stack([each.loglik(window) for each in model.models]) / window.size


@compiled
def next_day(model: Model, state: State) -> Array:
    """Tomorrow's VaR at each level, or the volatility of each asset."""
    law = model.predict(state)
    return jnp.ravel(law.spread if core.has_law(model) else law.var)


regimes, returns_loglik = compiled(core.regime_paths), compiled(core.returns_loglik)
