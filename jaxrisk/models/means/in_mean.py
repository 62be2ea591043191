"""Volatility in the mean."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Scalar

from jaxrisk.errors import InputError, check_choice
from jaxrisk.models import core
from jaxrisk.models.core import Inputs, Model, State
from jaxrisk.models.means.base import LongMean, Mean
from jaxrisk.models.means.with_mean import MeanState, WithMean
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Bound, Number
from jaxrisk.window import Window

# Each form's word in a model's name.
PREFIXES = {"volatility": "inmean", "variance": "varinmean"}


class _Zero(Mean):
    def init(self, window: Window) -> tuple[State, Window]:
        return None, window

    def predict(self, state: State) -> Any:
        return 0.0

    def update(self, state: State, y: Scalar, residual: Scalar) -> State:
        return None

    @property
    def prefix(self) -> str:
        return "zero-"


def _premium_bound(side: int) -> Bound:
    """Bound the premium to one standard deviation, at the window's volatility."""
    return lambda model, window: side * window.scale / model.risk(window.scale)


class InMean(WithMean):
    """ARCH in the mean (Engle, Lilien and Robins, 1987): y = m + premium s + e.

    e follows `model`, and s is its conditional standard deviation, or its variance. m is the
    forecast of `mean`, which sees the returns less their premium.

    Args:
        mean: `Constant`, `ARMA` or `ARMAX`; or None for zero.
        model: Any model of one series whose mean is zero, except `FIGARCH`.
        form: "volatility" or "variance".
        premium: The first start of its estimation.

    Example:
        >>> InMean(ARMA(1), GJR(StudentT())).name
        'ar1-inmean-gjr-std'
    """

    form: str = eqx.field(default="volatility", static=True)
    premium: Number = param(0.0, Interval(_premium_bound(-1), _premium_bound(1)))

    def __init__(
        self, mean: Mean | None, model: Model, form: str = "volatility", premium: float = 0.0
    ) -> None:
        core.check_part("InMean", model)
        if isinstance(mean, LongMean):
            raise InputError("SARIMA is filtered before the variance, so it takes no premium")
        if core.scores_at_once(model):
            raise InputError(
                "figarch scores all dates at once, which a variance that moves the mean rules out"
            )
        self.mean, self.model = _Zero() if mean is None else mean, model
        self.form, self.premium = check_choice("form", form, PREFIXES), premium  # type: ignore[assignment]

    def risk(self, volatility: Scalar) -> Scalar:
        return volatility if self.form == "volatility" else jnp.square(volatility)

    def _reward(self, state: MeanState) -> Scalar:
        return self.premium * self.risk(self.model.predict(state.residual).spread)

    def _net(self, window: Window) -> Window:
        return window.shifted(self.premium * self.risk(window.scale))

    def inner_window(self, window: Window) -> Window:
        return super().inner_window(self._net(window))

    def init(self, window: Window) -> MeanState:
        return super().init(self._net(window))

    def _location(self, state: MeanState) -> Scalar:
        return super()._location(state) + self._reward(state)

    def _mean_step(self, state: MeanState, y: Scalar, x: Inputs) -> tuple[State, Scalar]:
        return super()._mean_step(state, y - self._reward(state), x)

    def default_name(self) -> str:
        return f"{self.mean.prefix}{PREFIXES[self.form]}-{self.model.name.removeprefix('zero-')}"
