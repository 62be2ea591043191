"""A conditional mean in front of a model of the residuals, estimated together with it."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.errors import InputError
from jaxrisk.models.means import LongMean, Mean
from jaxrisk.models.protocol import Model, Search, State
from jaxrisk.models.switching import singles_out
from jaxrisk.window import Window


class MeanState(NamedTuple):
    mean: State
    residual: State


class WithMean(Model):
    """Returns are `mean` plus residuals that follow `model`. All regimes have the same mean."""

    mean: Mean
    model: Model

    def init(self, window: Window) -> MeanState:
        state, residuals = self.mean.init(window)
        return MeanState(state, self.model.init(residuals))

    def predict(self, state: MeanState) -> Any:
        return self.model.predict(state.residual).shifted(self.mean.predict(state.mean))

    def step(self, state: MeanState, y: Scalar) -> tuple[MeanState, Scalar]:
        residual = y - self.mean.predict(state.mean)
        inner, loglik = self.model.step(state.residual, residual)
        return MeanState(self.mean.update(state.mean, y, residual), inner), loglik

    def update(self, state: MeanState, y: Scalar) -> MeanState:
        return self.step(state, y)[0]

    def conditioning(self, init: str) -> int:
        return self.mean.conditioning + self.model.conditioning(init)

    def seed(self, state: MeanState, y: Scalar) -> MeanState:
        residual = y - self.mean.predict(state.mean)
        inner = self.model.seed(state.residual, residual)
        if isinstance(self.mean, LongMean):
            started = self.mean.started(state.mean)
            inner = jax.tree.map(lambda a, b: jnp.where(started, a, b), inner, state.residual)
        return MeanState(self.mean.update(state.mean, y, residual), inner)

    def loglik(self, window: Window) -> Scalar:
        if not isinstance(self.mean, LongMean):
            return super().loglik(window)
        return self.model.loglik(self.mean.filtered(window)[1])

    def absorb(self, window: Window) -> tuple[MeanState, Int[Array, ""]]:
        if not isinstance(self.mean, LongMean):
            return super().absorb(window)
        state, residuals = self.mean.filtered(window)
        inner, status = self.model.absorb(residuals)
        return MeanState(state, inner), status

    def sample_paths(
        self, state: MeanState, key: PRNGKeyArray, steps: int, paths: int
    ) -> Float[Array, "steps paths"]:
        if not isinstance(self.mean, LongMean):
            return super().sample_paths(state, key, steps, paths)
        residuals = self.model.sample_paths(state.residual, key, steps, paths)
        return self.mean.returns(state.mean, residuals)

    def paths_from_shocks(
        self, state: MeanState, shocks: Float[Array, "steps paths"]
    ) -> Float[Array, "steps paths"]:
        if not isinstance(self.mean, LongMean):
            return super().paths_from_shocks(state, shocks)
        return self.mean.returns(state.mean, self.model.paths_from_shocks(state.residual, shocks))

    def has_shortfall(self, state: MeanState, upper: bool) -> Array | bool:
        return self.model.has_shortfall(state.residual, upper)

    def first_stage(self) -> Model:
        if type(self.model).completed is not Model.completed:
            raise InputError(
                f"{self.model.name} is fitted in stages, so WithMean cannot estimate a mean with "
                "it. Put WithTail around WithMean, or use Prefiltered(mean, model)"
            )
        return super().first_stage()

    @property
    def least_observations(self) -> int:
        return max(self.mean.least_observations, self.model.least_observations)

    def status(self, state: MeanState) -> Int[Array, ""] | int:
        return self.model.status(state.residual)

    @property
    def search(self) -> Search:
        search = self.model.search
        if self.mean.starts <= search.starts:
            return search
        return dataclasses.replace(search, starts=self.mean.starts, carried=max(search.carried, 3))

    def random_starts(self, rng: np.random.Generator, count: int) -> Self | None:
        model = self.model.random_starts(rng, count)
        if model is None:
            return None
        return dataclasses.replace(self, mean=self.mean.random_starts(rng, count), model=model)

    def update_in_regime(self, state: MeanState, y: Scalar, probability: Scalar) -> MeanState:
        residual = y - self.mean.predict(state.mean)
        inner = self.model.update_in_regime(state.residual, residual, probability)
        return MeanState(self.mean.update(state.mean, y, residual), inner)

    def regime_probabilities(self, state: MeanState) -> Float[Array, " regime"]:
        return self.model.regime_probabilities(state.residual)

    def regime_transition(self) -> Float[Array, "regime regime"]:
        return self.model.regime_transition()

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return self.model.regime_properties()

    def ordered(self, window: Window) -> Self:
        if singles_out(self.fixed):
            return self
        return eqx.tree_at(lambda m: m.model, self, self.model.ordered(self.mean.init(window)[1]))

    def default_name(self) -> str:
        return self.mean.prefix + self.model.name.removeprefix("zero-")
