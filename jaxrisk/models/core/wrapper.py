"""The base of every model that is built around another."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.errors import InputError
from jaxrisk.models.core import (
    filtering,
    forecasting,
    measurement,
    regimes,
    scoring,
    stages,
    stepping,
)
from jaxrisk.models.core.forecasting import Paths
from jaxrisk.models.core.loss import require_law
from jaxrisk.models.core.model import Model, Search, declaring
from jaxrisk.models.core.portfolios import has_assets
from jaxrisk.models.core.stepping import Inputs, Observation, State
from jaxrisk.window import Window


class Wrapper(Model):
    """A model that passes every method on to `model`, and has exactly its capabilities.

    A subclass states only what it changes.

    One that keeps a state of its own around the model's gives `inner_state`, and the methods that
    return a state. One that fits the model to other data gives `inner_window`.
    """

    model: eqx.AbstractVar[Model]

    def _declaring(self, capability: type) -> Model | None:
        return super()._declaring(capability) or declaring(self.model, capability)

    def inner_state(self, state: State) -> State:
        return state

    def inner_window(self, window: Window) -> Window:
        return window

    # The filter.

    def init(self, window: Window) -> State:
        return self.model.init(self.inner_window(window))

    def predict(self, state: State) -> Any:
        return self.model.predict(self.inner_state(state))

    def update(self, state: State, y: Observation, x: Inputs = None) -> State:
        return stepping.update(self.model, state, y, x)

    def step(self, state: State, y: Observation, x: Inputs = None) -> tuple[State, Scalar]:
        return stepping.step(self.model, state, y, x)

    def _update_in_regime(
        self, state: State, y: Observation, probability: Scalar, x: Inputs = None
    ) -> State:
        return regimes.update_in_regime(self.model, state, y, probability, x)

    def _conditioning(self, init: str) -> int:
        return stepping.conditioning(self.model, init)

    def _seed(self, state: State, y: Observation, x: Inputs = None) -> State:
        return stepping.seed(self.model, state, y, x)

    def _absorb(self, window: Window) -> filtering.Absorbed:
        return filtering.absorb(self.model, self.inner_window(window))

    def loglik(self, window: Window) -> Scalar:
        return self.model.loglik(self.inner_window(window))

    def status(self, state: State) -> Int[Array, ""] | int:
        return self.model.status(self.inner_state(state))

    def input_logpdf(self, state: State, y: Observation, x: Inputs) -> Any:
        return measurement.input_logpdf(self.model, self.inner_state(state), y, x)

    def drawn_inputs(self, state: State, y: Observation, key: PRNGKeyArray, x: Inputs) -> Inputs:
        return measurement.drawn_inputs(self.model, self.inner_state(state), y, key, x)

    # Forecasts.

    def sample_paths(
        self, state: State, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Paths:
        return forecasting.sample_paths(self.model, self.inner_state(state), key, steps, paths, x)

    def _paths_from_shocks(
        self, state: State, shocks: Paths, x: Inputs = None, key: forecasting.InputKey = None
    ) -> Paths:
        return forecasting.paths_from_shocks(self.model, self.inner_state(state), shocks, x, key)

    def _has_shortfall(self, state: State, upper: bool) -> Array | bool:
        return forecasting.has_shortfall(self.model, self.inner_state(state), upper)

    # Estimation.

    def fix(self, **values: Any) -> Self:
        return self._with(model=self.model.fix(**values))

    def share(self, *names: str) -> Self:
        return self._with(model=self.model.share(*names))

    @property
    def search(self) -> Search:
        return self.model.search

    def random_starts(self, rng: np.random.Generator, count: int) -> Self | None:
        model = self.model.random_starts(rng, count)
        return None if model is None else self._with(model=model)

    @property
    def _allows_zeros(self) -> bool:
        return self.model._allows_zeros

    @property
    def _least_observations(self) -> int:
        return scoring.least_observations(self.model)

    @property
    def _scores_each_date(self) -> bool:
        return scoring.scores_each_date(self.model)

    def _scored_blocks(self, days: scoring.Days) -> tuple[int, scoring.Days]:
        return scoring.scored_blocks(self.model, days)

    def first_stage(self) -> Model:
        return self._with(model=stages.first_stage(self.model), label=None)

    def completed(self, first_stage: Any, window: Window) -> Model:
        inner = first_stage.inner_window(window)
        return first_stage._with(model=stages.completed(self.model, first_stage.model, inner))

    def later_parameters(self) -> dict[str, Scalar]:
        return stages.later_parameters(self.model)

    # Regimes.

    def regime_probabilities(self, state: State) -> Float[Array, " regime"]:
        return regimes.regime_probabilities(self.model, self.inner_state(state))

    def regime_transition(self) -> Float[Array, "regime regime"]:
        return regimes.regime_transition(self.model)

    @property
    def has_steady_chain(self) -> bool:
        return regimes.has_steady_chain(self.model)

    def next_transition(self, state: State) -> Float[Array, "regime regime"]:
        return regimes.next_transition(self.model, self.inner_state(state))

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return self.model.regime_properties()

    def ordered(self, window: Window) -> Self:
        if regimes.singles_out(self.fixed):
            return self
        return self._with(model=regimes.ordered(self.model, self.inner_window(window)))


def check_part(owner: str, model: object) -> None:
    """Refuse what `owner` cannot be built around: it needs a model of one series, with a law."""
    if not isinstance(model, Model):
        raise InputError(f"{owner} needs a Model; got {model!r}")
    if has_assets(model):
        raise InputError(f"{owner} needs a model of one series; got {model.name}")
    require_law(model, owner)
    if model._allows_zeros and owner != "RootOfTime":
        raise InputError(f"{owner} cannot hold {model.name}: the atom at zero goes around the rest")
