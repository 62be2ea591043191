"""The law of a sample: for historical simulation, residuals and simulated paths."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.distributions.law import Law, Value, as_float
from jaxrisk.parameters.constraints import given


class Empirical(Law):
    """The law in which the first `count` of `values` are equally likely. It has no density.

    Quantiles interpolate linearly between order statistics, as NumPy's do by default, and ES is
    the mean of the values at or beyond the quantile.

    Args:
        values: The sample.
        count: How many of them are real; by default all.

    Example:
        >>> float(Empirical([-2.0, 0.0, 2.0]).quantile(0.25))
        -1.0
    """

    values: Float[Array, " size"] = given()
    count: Int[Array, ""] | None = None

    @property
    def _size(self) -> int | Int[Array, ""]:
        return len(self.values) if self.count is None else self.count

    def _mean_of(self, terms: Value) -> Value:
        return jnp.where(jnp.arange(len(self.values)) < self._size, terms, 0).sum(-1) / self._size

    def logpdf(self, x: Value) -> Value:
        return jnp.full_like(as_float(x), jnp.nan)

    def cdf(self, x: Value) -> Value:
        return self._mean_of((self.values <= as_float(x)[..., None]).astype(self.values.dtype))

    def partial_mean(self, x: Value) -> Value:
        return self._mean_of(jnp.where(self.values <= as_float(x)[..., None], self.values, 0))

    def quantile(self, p: Value) -> Value:
        real = jnp.arange(len(self.values)) < self._size
        ordered = jnp.sort(jnp.where(real, self.values, jnp.inf))
        position = as_float(p) * (self._size - 1)
        below = jnp.floor(position).astype(int)
        low, high = ordered[below], ordered[jnp.minimum(below + 1, self._size - 1)]
        return low + (position - below) * (high - low)

    def tail_risk(self, level: Value, upper: bool = False) -> tuple[Value, Value]:
        if upper:
            var, es = Empirical(-self.values, self.count).tail_risk(level)
            return -var, -es
        var = self.quantile(level)
        return var, self.partial_mean(var) / self.cdf(var)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Value:
        return jnp.asarray(self.values)[jax.random.randint(key, shape, 0, self._size)]

    @property
    def mean(self) -> Scalar | float:
        return self._mean_of(self.values)

    @property
    def variance(self) -> Scalar | float:
        return self._mean_of((self.values - self.mean) ** 2)


class Resampled(Empirical):
    """`Empirical` for ascending `values`, without interpolation.

    VaR is an order statistic, so that ES is exactly the integral of the quantile function.
    """

    def has_mean(self, upper: bool) -> bool:
        return True

    def _rank(self, p: Value) -> Int[Array, "..."]:
        # 5% of 1,000 is the 50th, however the product is rounded.
        position = p * self._size * (1 - 8 * jnp.finfo(p.dtype).eps)
        return jnp.maximum(jnp.ceil(position).astype(jnp.int32) - 1, 0)

    def quantile(self, p: Value) -> Value:
        return jnp.asarray(self.values)[self._rank(as_float(p))]

    def tail_risk(self, level: Value, upper: bool = False) -> tuple[Value, Value]:
        level, ranks = as_float(level), jnp.arange(len(self.values))
        values = jnp.asarray(self.values)
        values = values[jnp.maximum(self._size - 1 - ranks, 0)] if upper else values
        weights = jnp.clip((level * self._size)[..., None] - ranks, 0, 1)
        return values[self._rank(level)], (weights * values).sum(-1) / weights.sum(-1)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Value:
        return self.quantile(jax.random.uniform(key, shape, self.values.dtype))

    @property
    def variance(self) -> float:
        """A variance of one, so that a model's volatility is reported unchanged."""
        return 1.0
