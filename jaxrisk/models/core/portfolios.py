"""What only some portfolio models can do."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk.distributions.simulation import Simulation
from jaxrisk.models.core.forecasting import sample_paths
from jaxrisk.models.core.model import Model
from jaxrisk.models.core.stepping import Inputs, State


class TakesGaps(eqx.Module):
    """Capability: each asset has a model of its own, and NaN marks a date without its return."""

    @property
    @abc.abstractmethod
    def steps(self) -> tuple[Model, ...]:
        """The models that are estimated in turn, the first of them on each asset."""

    @abc.abstractmethod
    def fallbacks(self, observations: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """By fit and asset, whether the asset went without a model of its own.

        `observations` counts the returns by fit and asset, and `parameters` has a row for each fit.
        """


class HasCompositeForm(eqx.Module):
    """Capability: a form of it is estimated by a composite likelihood, for any number of assets."""

    @abc.abstractmethod
    def composite(self) -> Model: ...


class SimulatesInBatches(eqx.Module):
    """Capability: it draws paths a batch at a time, as all of them would not fit in memory."""

    @abc.abstractmethod
    def simulation(
        self, state: State, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Simulation: ...


def takes_gaps(model: Model) -> bool:
    return isinstance(model, TakesGaps)


def composite(model: Model) -> Model | None:
    return model.composite() if isinstance(model, HasCompositeForm) else None


def simulation(
    model: Model, state: State, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
) -> Simulation:
    """What `sample_paths` gives for a portfolio model: returns by day, path and asset."""
    if isinstance(model, SimulatesInBatches):
        return model.simulation(state, key, steps, paths, x)
    return Simulation.of(sample_paths(model, state, key, steps, paths, x))
