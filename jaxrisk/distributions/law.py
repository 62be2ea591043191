"""What every univariate law offers."""

import abc
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxrisk.distributions.support import inverse_reach
from jaxrisk_kernels.numerics.quadrature import half_line, integrate
from jaxrisk_kernels.numerics.roots import invert_cdf

# A law's functions take plain numbers as well as arrays.
if TYPE_CHECKING:
    Value: TypeAlias = Array | Any
else:
    Value = Float[Array, "..."]


def as_float(x: ArrayLike) -> Value:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


class Law(eqx.Module):
    """A law on the real line, with scalar parameters. Its functions act elementwise.

    A subclass must give `logpdf`. The rest follows by quadrature and root-finding, and can be
    overridden with closed forms. A model's shocks are taken to have mean 0 and variance 1, unless
    the law overrides `mean` and `variance`.

    Example:
        >>> class Laplace(Law):
        ...     def logpdf(self, x):
        ...         return -abs(x) * 2**0.5 - np.log(2) / 2
        >>> round(float(Laplace().quantile(0.01)), 2)
        -2.77
    """

    @abc.abstractmethod
    def logpdf(self, x: Value) -> Value:
        """The log-density."""

    def pdf(self, x: Value) -> Value:
        """The density at `x`."""
        return jnp.exp(self.logpdf(x))

    def split_density(self, x: Value) -> tuple[Value, Value | float]:
        """Return the density as (a, b) in b exp(a), which saves a mixture some logarithms."""
        return self.logpdf(x), 1.0

    def cdf(self, x: Value) -> Value:
        """The probability of a value at or below `x`."""
        x = as_float(x)
        tail = self._tail_integral(x, 0)
        return jnp.where(x <= self.mean, tail, 1 - tail)

    def partial_mean(self, x: Value) -> Value:
        """E[X 1(X <= x)]."""
        x = as_float(x)
        tail = self._tail_integral(x, 1)
        return jnp.where(x <= self.mean, tail, self.mean - tail)

    def quantile(self, p: Value) -> Value:
        """The value at which the CDF is `p`."""
        return _quantile(self, as_float(p))

    def expected_shortfall(self, p: Value) -> Value:
        """The mean of the lowest share `p` of outcomes."""
        return self.tail_risk(as_float(p))[1]

    def tail_risk(self, level: Value, upper: bool = False) -> tuple[Value, Value]:
        """VaR and ES: the point beyond which lies a share `level`, and the mean beyond it."""
        if upper:
            var = self.quantile(1 - level)
            return var, (self.mean - self.partial_mean(var)) / level
        var = self.quantile(level)
        return var, self.partial_mean(var) / level

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Value:
        """Independent draws, in an array of this shape."""
        tiny = float(jnp.finfo(float).eps)
        return self.quantile(jax.random.uniform(key, shape, minval=tiny, maxval=1 - tiny))

    @property
    def mean(self) -> Scalar | float:
        """The law's mean, which is zero for a law of shocks."""
        return 0.0

    @property
    def variance(self) -> Scalar | float:
        """The law's variance, which is one for a law of shocks that has a variance."""
        return 1.0

    @property
    def spread(self) -> Scalar | float:
        """The standard deviation; a law that has none gives a finite scale in its place."""
        return self.variance**0.5

    @property
    def mode(self) -> Scalar | float:
        """The peak, where a density may have a kink. The mean will do for a smooth one."""
        return self.mean

    @property
    def abs_mean(self) -> Scalar | float:
        """E|X|."""
        return self.mean - 2 * self.partial_mean(jnp.zeros(()))

    @property
    def downside_square(self) -> Scalar | float:
        """E[X^2 1(X < 0)]."""
        return self._integral_to_end(jnp.zeros(()), -jnp.ones(()), 2, 1.0)

    def shifted(self, offset: Scalar) -> "Law":
        """The law of X + offset."""
        return LocationScale(self, offset, 1.0)

    def _tail_integral(self, x: Value, power: int) -> Value:
        """The integral of y^power f(y) from `x` outwards, away from the mean."""
        return self._integral_to_end(x, jnp.where(x <= self.mean, -1, 1), power, self.spread)

    def _integral_to_end(self, x: Value, side: Value, power: int, unit: Scalar | float) -> Value:
        """The integral of y^power f(y) from `x` to the end of the support on that `side`."""
        lower, upper = inverse_reach(self)
        inverse = jnp.where(side < 0, lower, upper)
        left = 1 - side * (x - self.mean) * inverse  # of the way from the mean to the end
        beyond = left <= 0
        x, squeeze = jnp.where(beyond, self.mean, x), unit * inverse / jnp.where(beyond, 1, left)

        def integrand(distance: Scalar) -> Value:
            # The half line is bent onto what is left, so that no jump falls between two nodes.
            shrink = 1 / (1 + distance * squeeze)
            y = x + side * unit * distance * shrink
            return y**power * self.pdf(y) * shrink**2

        return jnp.where(beyond, 0, unit * integrate(integrand, half_line(), x))


