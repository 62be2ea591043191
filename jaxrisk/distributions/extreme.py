"""Laws of a sample of extreme losses: of block maxima, or of the losses beyond a threshold.

They are written in survival probabilities, which keep their precision far out. A positive `shape`
is a heavy tail. Parameters may be arrays, and broadcast with the argument.
"""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaincc, gammaln
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxrisk.distributions.law import Value
from jaxrisk_kernels.compiler.logarithm import vector_log
from jaxrisk_kernels.numerics.extremes import from_variate, to_variate
from jaxrisk_kernels.numerics.roots import invert_cdf
from jaxrisk_kernels.numerics.special import sample_log_gamma


class ExtremeLaw(eqx.Module):
    @abc.abstractmethod
    def exceeded_with(self, survival: Value) -> Value:
        """The loss that is exceeded with this probability."""

    @abc.abstractmethod
    def survival(self, x: Value) -> Value: ...

    @abc.abstractmethod
    def logpdf(self, x: Value) -> Value: ...

    @property
    @abc.abstractmethod
    def has_mean(self) -> Bool[Array, "..."]: ...


class MaximumLaw(ExtremeLaw):
    """A law for the largest loss of a block."""

    @property
    @abc.abstractmethod
    def powers(self) -> list[tuple[Value, Value]]:
        """Pairs (c, k): at a small survival s, the loss grows as the sum of c s^-k / k."""

    @property
    def has_mean(self) -> Bool[Array, "..."]:
        return self.powers[-1][1] < 1


class ExceedanceLaw(ExtremeLaw):
    """A law for the losses beyond `threshold`."""

    threshold: Value

    @abc.abstractmethod
    def stop_loss(self, x: Value) -> Value:
        """E max(X - x, 0), from `least` on, where there is a mean."""

    @property
    def least(self) -> Value:
        return self.threshold

    def draw(self, key: PRNGKeyArray, survival: Value) -> Value:
        """Random losses, from uniform numbers or else from the key."""
        return self.exceeded_with(survival)


class _ThreeParameters(MaximumLaw):
    location: Value
    scale: Value
    shape: Value

    def _variate(self, x: Value) -> Value:
        return to_variate((x - self.location) / self.scale, self.shape)

    def _loss(self, variate: Value) -> Value:
        return self.location + self.scale * from_variate(variate, self.shape)

    @property
    def powers(self) -> list[tuple[Value, Value]]:
        return [(self.scale, self.shape)]

    def in_units_of(self, unit: Value) -> Self:
        return type(self)(self.location / unit, self.scale / unit, self.shape)


class GEV(_ThreeParameters):
    """CDF exp(-(1 + shape (x - location) / scale)^(-1 / shape))."""

    def exceeded_with(self, survival: Value) -> Value:
        return self._loss(-vector_log(-jnp.log1p(-survival)))

    def survival(self, x: Value) -> Value:
        return -jnp.expm1(-jnp.exp(-self._variate(x)))

    def logpdf(self, x: Value) -> Value:
        y = self._variate(x)
        inside = -jnp.log(self.scale) - (1 + self.shape) * y - jnp.exp(-y)
        return jnp.where(jnp.isinf(y), -jnp.inf, inside)


class GeneralisedLogistic(_ThreeParameters):
    """CDF 1 / (1 + (1 + shape (x - location) / scale)^(-1 / shape))."""

    def exceeded_with(self, survival: Value) -> Value:
        return self._loss(vector_log((1 - survival) / survival))

    def survival(self, x: Value) -> Value:
        return jax.nn.sigmoid(-self._variate(x))

    def logpdf(self, x: Value) -> Value:
        y = self._variate(x)
        inside = -jnp.log(self.scale) - (1 + self.shape) * y - 2 * jax.nn.softplus(-y)
        return jnp.where(jnp.isinf(y), -jnp.inf, inside)


class Wakeby(MaximumLaw):
    """The Wakeby law, which is defined by its quantiles.

    At survival s: location + alpha (1 - s^beta) / beta - gamma (1 - s^-delta) / delta.
    """

    location: Value
    alpha: Value
    beta: Value
    gamma: Value
    delta: Value

    @property
    def powers(self) -> list[tuple[Value, Value]]:
        return [(self.alpha, -self.beta), (self.gamma, self.delta)]

    def _loss(self, variate: Value) -> Value:
        # A fit that fell back to the GPD has no first term, even at an infinite variate.
        terms = (jnp.where(c == 0, 0, c * from_variate(variate, k)) for c, k in self.powers)
        return sum(terms, self.location)

    def _variate(self, x: Value) -> Value:
        """Find minus the log of the survival by bisection, as it has no closed form."""
        limits = jnp.finfo(jnp.result_type(x, self.location))
        reach = 64.0

        def halve(_: Array, bracket: tuple[Value, Array]) -> tuple[Value, Array]:
            low, width = bracket
            return jnp.where(self._loss(low + width) <= x, low + width, low), width / 2

        start = (0 * (x + self.location), jnp.asarray(reach / 2, limits.dtype))
        variate = lax.fori_loop(0, limits.nmant + 8, halve, start)[0]
        return jnp.where(x >= self._loss(jnp.asarray(reach, limits.dtype)), jnp.inf, variate)

    def exceeded_with(self, survival: Value) -> Value:
        return self._loss(-vector_log(survival))

    def survival(self, x: Value) -> Value:
        return jnp.exp(-self._variate(x))

    def logpdf(self, x: Value) -> Value:
        y = self._variate(x)
        slope = self.alpha * jnp.exp(-self.beta * y) + self.gamma * jnp.exp(self.delta * y)
        return jnp.where(jnp.isinf(y) | (x < self.location), -jnp.inf, -y - jnp.log(slope))


