"""A mean that depends on inputs."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike, Scalar

from jaxrisk.models.means.arma import ARMA, ARMAState
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Bound, Number
from jaxrisk.parameters.inputs import LinearInInputs, PerInput, Row, Slope
from jaxrisk.window import Window, input_values


class MeanSlope(Slope):
    """An input's coefficient in the mean.

    One standard deviation of an input moves the mean by at most two of the returns'.
    """

    stem: ClassVar[str] = "slope"

    value: Number = param(0.0, PerInput(-2.0, 2.0, unit=1), Slope.parameter_name)


class ARMAXState(NamedTuple):
    errors: ARMAState
    effect: Scalar  # of the latest inputs


def _intercept_bound(side: int) -> Bound:
    return lambda mean, window: window.mean - mean.mean_effect(window) + 2 * side * window.scale


class ARMAX(LinearInInputs, ARMA):
    """A regression on yesterday's inputs, with ARMA errors.

        y_t = mu + sum of slope_i x_{i,t-1} + u_t

    u follows `ARMA` with a mean of zero. Before the window, each input is taken to be at its mean.
    Results call the coefficient of the input `carry` `slope_carry`.

    Args:
        ar, ma: The errors' orders, or lists of coefficients. By default they are white noise.
        mu: The intercept.
        inputs: The names of the inputs to read; by default all that are given.

    Example:
        >>> WithMean(ARMAX(1, inputs=["carry"]), GJRX(inputs=["range"])).name
        'arx1-gjrx-norm'
    """

    slope: ClassVar[type[Slope]] = MeanSlope

    mu: Number = param(0.0, Interval(_intercept_bound(-1), _intercept_bound(1)))

    def __init__(
        self,
        ar: int | ArrayLike = 0,
        ma: int | ArrayLike = 0,
        mu: float = 0.0,
        *,
        inputs: Sequence[str] | None = None,
    ) -> None:
        ARMA.__init__(self, ar, ma, mu)
        self.inputs, self.slopes = inputs, {}  # type: ignore[assignment]

    def init(self, window: Window) -> tuple[ARMAXState, Window]:  # type: ignore[override]
        effect = self.mean_effect(window)
        errors, residuals = super().init(window.shifted(effect))
        return ARMAXState(errors, effect), residuals

    def predict(self, state: ARMAXState) -> Scalar:  # type: ignore[override]
        return super().predict(state.errors) + state.effect

    def update(self, state: ARMAXState, y: Scalar, residual: Scalar, x: Row) -> ARMAXState:  # type: ignore[override]
        return ARMAXState(super().update(state.errors, y - state.effect, residual), self.effect(x))

    def residuals(self, window: Window) -> Window:
        usual, effects = self.mean_effect(window), self.effect(input_values(window) or {})
        values = window.values - jnp.concatenate([usual[None], effects[:-1]])
        return super().residuals(dataclasses.replace(window.shifted(usual), values=values))

    @property
    def prefix(self) -> str:
        if not len(self.ar) and not len(self.ma):
            return "x-"
        letters = super().prefix.rstrip("0123456789.-")
        return super().prefix.replace(letters, f"{letters}x")
