"""CAViaR: an autoregression of the VaR itself."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Scalar

from jaxrisk.errors import check_choice
from jaxrisk.models.core.loss import FittedByLoss, TailForecast
from jaxrisk.models.quantiles.start import first_loss, least_loss
from jaxrisk.models.volatility.base import log_uniform
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.status import Status
from jaxrisk.window import Window

# The parameters that each form has.
FORMS = {
    "as": ("omega", "alpha", "gamma", "beta"),
    "sav": ("omega", "alpha", "beta"),
    "ig": ("omega", "alpha", "beta"),
    "adaptive": ("speed",),
}
_SHARPNESS = 10.0
# How far the ES lies beyond the VaR until there is a hit: about right for a normal law.
_FIRST_EXCESS = 0.2


class CAViaRState(NamedTuple):
    size: Scalar  # minus the VaR
    excess: Scalar  # the sum so far of the losses beyond the VaR, over the level
    sizes: Scalar  # the sum so far of `size`
    floor: Scalar
    scale: Scalar


def _least_omega(model: Any, window: Window) -> Scalar:
    return 1e-8 * window.variance if model.form == "ig" else -0.2 * window.scale


def _most_omega(model: Any, window: Window) -> Scalar:
    return 25 * window.variance if model.form == "ig" else 5 * window.scale


def _least_alpha(model: Any, _: Window) -> float:
    return 0.0 if model.form == "ig" else -0.5


def _most_alpha(model: Any, _: Window) -> float:
    return 10.0 if model.form == "ig" else 3.0


class CAViaR(FittedByLoss):
    """The conditional autoregressive VaR of Engle and Manganelli (2004), by the quantile loss.

        as        q' = omega + (alpha + gamma 1[y < 0]) |y| + beta q
        sav       q' = omega + alpha |y| + beta q
        ig        q'^2 = omega + alpha y^2 + beta q^2
        adaptive  q' = q + speed (1 / (1 + exp(10 (y + q) / s)) - level)

    q is minus the VaR of the return y, s the window's standard deviation, and a prime marks the
    next day. q starts from the quantile of the window's first 300 returns. The ES is a multiple of
    the VaR, as in Taylor (2019): 1 + sum(max(-q - y, 0)) / (level sum(q)), over the dates so far.

    Args:
        form: "as" (asymmetric slope), "sav" (symmetric absolute value), "ig" (indirect GARCH) or
            "adaptive". Parameters that the form does not have are None.
        omega, alpha, gamma, beta, speed: The first start of their estimation.
        level: As for `FittedByLoss`.

    Example:
        >>> model = CAViaR("sav", level=0.05)
        >>> model.name, model.gamma
        ('caviar-sav', None)
    """

    form: str = eqx.field(default="as", static=True)
    omega: Number = param(0.08, Interval(_least_omega, _most_omega, bend=3.0))
    alpha: Number = param(0.15, Interval(_least_alpha, _most_alpha, bend=2.0))
    gamma: Number = param(0.1, Interval(-3.0, 3.0))
    beta: Number = param(0.88, Interval(0.0, 0.9999, bend=-3.0))
    speed: Number = param(0.5, Interval(0.0, 5.0, unit=1, bend=2.0))

    def __post_init__(self) -> None:
        own = FORMS[check_choice("CAViaR form", self.form, FORMS)]
        for name in {*FORMS["as"], "speed"} - set(own):
            setattr(self, name, None)

    def init(self, window: Window) -> CAViaRState:
        size = first_loss(window, self.level)
        return CAViaRState(size, _FIRST_EXCESS * size, size, least_loss(window), window.scale)

    def predict(self, state: CAViaRState) -> TailForecast:
        return TailForecast(-state.size, -state.size * (1 + state.excess / state.sizes))

    def update(self, state: CAViaRState, y: Scalar) -> CAViaRState:
        return state._replace(
            size=jnp.maximum(self._next_size(state.size, y, state.scale), state.floor),
            excess=state.excess + jnp.maximum(-state.size - y, 0) * (1 / self.level),
            sizes=state.sizes + state.size,
        )

    def _next_size(self, size: Scalar, y: Scalar, scale: Scalar) -> Scalar:
        if self.form == "adaptive":
            hit = jax.nn.sigmoid(-(y + size) * (_SHARPNESS / scale))
            return size + self.speed * (hit - self.level)
        if self.form == "ig":
            return jnp.sqrt(self.omega + self.alpha * y * y + self.beta * size * size)
        symmetric = self.omega + self.alpha * jnp.abs(y) + self.beta * size
        return symmetric - self.gamma * jnp.minimum(y, 0) if self.form == "as" else symmetric

    def loss(self, forecast: TailForecast, y: Scalar) -> Scalar:
        return super().loss(TailForecast(forecast.var), y)

    def loss_unit(self, window: Window) -> Scalar:
        return window.scale * self.level**0.5

    def status(self, state: CAViaRState) -> Int[Array, ""]:
        return (state.size <= state.floor).astype(jnp.int32) * int(Status.VARIANCE_FLOOR)

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        """Draw starts with a mean VaR of 1.2 to 3, a random share of it from the news."""
        decay = log_uniform(rng, np.full(count, 0.01), 0.5)
        total = decay * rng.uniform(1.2, 3.0, count) ** (2 if self.form == "ig" else 1)
        news = total * rng.uniform(0.3, 1.0, count)
        leverage = rng.random(count) * (self.form == "as")
        values = {
            "omega": total - news,
            "alpha": 1.25 * news * (1 - leverage),
            "gamma": 2.5 * news * leverage,
            "beta": 1 - decay,
            "speed": log_uniform(rng, np.full(count, 0.02), 3.0),
        }
        return self._with(**{name: values[name] for name in FORMS[self.form]})

    def default_name(self) -> str:
        return "caviar" if self.form == "as" else f"caviar-{self.form}"