@eqx.filter_custom_jvp
def _quantile(law: Law, p: Value) -> Value:
    dtype = jnp.result_type(p, law.spread, *jax.tree.leaves(eqx.filter(law, eqx.is_inexact_array)))
    p, centre, spread = (jnp.asarray(value, dtype) for value in (p, law.mean, law.spread))
    return invert_cdf(law.cdf, law.pdf, p, centre, spread)


@_quantile.def_jvp
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Value, Value]:
    """Differentiate cdf(x) = p, not the search for x."""
    law, p = primals
    x = _quantile(law, p)
    d_gap = eqx.filter_jvp(lambda law, p: p - law.cdf(x), primals, tangents)[1]
    return x, d_gap / law.pdf(x)


class LocationScale(Law):
    """The law of `location + scale * Z`, with Z from `shock`: what most models predict.

    Args:
        shock: The law of Z.
        location, scale: The shift and the stretch.
        inverse_scale: 1 / scale, which may be given in its place.

    Example:
        >>> float(LocationScale(Normal(), 1.0, 2.0).variance)
        4.0
    """

    shock: Law
    location: Scalar | float
    # Likelihoods divide by the scale, and most recursions give its reciprocal just as cheaply.
    inverse_scale: Scalar | float

    def __init__(
        self,
        shock: Law,
        location: Scalar | float = 0.0,
        scale: Scalar | float = 1.0,
        *,
        inverse_scale: Scalar | float | None = None,
    ) -> None:
        self.shock = shock
        self.location = location
        self.inverse_scale = 1 / scale if inverse_scale is None else inverse_scale

    @property
    def scale(self) -> Scalar | float:
        return 1 / self.inverse_scale

    def standardise(self, x: Value) -> Value:
        return (x - self.location) * self.inverse_scale

    def logpdf(self, x: Value) -> Value:
        return self.shock.logpdf(self.standardise(x)) + jnp.log(self.inverse_scale)

    def split_density(self, x: Value) -> tuple[Value, Value | float]:
        return self.shock.logpdf(self.standardise(x)), self.inverse_scale

    def cdf(self, x: Value) -> Value:
        return self.shock.cdf(self.standardise(x))

    def partial_mean(self, x: Value) -> Value:
        z = self.standardise(x)
        return self.location * self.shock.cdf(z) + self.scale * self.shock.partial_mean(z)

    def quantile(self, p: Value) -> Value:
        return self.location + self.scale * self.shock.quantile(p)

    def tail_risk(self, level: Value, upper: bool = False) -> tuple[Value, Value]:
        var, es = self.shock.tail_risk(level, upper)
        return self.location + self.scale * var, self.location + self.scale * es

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Value:
        return self.location + self.scale * self.shock.sample(key, shape)

    @property
    def mean(self) -> Scalar | float:
        return self.location + self.scale * self.shock.mean

    @property
    def variance(self) -> Scalar | float:
        return self.scale**2 * self.shock.variance

    @property
    def spread(self) -> Scalar | float:
        return self.scale * self.shock.spread

    def shifted(self, offset: Scalar) -> Law:
        return LocationScale(self.shock, self.location + offset, inverse_scale=self.inverse_scale)
