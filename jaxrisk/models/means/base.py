"""The protocol of a filter for the conditional mean."""

import abc
import dataclasses
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jaxrisk.models.core import Day, Inputs, State
from jaxrisk.models.core.stepping import inputs_for
from jaxrisk.parameters.inputs import takes_inputs
from jaxrisk.window import Window, input_values
from jaxrisk_kernels.compiler.loops import scan


class Mean(eqx.Module):
    """A filter for the conditional mean."""

    @abc.abstractmethod
    def init(self, window: Window) -> tuple[State, Window]:
        """The first state, and a window with about the moments of the residuals."""

    @abc.abstractmethod
    def predict(self, state: State) -> Scalar: ...

    @abc.abstractmethod
    def update(self, state: State, y: Scalar, residual: Scalar) -> State: ...

    @property
    @abc.abstractmethod
    def prefix(self) -> str:
        """The mean's part of a model's name."""

    @property
    def conditioning(self) -> int:
        """How many returns at a window's start have no residual."""
        return 0

    @property
    def least_observations(self) -> int:
        """The shortest window, besides `conditioning`."""
        return 0

    def step(self, state: State, y: Scalar, x: Inputs) -> tuple[State, Scalar]:
        """The state after the return `y` and the inputs `x`, and the residual of `y`."""
        residual = y - self.predict(state)
        return self.update(state, y, residual, *inputs_for(self, x)), residual

    def filtered(self, window: Window) -> tuple[State, Window]:
        """The state after the window, and its residuals with the moments that `init` gives them."""

        state, moments = self.init(window)
        days = Day(window.values, input_values(window) if takes_inputs(self) else None)
        state, residuals = scan(lambda s, day: self.step(s, *day), state, days, window.count)
        return state, dataclasses.replace(moments, values=residuals)

    def residuals(self, window: Window) -> Window:
        """The residuals of `filtered`. Override it where they need no loop over the dates."""
        return self.filtered(window)[1]

    @property
    def starts(self) -> int:
        """The least number of starts that its likelihood needs."""
        return 1

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        return self


class LongMean(Mean):
    """A mean whose state is too large to store for each date or path, or that skips returns.

    Likelihoods and simulations filter whole series with it, apart from the model of the residuals.
    """

    @abc.abstractmethod
    def filtered(self, window: Window) -> tuple[State, Window]:
        """The state after the window, and the residuals from `conditioning` on."""

    @abc.abstractmethod
    def returns(
        self, state: State, residuals: Float[Array, "steps paths"]
    ) -> Float[Array, "steps paths"]:
        """The returns that go on from `state` with these residuals."""

    @abc.abstractmethod
    def started(self, state: State) -> Bool[Array, ""]:
        """Whether the first `conditioning` returns have passed."""
