"""What a fitted model says about each date of its sample."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk.models import Model, core
from jaxrisk.models.core import State
from jaxrisk.models.core.filtering import filter_path, probability_transforms
from jaxrisk.models.core.loss import ByLevel
from jaxrisk.runtime.compilation import compiled
from jaxrisk.window import Window
from jaxrisk_kernels import markov

transforms = compiled(probability_transforms)


@compiled
def moments(model: Model, window: Window) -> tuple[Array, Array]:
    """The predictive mean and spread."""

    def record(state: State, y: Array, _: State) -> tuple[Array, Array]:
        law = model.predict(state)
        return jnp.zeros_like(y) + law.mean, jnp.zeros_like(y) + law.spread

    return filter_path(model, window, record)


@compiled
def mean_losses(model: ByLevel, window: Window) -> Array:
    return -jnp.stack([each.loglik(window) for each in model.models]) / window.size


def regime_paths(model: Model, window: Window) -> tuple[Array, Array, Array]:
    """Filtered and smoothed probabilities, and the Viterbi path."""
    filtered = filter_path(
        model, window, lambda _, y, state: core.regime_probabilities(model, state)
    )
    transition = core.regime_transition(model)
    return filtered, markov.smooth(filtered, transition), markov.decode(filtered, transition)


regimes = compiled(regime_paths)
