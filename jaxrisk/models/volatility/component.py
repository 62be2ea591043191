"""The component GARCH."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.distributions.catalogue import random_laws
from jaxrisk.models.core import Search
from jaxrisk.models.volatility.base import ConditionalScale, log_uniform, require_variance
from jaxrisk.models.volatility.garch import MAX_PERSISTENCE
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number, known_zero
from jaxrisk.window import Window


class ComponentState(NamedTuple):
    level: Scalar
    floor: Scalar
    trend: Scalar


def _least_rho(model: Any, _: Window) -> Scalar:
    return model.alpha + jnp.maximum(model.beta, model.phi)


def _rho(model: Any) -> Any:
    """Return rho, or its largest value while it has yet to be decoded.

    A fixed value is checked before the free ones are set, which may then make room for it.
    """
    return MAX_PERSISTENCE if known_zero(model.rho) else model.rho


def _most_alpha(model: Any, _: Window) -> Scalar:
    return _rho(model) - jnp.maximum(model.beta, model.phi)


def _least_beta(model: Any, _: Window) -> Scalar:
    return model.phi


def _most_beta(model: Any, _: Window) -> Scalar:
    return _rho(model) - model.alpha


def _most_phi(model: Any, window: Window) -> Scalar:
    return _most_beta(model, window) if known_zero(model.beta) else model.beta


class CGARCH(ConditionalScale):
    """The component GARCH of Engle and Lee (1999): a variance that reverts to a slow trend.

        q' = omega + rho q + phi (y^2 - h)
        h' = q' + alpha (y^2 - q) + beta (h - q)

    y is a return of mean zero, h its conditional variance, q the trend, and a prime marks the next
    day. Both start from the same value. The bounds are the paper's, which keep h positive.

    Args:
        law: Of the shocks; normal by default.
        omega: The trend's intercept, above zero.
        rho: The trend's persistence, below one.
        alpha, beta: Of the deviation from the trend; at least zero, with alpha + beta <= rho.
        phi: The trend's weight of news, from 0 to beta.

    Example:
        >>> round(float(CGARCH(omega=0.02, rho=0.99).long_run_level), 2)
        2.0
    """

    law: Law = Normal()
    omega: Number = param(0.01, Interval(1e-8, 10.0, unit=2, bend=10.0))
    rho: Number = param(0.99, Interval(_least_rho, MAX_PERSISTENCE, bend=-6.0))
    alpha: Number = param(0.07, Interval(0.0, _most_alpha, bend=2.5))
    beta: Number = param(0.83, Interval(_least_beta, _most_beta, bend=-2.5))
    phi: Number = param(0.03, Interval(0.0, _most_phi, bend=3.0))

    def __check_init__(self) -> None:
        require_variance(self)

    @property
    def persistence(self) -> Scalar:
        return self.rho

    def init(self, window: Window) -> ComponentState:
        level, floor = super().init(window)
        return ComponentState(level, floor, level)

    def update(self, state: ComponentState, y: Scalar) -> ComponentState:
        level, floor, trend = state
        moved = self.omega + self.rho * trend + self.phi * (y * y - level)
        level = moved + self.alpha * (y * y - trend) + self.beta * (level - trend)
        return ComponentState(self.limited(level, floor), floor, moved)

    @property
    def search(self) -> Search:
        """Search from several starts, as either component alone gives a maximum."""
        return Search(starts=8, carried=2)

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        decay, alpha, phi, fading = (
            log_uniform(rng, np.full(count, low), high)
            for low, high in ((0.001, 0.05), (0.02, 0.2), (0.005, 0.1), (0.02, 0.6))
        )
        return self._with(
            law=random_laws(self.law, rng, count),
            omega=decay * np.exp(rng.normal(0, 1, count)),
            rho=1 - decay,
            alpha=alpha,
            beta=1 - decay - fading - alpha,
            phi=phi,
        )