class GPD(ExceedanceLaw):
    """Survival (1 + shape (x - threshold) / scale)^(-1 / shape)."""

    scale: Value
    shape: Value

    def _variate(self, x: Value) -> Value:
        return to_variate(jnp.maximum(x - self.threshold, 0) / self.scale, self.shape)

    def exceeded_with(self, survival: Value) -> Value:
        return self.threshold + self.scale * from_variate(-vector_log(survival), self.shape)

    def survival(self, x: Value) -> Value:
        return jnp.exp(-self._variate(x))

    def logpdf(self, x: Value) -> Value:
        y = self._variate(x)
        inside = -jnp.log(self.scale) - (1 + self.shape) * y
        return jnp.where(jnp.isinf(y) | (x < self.threshold), -jnp.inf, inside)

    def stop_loss(self, x: Value) -> Value:
        return self.scale / (1 - self.shape) * jnp.exp((self.shape - 1) * self._variate(x))

    @property
    def has_mean(self) -> Bool[Array, "..."]:
        return self.shape < 1


class BiExponential(ExceedanceLaw):
    """A law of exceedances that is made of two exponential pieces.

    The hazard is 1 / `near_scale` from the threshold to `break_point`, then 1 / `far_scale`.
    """

    break_point: Value
    near_scale: Value
    far_scale: Value

    def _cumulative_hazard(self, x: Value) -> Value:
        near = jnp.clip(x, self.threshold, self.break_point) - self.threshold
        return near / self.near_scale + jnp.maximum(x - self.break_point, 0) / self.far_scale

    def exceeded_with(self, survival: Value) -> Value:
        hazard = -vector_log(survival)
        near = jnp.minimum(hazard, self._cumulative_hazard(self.break_point))
        return self.threshold + near * self.near_scale + (hazard - near) * self.far_scale

    def survival(self, x: Value) -> Value:
        return jnp.exp(-self._cumulative_hazard(x))

    def logpdf(self, x: Value) -> Value:
        # The fitted break lies on an observation, which takes the higher of the two densities.
        near = jnp.where(x <= self.break_point, self.near_scale, jnp.inf)
        scale = jnp.minimum(near, jnp.where(x >= self.break_point, self.far_scale, jnp.inf))
        return jnp.where(x < self.threshold, -jnp.inf, -jnp.log(scale) - self._cumulative_hazard(x))

    def stop_loss(self, x: Value) -> Value:
        beyond = self.survival(jnp.maximum(x, self.break_point))
        return self.near_scale * (self.survival(x) - beyond) + self.far_scale * beyond

    @property
    def has_mean(self) -> Bool[Array, "..."]:
        return jnp.isfinite(self.far_scale)


class LogPearson(ExceedanceLaw):
    """The log of the loss is a shifted gamma variable with this mean, deviation and skewness.

    What that would put below the threshold stays at the threshold.
    """

    log_mean: Value
    log_deviation: Value
    log_skewness: Value

    @property
    def _gamma(self) -> tuple[Value, Value, Value]:
        """The origin, slope and order in: log loss = origin + slope * Gamma(order)."""
        order, slope = 4 / self.log_skewness**2, self.log_deviation * self.log_skewness / 2
        return self.log_mean - order * slope, slope, order

    def _variate(self, x: Value) -> Value:
        origin, slope, _ = self._gamma
        return jnp.maximum((jnp.log(jnp.maximum(x, self.threshold)) - origin) / slope, 0)

    def _loss(self, log_variate: Value) -> Value:
        origin, slope, _ = self._gamma
        return jnp.maximum(jnp.exp(origin + slope * jnp.exp(log_variate)), self.threshold)

    def _oriented(self, probability: Value) -> Value:
        """Return `probability`, or its complement if a negative skewness mirrors the law."""
        return jnp.where(self.log_skewness > 0, probability, 1 - probability)

    @property
    def least(self) -> Value:
        lowest = jnp.where(self.log_skewness > 0, jnp.exp(self._gamma[0]), 0)
        return jnp.maximum(lowest, self.threshold)

    def exceeded_with(self, survival: Value) -> Value:
        order = self._gamma[2]
        # The root is minus the log of the gamma variable, in which its survival rises.
        root = invert_cdf(
            lambda v: gammaincc(order, jnp.exp(-v)),
            lambda v: jnp.exp(-order * v - jnp.exp(-v) - gammaln(order)),
            self._oriented(survival),
            -jnp.log(order),
            lax.rsqrt(order),
        )
        return self._loss(-root)

    def survival(self, x: Value) -> Value:
        beyond = self._oriented(gammaincc(self._gamma[2], self._variate(x)))
        return jnp.where(x < self.threshold, 1, beyond)

    def logpdf(self, x: Value) -> Value:
        (_, slope, order), g = self._gamma, self._variate(x)
        inside = (order - 1) * jnp.log(g) - g - gammaln(order) - jnp.log(jnp.abs(slope) * x)
        return jnp.where((g == 0) | (x < self.threshold), -jnp.inf, inside)

    def stop_loss(self, x: Value) -> Value:
        (origin, slope, order), g = self._gamma, self._variate(x)
        tilted, plain = self._oriented(gammaincc(order, jnp.stack([g * (1 - slope), g])))
        return jnp.exp(origin - order * jnp.log1p(-slope)) * tilted - x * plain

    def draw(self, key: PRNGKeyArray, survival: Value) -> Value:
        return self._loss(sample_log_gamma(key, self._gamma[2], survival.shape))

    @property
    def has_mean(self) -> Bool[Array, "..."]:
        return self._gamma[1] < 1
