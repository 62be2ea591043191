"""What a fitted model says about each date of its sample."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk.compilation import compiled
from jaxrisk.models import Model
from jaxrisk.models.filtering import filter_path, probability_transforms
from jaxrisk.models.protocol import State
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


def regime_paths(model: Model, window: Window) -> tuple[Array, Array, Array]:
    """Filtered and smoothed probabilities, and the Viterbi path."""
    filtered = filter_path(model, window, lambda _, y, state: model.regime_probabilities(state))
    transition = model.regime_transition()
    return filtered, markov.smooth(filtered, transition), markov.decode(filtered, transition)


regimes = compiled(regime_paths)
