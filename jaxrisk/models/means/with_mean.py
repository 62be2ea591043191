"""A conditional mean in front of a model of the residuals, estimated together with it."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxrisk.errors import InputError
from jaxrisk.models import core
from jaxrisk.models.core import Inputs, Model, Paths, Search, State
from jaxrisk.models.means.base import LongMean, Mean
from jaxrisk.window import Window


class MeanState(NamedTuple):
    mean: State
    residual: State


class WithMean(core.Wrapper):
    """A model whose returns are `mean` plus residuals that follow `model`.

    All regimes have the same mean.

    Args:
        mean: `Constant`, `ARMA`, `ARMAX` or `SARIMA`.
        model: Any model of one series whose mean is zero.

    Example:
        >>> WithMean(ARMA(1), GJR(StudentT())).name
        'ar1-gjr-std'
    """

    mean: Mean
    model: Model

    def __init__(
        self,
        mean: Mean,
        model: Model,
        *,
        fixed: tuple[str, ...] = (),
        shared: tuple[str, ...] = (),
        label: str | None = None,
    ) -> None:
        core.check_part("WithMean", model)
        self.mean, self.model = mean, model
        self.fixed, self.shared, self.label = fixed, shared, label

    def inner_state(self, state: MeanState) -> State:
        return state.residual

    def inner_window(self, window: Window) -> Window:
        return self.mean.filtered(window)[1] if self._in_two_passes else self.mean.init(window)[1]

    @property
    def _in_two_passes(self) -> bool:
        """Whether the mean takes all dates first. Otherwise one loop runs it and the model."""
        return isinstance(self.mean, LongMean)

    # The filter.

    def init(self, window: Window) -> MeanState:
        state, residuals = self.mean.init(window)
        return MeanState(state, self.model.init(residuals))

    def predict(self, state: MeanState) -> Any:
        return self.model.predict(state.residual).shifted(self._location(state))

    def _location(self, state: MeanState) -> Scalar:
        return self.mean.predict(state.mean)

    def _mean_step(self, state: MeanState, y: Scalar, x: Inputs) -> tuple[State, Scalar]:
        """The mean's next state, and the residual."""
        return self.mean.step(state.mean, y, x)

    def step(self, state: MeanState, y: Scalar, x: Inputs = None) -> tuple[MeanState, Scalar]:
        mean, residual = self._mean_step(state, y, x)
        inner, loglik = core.step(self.model, state.residual, residual, x)
        return MeanState(mean, inner), loglik

    def update(self, state: MeanState, y: Scalar, x: Inputs = None) -> MeanState:
        return core.step(self, state, y, x)[0]

    def _update_in_regime(
        self, state: MeanState, y: Scalar, probability: Scalar, x: Inputs = None
    ) -> MeanState:
        mean, residual = self._mean_step(state, y, x)
        return MeanState(mean, super()._update_in_regime(state.residual, residual, probability, x))

    def _conditioning(self, init: str) -> int:
        return self.mean.conditioning + super()._conditioning(init)

    def _seed(self, state: MeanState, y: Scalar, x: Inputs = None) -> MeanState:
        mean, residual = self._mean_step(state, y, x)
        inner = super()._seed(state.residual, residual, x)
        if isinstance(self.mean, LongMean):
            started = self.mean.started(state.mean)
            inner = jax.tree.map(lambda a, b: jnp.where(started, a, b), inner, state.residual)
        return MeanState(mean, inner)

    def input_logpdf(self, state: MeanState, y: Scalar, x: Inputs) -> Any:
        return super().input_logpdf(state, y - self._location(state), x)

    def drawn_inputs(self, state: MeanState, y: Scalar, key: PRNGKeyArray, x: Inputs) -> Inputs:
        return super().drawn_inputs(state, y - self._location(state), key, x)

    @property
    def _scores_at_once(self) -> bool:
        return core.scores_at_once(self.model) and not self._in_two_passes

    def _log_densities(self, window: Window) -> Float[Array, " time"]:
        return self.model._log_densities(self.mean.residuals(window))  # type: ignore[attr-defined]

    def loglik(self, window: Window) -> Scalar:
        if self._scores_at_once:
            return self.model.loglik(self.mean.residuals(window))
        return super().loglik(window) if self._in_two_passes else Model.loglik(self, window)

    def _absorb(self, window: Window) -> core.Absorbed:
        if not (self._in_two_passes or self._scores_at_once):
            return core.absorb_by_date(self, window)
        state, residuals = self.mean.filtered(window)
        inner, status = core.absorb(self.model, residuals)
        return MeanState(state, inner), status

    def sample_paths(
        self, state: MeanState, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Paths:
        if not isinstance(self.mean, LongMean):
            return Model.sample_paths(self, state, key, steps, paths, x)
        return self.mean.returns(state.mean, super().sample_paths(state, key, steps, paths, x))

    def _paths_from_shocks(
        self, state: MeanState, shocks: Paths, x: Inputs = None, key: core.InputKey = None
    ) -> Paths:
        if not isinstance(self.mean, LongMean):
            return core.paths_by_date(self, state, shocks, x, key)
        return self.mean.returns(state.mean, super()._paths_from_shocks(state, shocks, x, key))

    # Estimation. The mean's parameters are in the likelihood too.

    def fix(self, **values: Any) -> Self:
        return Model.fix(self, **values)

    def share(self, *names: str) -> Self:
        return Model.share(self, *names)

    def first_stage(self) -> Model:
        if not core.has_later_stage(self.model):
            return self._with(label=None)
        raise InputError(
            f"{self.model.name} is fitted in stages, so WithMean cannot estimate a mean with it. "
            "Put WithTail around WithMean, or use Prefiltered(mean, model)"
        )

    @property
    def _least_observations(self) -> int:
        return max(self.mean.least_observations, super()._least_observations)

    @property
    def search(self) -> Search:
        search = self.model.search
        if self.mean.starts <= search.starts:
            return search
        return dataclasses.replace(search, starts=self.mean.starts, carried=max(search.carried, 3))

    def random_starts(self, rng: np.random.Generator, count: int) -> Self | None:
        drawn = super().random_starts(rng, count)
        return drawn and drawn._with(mean=self.mean.random_starts(rng, count))

    def default_name(self) -> str:
        return self.mean.prefix + self.model.name.removeprefix("zero-")
