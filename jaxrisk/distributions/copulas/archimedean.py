"""The Clayton, Gumbel and Frank copulas of two series, and their rotations."""

import abc
import dataclasses
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import ArrayLike, PRNGKeyArray, Scalar

from jaxrisk.distributions.choices import following
from jaxrisk.distributions.copulas.family import Association, Family, Pairs, Scores
from jaxrisk.distributions.law import Value
from jaxrisk.errors import InputError
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk_kernels.numerics.quadrature import gauss_legendre, integrate

# The signs that a rotation gives the two normal scores: 90 degrees is the density at (1 - u, v).
ROTATIONS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}

_LEAST, _MOST = 1e-4, 50.0


def _minus_log_uniform(z: Value) -> Value:
    """-log Phi(z), precise in both tails."""
    tail = 0.5 * erfc(jnp.abs(z) * math.sqrt(0.5))
    return -jnp.where(z < 0, jnp.log(tail), jnp.log1p(-tail))


def _normal_score(x: Value) -> Value:
    """The inverse of `_minus_log_uniform`."""
    low = x > math.log(2)
    tail = jnp.where(low, jnp.exp(-x), -jnp.expm1(-x))
    return jnp.where(low, 1, -1) * ndtri(jnp.maximum(tail, jnp.finfo(x.dtype).eps))


