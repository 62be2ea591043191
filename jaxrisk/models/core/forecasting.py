"""What forecasts ask of a model besides its predictive law."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrisk.models.core.model import Model
from jaxrisk.models.core.paths import InputKey as InputKey
from jaxrisk.models.core.paths import Paths as Paths
from jaxrisk.models.core.stages import completed
from jaxrisk.models.core.stepping import Inputs, State, inputs_for
from jaxrisk.window import Window

# Batched models and their states, and the share of their forecasts that an interval covers.
Alternatives = tuple[Model, State, float]


class HasAlternatives(eqx.Module):
    """The capability of holding many sets of parameters, such as posterior draws, for intervals."""

    @abc.abstractmethod
    def alternatives(self, state: State) -> Alternatives: ...

    @abc.abstractmethod
    def completing(self, model: Model, window: Window) -> Model:
        """Return `model` with its later stages estimated for each set of parameters."""

    @abc.abstractmethod
    def return_levels(self, state: State, days: Float[Array, "..."]) -> Float[Array, "..."]: ...


def has_shortfall(model: Model, state: State, upper: bool) -> Array | bool:
    return model._has_shortfall(state, upper)


def sample_paths(
    model: Model, state: State, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
) -> Float[Array, "steps paths ..."]:
    return model.sample_paths(state, key, steps, paths, *inputs_for(model, x))


def paths_from_shocks(
    model: Model, state: State, shocks: Paths, x: Inputs = None, key: InputKey = None
) -> Paths:
    """The returns that go on from `state` with these standardised residuals."""
    return model._paths_from_shocks(state, shocks, x, key)


def alternatives(model: Model, state: State) -> Alternatives | None:
    return model.alternatives(state) if isinstance(model, HasAlternatives) else None


def completing(estimated: Model, model: Model, window: Window) -> Any:
    """`model`, given its `estimated` first stage, which may be a set of draws."""
    if isinstance(estimated, HasAlternatives):
        return estimated.completing(model, window)
    return completed(model, estimated, window)


def return_levels(model: Model, state: State, days: Float[Array, "..."]) -> Float[Array, "..."]:
    """The loss that one day in `days` would exceed, if tomorrow's law lasted."""
    if isinstance(model, HasAlternatives):
        return model.return_levels(state, days)
    return -model.predict(state).quantile(1 / jnp.asarray(days))
