"""EGARCH, whose recursion moves the log variance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.models.volatility.base import Draws, InLogs, Volatility
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import variance as recursions


def intercept_bound(side: int) -> Any:
    """Bound omega to keep the long-run log variance near the window's; beta = 1 may drift."""
    return lambda m, window: (1 - m.beta) * (jnp.log(window.variance) + 12 * side) + 0.01 * side


def _least_egarch_alpha(model: Any, _: Window) -> Scalar:
    """Return alpha's lower bound: zero, unless the user has fixed alpha below that."""
    return jnp.clip(model.alpha, -1, 0)


class EGARCH(InLogs, Volatility):
    """The exponential GARCH of Nelson (1991), which moves the log variance.

        log h' = omega + alpha (|z| - E|z|) + gamma z + beta log h

    h is the conditional variance of the return y, and a prime marks the next day.

    Args:
        law: Of the shocks z = y / sqrt(h); normal by default.
        omega: The intercept.
        alpha: The weight of a shock's size. It is estimated at zero or above: below that, an error
            in h can grow from day to day, and the likelihood breaks up into useless spikes.
        gamma: The weight of the shock itself; negative if losses raise the variance more.
        beta: The persistence, within 0.9999 of zero.

    Example:
        >>> float(EGARCH(beta=0.98).persistence)
        0.98
    """

    law: Law = Normal()
    omega: Number = param(0.0, Interval(intercept_bound(-1), intercept_bound(1)))
    alpha: Number = param(0.14, Interval(_least_egarch_alpha, 3.0))
    gamma: Number = param(-0.08, Interval(-2.0, 2.0))
    beta: Number = param(0.97, Interval(-0.9999, 0.9999, bend=-5.0))

    def next_level(self, level: Scalar, y: Scalar) -> Scalar:
        z = y * self.inverse_scale(level)
        parameters = (self.omega, self.alpha, self.gamma, self.beta)
        return recursions.egarch_step(level, z, *parameters, jnp.asarray(self.law.abs_mean))

    @property
    def persistence(self) -> Scalar:
        return self.beta

    def start_values(
        self, variance: Draws, decay: Draws, reaction: Draws, leverage: Draws
    ) -> dict[str, Draws]:
        slopes = {
            "alpha": 0.04 + reaction * (1 - 0.7 * leverage),
            "gamma": -1.2 * reaction * leverage,
        }
        return {"omega": decay * np.log(variance), **slopes, "beta": 1 - decay}