class Archimedean(Family):
    """The base of Archimedean copulas. Subclasses work unrotated, at x = -log u, y = -log v."""

    plausible: ClassVar[tuple[float, float]]
    theta: eqx.AbstractVar[Scalar]
    rotation: int = eqx.field(default=0, static=True, kw_only=True)

    @abc.abstractmethod
    def _theta(self, f: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def _log_density(self, theta: Scalar, x: Scalar, y: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def _conditional(self, theta: Scalar, x: Value, y: Value) -> Value:
        """P(V <= v | U = u)."""

    @abc.abstractmethod
    def _draw(self, theta: Scalar, exponentials: Value) -> tuple[Scalar, Scalar]:
        """x and y, from four standard exponential draws."""

    @abc.abstractmethod
    def _tau_and_tails(self, theta: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """Kendall's tau, and the lower and the upper tail dependence."""

    @property
    def name(self) -> str:
        return f"{type(self).__name__.lower()}{self.rotation or ''}"

    @property
    def limits(self) -> tuple[float, float]:
        return math.log(_LEAST), math.log(_MOST)

    def _signs(self, like: Value) -> Value:
        return jnp.array(ROTATIONS[self.rotation], like.dtype)

    def for_assets(self, count: int) -> Self:
        if count != 2:
            raise InputError(
                f"the {self.name} copula joins two series, and the data has {count}; pick two "
                "columns, or use the gaussian or t copula"
            )
        return self

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        return dataclasses.replace(self, theta=rng.uniform(*self.plausible, count))  # type: ignore[arg-type]

    def features(self, z: Scores) -> tuple[Value, ...]:
        return jnp.unstack(_minus_log_uniform(z * self._signs(z)), axis=-1)

    def density_and_score(self, f: Pairs, features: tuple[Scalar, ...]) -> tuple[Scalar, Pairs]:
        (at,) = jnp.unstack(f)
        log_density, score = jax.jvp(
            lambda f: self._log_density(self._theta(f), *features), (at,), (jnp.ones_like(at),)
        )
        return log_density, jnp.stack([score])

    def sample(self, f: Pairs, key: PRNGKeyArray) -> Scores:
        draws = jax.random.exponential(key, (4,), f.dtype) + jnp.finfo(f.dtype).eps
        return self._signs(f) * _normal_score(jnp.stack(self._draw(self._theta(f[0]), draws)))

    def conditional(self, f: Pairs, i: ArrayLike, j: ArrayLike, z_i: Value, z_j: Value) -> Value:
        signs = self._signs(f)
        x, y = _minus_log_uniform(signs[i] * z_i), _minus_log_uniform(signs[j] * z_j)
        below = self._conditional(self._theta(f[0]), x, y)
        return jnp.where(signs[j] > 0, below, 1 - below)

    def association(self, f: Pairs) -> Association:
        tau, lower, upper = (value[None] for value in self._tau_and_tails(self._theta(f[0])))
        correlation = jnp.sin(math.pi / 2 * tau)
        if self.rotation in (90, 270):
            return Association(-correlation, 0 * lower, 0 * upper)
        return Association(correlation, *((upper, lower) if self.rotation else (lower, upper)))


class Clayton(Archimedean):
    """C = (u^-theta + v^-theta - 1)^(-1 / theta), with dependence in the lower tail."""

    plausible: ClassVar[tuple[float, float]] = (0.1, 3.0)
    theta: Number = param(1.0, Interval(_LEAST, _MOST, bend=6.0))

    @property
    def coordinates(self) -> Pairs:
        return jnp.log(self.theta)[None]

    def _theta(self, f: Scalar) -> Scalar:
        return jnp.exp(f)

    def _log_sum(self, theta: Scalar, x: Value, y: Value) -> Value:
        """log(u^-theta + v^-theta - 1), without overflow."""
        high, low = jnp.maximum(x, y), jnp.minimum(x, y)
        return theta * high + jnp.log1p(-jnp.exp(theta * (low - high)) * jnp.expm1(-theta * low))

    def _log_density(self, theta: Scalar, x: Scalar, y: Scalar) -> Scalar:
        log_sum = self._log_sum(theta, x, y)
        return jnp.log1p(theta) + (1 + theta) * (x + y) - (2 + 1 / theta) * log_sum

    def _conditional(self, theta: Scalar, x: Value, y: Value) -> Value:
        return jnp.exp((1 + theta) * (x - self._log_sum(theta, x, y) / theta))

    def _draw(self, theta: Scalar, exponentials: Value) -> tuple[Scalar, Scalar]:
        x, step = exponentials[0], jnp.expm1(theta / (1 + theta) * exponentials[1])
        return x, jax.nn.softplus(theta * x + jnp.log(step)) / theta

    def _tau_and_tails(self, theta: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        return theta / (theta + 2), 2 ** (-1 / theta), jnp.zeros_like(theta)


def _slope_of_norm(theta: Scalar, norm: Scalar) -> tuple[Scalar]:
    """Return the slope in theta of a drawn norm, whose CDF is 1 - exp(-norm) (1 + norm / theta)."""
    return (-norm / (theta * (theta - 1 + norm)),)


class Gumbel(Archimedean):
    """C = exp(-(x^theta + y^theta)^(1 / theta)), with dependence in the upper tail."""

    plausible: ClassVar[tuple[float, float]] = (1.05, 2.5)
    theta: Number = param(1.5, Interval(1 + _LEAST, _MOST, bend=6.0))

    @property
    def coordinates(self) -> Pairs:
        return jnp.log(self.theta - 1)[None]

    def _theta(self, f: Scalar) -> Scalar:
        return 1 + jnp.exp(f)

    def _log_norm(self, theta: Scalar, x: Value, y: Value) -> Value:
        high, low = jnp.log(jnp.maximum(x, y)), jnp.log(jnp.minimum(x, y))
        return high + jnp.log1p(jnp.exp(theta * (low - high))) / theta

    def _log_density(self, theta: Scalar, x: Scalar, y: Scalar) -> Scalar:
        log_norm = self._log_norm(theta, x, y)
        norm = jnp.exp(log_norm)
        powers = (theta - 1) * jnp.log(x * y) + (1 - 2 * theta) * log_norm
        return x + y - norm + powers + jnp.log(norm + (theta - 1))

    def _conditional(self, theta: Scalar, x: Value, y: Value) -> Value:
        log_norm = self._log_norm(theta, x, y)
        return jnp.exp(x - jnp.exp(log_norm) + (theta - 1) * (jnp.log(x) - log_norm))

    def _draw(self, theta: Scalar, exponentials: Value) -> tuple[Scalar, Scalar]:
        # -log C(U, V) is Gamma(2) with probability 1 / theta and else Gamma(1), and the share of
        # x^theta in its power is uniform.
        first, second, choice, split = exponentials
        norm = first + jnp.where(choice > jnp.log(theta), second, 0)
        norm = following(norm, (theta,), theta, slopes=_slope_of_norm)
        return norm * jnp.exp(-split / theta), norm * (-jnp.expm1(-split)) ** (1 / theta)

    def _tau_and_tails(self, theta: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        return 1 - 1 / theta, jnp.zeros_like(theta), 2 - 2 ** (1 / theta)


class Frank(Archimedean):
    """Dependence of either sign, and none in the tails. A rotation only changes theta's sign."""

    plausible: ClassVar[tuple[float, float]] = (-3.0, 10.0)
    theta: Number = param(2.0, Interval(-_MOST, _MOST))

    # A correlation is about theta / 6 at first, so these coordinates move as elliptical ones do.
    @property
    def coordinates(self) -> Pairs:
        return jnp.arcsinh(self.theta / 6)[None]

    @property
    def limits(self) -> tuple[float, float]:
        return -math.asinh(_MOST / 6), math.asinh(_MOST / 6)

    def _theta(self, f: Scalar) -> Scalar:
        """Return theta, kept off zero where the formulas are 0 / 0, with its gradient intact."""
        theta, least = 3 * (jnp.exp(f) - jnp.exp(-f)), float(jnp.finfo(f.dtype).eps) ** (1 / 3)
        return theta + jax.lax.stop_gradient(jnp.where(jnp.abs(theta) < least, least - theta, 0))

    def _parts(self, theta: Scalar, x: Value, y: Value) -> tuple[Value, Value]:
        """Two positive terms in the ratio of P(V <= v | u) to P(V > v | u)."""
        u, v = jnp.exp(-x), jnp.exp(-y)
        tilt = jnp.exp(theta * (v - u) / 2)
        below, above = -jnp.expm1(-theta * v), -jnp.expm1(theta * jnp.expm1(-y))
        return below * tilt / theta, above / (tilt * theta)

    def _log_density(self, theta: Scalar, x: Scalar, y: Scalar) -> Scalar:
        below, above = self._parts(theta, x, y)
        return jnp.log(-jnp.expm1(-theta) / theta) - 2 * jnp.log(below + above)

    def _conditional(self, theta: Scalar, x: Value, y: Value) -> Value:
        below, above = self._parts(theta, x, y)
        return below / (below + above)

    def _draw(self, theta: Scalar, exponentials: Value) -> tuple[Scalar, Scalar]:
        x = exponentials[0]
        odds = jnp.log(jnp.expm1(exponentials[1])) - theta * jnp.exp(-x)
        v = (jnp.logaddexp(0, odds) - jnp.logaddexp(-theta, odds)) / theta
        return x, -jnp.log(jnp.clip(v, 0, 1))

    def _tau_and_tails(self, theta: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        debye = integrate(lambda t: theta * t / jnp.expm1(theta * t), gauss_legendre(40), theta)
        return 1 - 4 / theta * (1 - debye), jnp.zeros_like(theta), jnp.zeros_like(theta)
