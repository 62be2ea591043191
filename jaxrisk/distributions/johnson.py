"""Johnson's SU law."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import PRNGKeyArray, Scalar

from jaxrisk.distributions.law import Law, Value, as_float
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number


class JohnsonSU(Law):
    """The law of sinh((N + skew) / shape), N standard normal, with mean 0 and variance 1: `jsu`.

    It is the unbounded law of Johnson (1949). All its moments are finite.

    Args:
        skew: From -5 to 5. Below zero, the left tail is the longer.
        shape: From 0.5 to 50. The smaller it is, the heavier the tails.

    Example:
        >>> round(float(JohnsonSU(-0.5, 2.0).quantile(0.01)), 2)
        -2.79
    """

    skew: Number = param(-0.2, Interval(-5.0, 5.0))
    shape: Number = param(2.0, Interval(0.5, 50.0, reciprocal=True))

    @property
    def _raw_mean(self) -> Scalar:
        return jnp.exp(0.5 / self.shape**2) * jnp.sinh(self.skew / self.shape)

    @property
    def _raw_sd(self) -> Scalar:
        excess = jnp.expm1(self.shape**-2)
        return jnp.sqrt(0.5 * excess * ((1 + excess) * jnp.cosh(2 * self.skew / self.shape) + 1))

    def _to_normal(self, x: Value) -> tuple[Value, Value]:
        """Return the normal variable N behind `x`, and the cosh of (N + skew) / shape."""
        raw = self._raw_mean + self._raw_sd * x
        # Take arcsinh by a logarithm, which a loop can vectorise, on the side that keeps digits.
        sign, cosh = jnp.where(raw < 0, -1, 1), jnp.sqrt(1 + raw * raw)
        return self.shape * sign * jnp.log(sign * raw + cosh) - self.skew, cosh

    def _from_normal(self, normal: Value) -> Value:
        return (jnp.sinh((normal + self.skew) / self.shape) - self._raw_mean) / self._raw_sd

    def logpdf(self, x: Value) -> Value:
        normal, cosh = self._to_normal(x)
        constant = jnp.log(self.shape * self._raw_sd) - 0.5 * math.log(2 * math.pi)
        return constant - jnp.log(cosh) - 0.5 * normal * normal

    def cdf(self, x: Value) -> Value:
        return ndtr(self._to_normal(as_float(x))[0])

    def quantile(self, p: Value) -> Value:
        return self._from_normal(ndtri(as_float(p)))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Value:
        return self._from_normal(jax.random.normal(key, shape))

    def _exponential_moment(self, power: int, normal: Value) -> Value:
        """E[exp(power (N + skew) / shape) 1(N <= normal)]."""
        rate = power / self.shape
        return jnp.exp(rate * self.skew + rate * rate / 2) * ndtr(normal - rate)

    def partial_mean(self, x: Value) -> Value:
        normal = self._to_normal(as_float(x))[0]
        up, mass, down = (self._exponential_moment(power, normal) for power in (1, 0, -1))
        return ((up - down) / 2 - self._raw_mean * mass) / self._raw_sd

    @property
    def abs_mean(self) -> Scalar | float:
        return -2 * self.partial_mean(jnp.zeros_like(self.shape))

    @property
    def downside_square(self) -> Scalar | float:
        normal, mean = self._to_normal(jnp.zeros_like(self.shape))[0], self._raw_mean
        m = {power: self._exponential_moment(power, normal) for power in range(-2, 3)}
        square = (m[2] - 2 * m[0] + m[-2]) / 4
        return (square - mean * (m[1] - m[-1]) + mean * mean * m[0]) / self._raw_sd**2
