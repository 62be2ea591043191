"""The asymmetric power ARCH."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.models.volatility.base import Draws, Volatility, require_variance
from jaxrisk.models.volatility.garch import MAX_PERSISTENCE
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.logarithm import vector_log
from jaxrisk_kernels.numerics.quadrature import half_line, integrate


def _least_omega(model: Any, window: Window) -> Scalar:
    return 1e-8 * window.scale**model.delta


def _most_omega(model: Any, window: Window) -> Scalar:
    return 10 * window.scale**model.delta


def _most_alpha(model: Any, _: Window) -> Scalar:
    return (MAX_PERSISTENCE - model.beta) / model.mean_news


def _most_beta(model: Any, _: Window) -> Scalar:
    return MAX_PERSISTENCE - model.alpha * model.mean_news


class APARCH(Volatility):
    """The asymmetric power ARCH of Ding, Granger and Engle (1993).

        s'^delta = omega + alpha (|y| - gamma y)^delta + beta s^delta

    y is a return of mean zero, s its standard deviation, and a prime marks the next day.

    Args:
        law: Of the shocks z = y / s; normal by default.
        omega: The intercept, above zero.
        alpha: The weight of the news, at least zero.
        gamma: Between -1 and 1; positive if losses raise the variance more.
        beta: At least zero, with alpha E(|z| - gamma z)^delta + beta < 1.
        delta: The power, from 0.2 to 4.

    Example:
        >>> round(float(APARCH(alpha=0.1, gamma=0.0, beta=0.85, delta=2.0).persistence), 2)
        0.95
    """

    law: Law = Normal()
    # With bounds that are functions, `unit` only tells the default prior that this is a scale.
    omega: Number = param(0.03, Interval(_least_omega, _most_omega, unit=1, bend=8.0))
    alpha: Number = param(0.08, Interval(0.0, _most_alpha, bend=2.5))
    gamma: Number = param(0.4, Interval(-0.9999, 0.9999))
    beta: Number = param(0.89, Interval(0.0, _most_beta, bend=-4.0))
    delta: Number = param(1.4, Interval(0.2, 4.0, bend=1.0))

    def __check_init__(self) -> None:
        require_variance(self)

    def to_level(self, variance: Scalar) -> Scalar:
        return variance ** (self.delta / 2)

    def inverse_scale(self, level: Scalar) -> Scalar:
        return jnp.exp(jnp.log(level) * (-1 / self.delta))

    def next_level(self, level: Scalar, y: Scalar) -> Scalar:
        # A size of zero has no logarithm, and its power no finite slope.
        size = jnp.abs(y) - self.gamma * y
        power = jnp.exp(self.delta * jnp.log(jnp.where(size > 0, size, 1)))
        return self.omega + self.alpha * jnp.where(size > 0, power, 0) + self.beta * level

    @property
    def mean_news(self) -> Scalar:
        """The mean of the news term, E(|z| - gamma z)^delta."""

        def integrand(size: Scalar) -> Scalar:
            power = self.delta * vector_log(size)
            gains, losses = (jnp.exp(power + self.law.logpdf(z)) for z in (size, -size))
            return (1 - self.gamma) ** self.delta * gains + (1 + self.gamma) ** self.delta * losses

        return integrate(integrand, half_line(65), self.delta)

    @property
    def persistence(self) -> Scalar:
        return self.alpha * self.mean_news + self.beta

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        return super().random_starts(rng, count)._with(delta=rng.uniform(0.8, 2.4, count))

    def start_values(
        self, variance: Draws, decay: Draws, reaction: Draws, leverage: Draws
    ) -> dict[str, Draws]:
        slopes = {"alpha": reaction, "gamma": 0.9 * leverage}
        return {"omega": variance**0.75 * decay, **slopes, "beta": 1 - decay - reaction}
