"""Models that have regimes."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxrisk.errors import InputError
from jaxrisk.models.core.filtering import filter_path
from jaxrisk.models.core.model import Model, declaring
from jaxrisk.models.core.stepping import Inputs, Observation, State
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import markov


class HasRegimes(eqx.Module):
    """Capability: a hidden Markov chain picks each date's regime."""

    @abc.abstractmethod
    def regime_probabilities(self, state: State) -> Float[Array, " regime"]:
        """The probability of each regime on the last date absorbed."""

    @abc.abstractmethod
    def regime_transition(self) -> Float[Array, "regime regime"]:
        """Row i holds the probabilities of moving from regime i."""

    @property
    def has_steady_chain(self) -> bool:
        """Whether `regime_transition` holds on every date, and not just on a typical one."""
        return True

    def next_transition(self, state: State) -> Float[Array, "regime regime"]:
        """Return the transition matrix from the last date absorbed to the next."""
        return self.regime_transition()

    def ordered(self, window: Window) -> Self:
        """The same model, with its regimes numbered from calm to turbulent."""
        return self


def has_regimes(model: Model) -> bool:
    return declaring(model, HasRegimes) is not None


def regime_probabilities(model: Any, state: State) -> Float[Array, " regime"]:
    return model.regime_probabilities(state) if has_regimes(model) else jnp.ones(1)


def regime_transition(model: Any) -> Float[Array, "regime regime"]:
    return model.regime_transition() if has_regimes(model) else jnp.ones((1, 1))


def has_steady_chain(model: Any) -> bool:
    return not has_regimes(model) or model.has_steady_chain


def require_steady_chain(model: Model, purpose: str) -> None:
    if not has_steady_chain(model):
        raise InputError(
            f"the transition probabilities of {model.name} move with its inputs, and {purpose} "
            "needs constant ones"
        )


def next_transition(model: Any, state: State) -> Float[Array, "regime regime"]:
    return model.next_transition(state) if has_regimes(model) else jnp.ones((1, 1))


def regime_paths(model: Model, window: Window) -> tuple[Array, Array, Array]:
    """Filtered and smoothed probabilities, and the Viterbi path, of a window without padding."""

    def record(_: State, y: Observation, state: State) -> tuple[Array, Array]:
        return regime_probabilities(model, state), next_transition(model, state)

    filtered, transitions = filter_path(model, window, record)
    smoothed = markov.smooth(filtered, transitions[:-1])
    return filtered, smoothed, markov.decode(filtered, transitions[:-1])


def ordered(model: Any, window: Window) -> Any:
    return model.ordered(window) if has_regimes(model) else model


def update_in_regime(
    model: Model, state: State, y: Observation, probability: Scalar, x: Inputs = None
) -> State:
    return model._update_in_regime(state, y, probability, x)


def singles_out(fixed: Sequence[str]) -> bool:
    """Whether fixing these parameters tells the regimes apart."""
    return any(name == "p" or name.rpartition("_")[2].isdigit() for name in fixed)
