"""Strict stationarity of a GARCH-type recursion whose shocks need have no variance.

The recursion multiplies its state by beta + (alpha + gamma 1[z < 0]) |z|^power. It is strictly
stationary if the mean logarithm of that factor is negative (Nelson, 1990).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Scalar

from jaxrisk.distributions.optional import HasLogMoments, NeedsNoVariance, Nodes
from jaxrisk.parameters.constraints import known_zero
from jaxrisk_kernels.numerics.stable_growth import zero_growth_point

# Strict stationarity alone leaves one sign's slope unbounded while the other's and beta vanish.
_MAX_SLOPE = 2.0
# The slopes alone keep the mean log factor this far below zero, which leaves beta a range.
_LOG_GROWTH_MARGIN = 0.05


class Growth(NamedTuple):
    """The factor's coefficients, and the law of z."""

    law: NeedsNoVariance
    power: int
    alpha: Any
    gamma: Any
    beta: Any

    def critical_beta(self) -> Scalar:
        """The beta at which strict stationarity ends."""
        weights, size, down = self._news()
        news = self.alpha * (size - down) + (self.alpha + self.gamma) * down
        return zero_growth_point(weights, news, jnp.ones_like(size), 1.001)

    def upper_bound(self, name: str, margin: float) -> Scalar:
        """The value of a coefficient that leaves beta `margin` below its critical value."""
        if name == "beta":
            return jnp.maximum(self.critical_beta() - margin, 0)
        others = [self.beta] if name == "gamma" else [self.beta, self.gamma]
        if isinstance(self.law, HasLogMoments) and all(map(known_zero, others)):
            return self._bound_without_beta(name, *self.law.log_moments())
        weights, size, down = self._news()
        if name == "gamma":
            least, news, gain = -self.alpha, self.alpha * (size - down), down
        else:
            least = jnp.maximum(0, -self.gamma)
            news, gain = least * (size - down) + (least + self.gamma) * down, size
        return least + zero_growth_point(weights, self.beta + margin + news, gain, _MAX_SLOPE)

    def _news(self) -> tuple[Nodes, Nodes, Nodes]:
        """Quadrature weights, with |z|^power and its part where z < 0 at their nodes."""
        z, weights = self.law.log_moment_rule()
        size = jnp.abs(z) ** self.power
        return weights, size, jnp.where(z < 0, size, 0)

    def _bound_without_beta(self, name: str, down: Scalar, log_size: Scalar) -> Scalar:
        """Return a coefficient's upper bound where beta is zero, which has a closed form."""
        room = -self.power * log_size - _LOG_GROWTH_MARGIN
        if name == "gamma":
            room = (room - (1 - down) * jnp.log(self.alpha + 1e-12)) / down
        slope = jnp.exp(jnp.minimum(room, math.log(_MAX_SLOPE)))
        return slope - self.alpha if name == "gamma" else slope
