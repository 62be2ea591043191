"""The models of Patton, Ziegel and Chen (2019), which minimise the FZ0 loss of VaR and ES."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxrisk.models.core import Search
from jaxrisk.models.core.loss import FittedByLoss, TailForecast
from jaxrisk.models.quantiles.start import first_loss
from jaxrisk.models.volatility.base import VARIANCE_CEILING, log_uniform
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.window import Window

_FACTOR_LIMIT = float(np.log(VARIANCE_CEILING)) / 2
# The width of the step that stands for a hit in derivatives, as a share of the VaR.
_HIT_WIDTH = 0.1


@jax.custom_jvp
def _hit(margin: Scalar) -> Scalar:
    """Return 1[margin >= 0], the indicator of a hit.

    Its true derivative of zero would hide from a search that hits come and go.
    """
    return (margin >= 0).astype(margin.dtype)


@_hit.defjvp
def _hit_jvp(primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Scalar, Scalar]:
    smooth = jax.nn.sigmoid(primals[0] / _HIT_WIDTH)
    return _hit(*primals), smooth * (1 - smooth) / _HIT_WIDTH * tangents[0]


def _least_b(model: Any, _: Window) -> Scalar:
    return 4 * model.a


def _most_b(model: Any, _: Window) -> Scalar:
    return 1.01 * model.a


class GASFZ(FittedByLoss):
    """The one-factor score-driven model of Patton, Ziegel and Chen (2019), `gas-fz`.

        VaR = a exp(k), ES = b exp(k), k' = beta k + gamma (1[y <= VaR] y / (level ES) - 1)

    y is the return, and a prime marks the next day. The factor k starts at zero. The loss jumps
    wherever a hit comes or goes, so its gradient is taken with the hit smoothed.

    Args:
        a, b: The VaR and the ES where k is zero, with b < a < 0.
        gamma: The weight of the score, at least zero.
        beta: The persistence, from 0 to 0.9999.
        level: As for `FittedByLoss`.

    Example:
        >>> [float(value) for value in GASFZ(a=-2.0, b=-3.0, level=0.025).predict(0.0)]
        [-2.0, -3.0]
    """

    a: Number = param(-1.8, Interval(-8.0, -0.05, unit=1, bend=-2.0))
    b: Number = param(-2.5, Interval(_least_b, _most_b, bend=-2.0))
    gamma: Number = param(0.005, Interval(0.0, 0.2, bend=5.0))
    beta: Number = param(0.98, Interval(0.0, 0.9999, bend=-6.0))

    def init(self, window: Window) -> Scalar:
        return jnp.zeros_like(window.mean)

    def predict(self, state: Scalar) -> TailForecast:
        return TailForecast(self.a * jnp.exp(state), self.b * jnp.exp(state))

    def update(self, state: Scalar, y: Scalar) -> Scalar:
        shock = y * jnp.exp(-state)
        score = _hit(shock * (1 / self.a) - 1) * shock * (1 / (self.level * self.b)) - 1
        return jnp.clip(self.beta * state + self.gamma * score, -_FACTOR_LIMIT, _FACTOR_LIMIT)

    @property
    def search(self) -> Search:
        """Search from many starts, as a jump in the loss ends each descent early."""
        return Search(starts=48, carried=4, scouts=4)

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        a = -rng.uniform(0.9, 3.0, count)
        return self._with(
            a=a,
            b=a * rng.uniform(1.15, 1.7, count),
            gamma=log_uniform(rng, np.full(count, 0.001), 0.03),
            beta=1 - log_uniform(rng, np.full(count, 0.002), 0.1),
        )

    def default_name(self) -> str:
        return "gas-fz"


class GARCHFZ(FittedByLoss):
    """The GARCH model of Patton, Ziegel and Chen (2019), fitted by FZ0: `garch-fz`.

        q'^2 = omega + alpha y^2 + beta q^2, VaR = -q, ES = -ratio q

    y is the return, and a prime marks the next day. q starts from the quantile of the window's
    first 300 returns. The paper fixes its intercept at one, which ties it to a unit; its a is
    -sqrt(omega), its b is ratio times a, and its gamma is alpha / omega.

    Args:
        omega: The intercept, above zero.
        alpha: The weight of the last squared return, at least zero.
        beta: The weight of the last squared VaR, from 0 to 0.9999.
        ratio: The ES over the VaR, from 1.01 to 4.
        level: As for `FittedByLoss`.

    Example:
        >>> [float(value) for value in GARCHFZ(ratio=1.5, level=0.025).predict(4.0)]
        [-2.0, -3.0]
    """

    omega: Number = param(0.1, Interval(1e-6, 25.0, unit=2, bend=8.0))
    alpha: Number = param(0.3, Interval(0.0, 10.0, bend=4.0))
    beta: Number = param(0.9, Interval(0.0, 0.9999, bend=-4.0))
    ratio: Number = param(1.35, Interval(1.01, 4.0, bend=2.0))

    def init(self, window: Window) -> Scalar:
        return first_loss(window, self.level) ** 2

    def predict(self, state: Scalar) -> TailForecast:
        var = -jnp.sqrt(state)
        return TailForecast(var, self.ratio * var)

    def update(self, state: Scalar, y: Scalar) -> Scalar:
        return self.omega + self.alpha * y * y + self.beta * state

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        decay = log_uniform(rng, np.full(count, 0.01), 0.5)
        total, share = decay * rng.uniform(1.2, 3.0, count) ** 2, rng.uniform(0.3, 0.98, count)
        ratio = rng.uniform(1.15, 1.7, count)
        return self._with(
            omega=total * (1 - share), alpha=total * share, beta=1 - decay, ratio=ratio
        )

    def default_name(self) -> str:
        return "garch-fz"
