"""The Gaussian and t copulas, in any dimension."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr
from jaxtyping import ArrayLike, PRNGKeyArray, Scalar

from jaxrisk.distributions.copulas.family import Association, Family, Pairs, Scores
from jaxrisk.distributions.law import Value
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.parameters.correlations import Correlations
from jaxrisk_kernels.numerics import correlation, special
from jaxrisk_kernels.numerics.t_scores import normal_from_t, t_from_normal

DEGREES_OF_FREEDOM = Interval(2.1, 200.0, reciprocal=True)


class GaussianCopula(Family):
    """The Gaussian copula. `rho` holds each pair's correlation: (1, 2), (1, 3), ..., (2, 3), ..."""

    rho: Pairs = param((0.0,), Correlations())

    @property
    def name(self) -> str:
        return "gaussian"

    @property
    def coordinates(self) -> Pairs:
        return correlation.to_coordinates(jnp.asarray(self.rho))

    @property
    def limits(self) -> tuple[float, float]:
        return -6.0, 6.0

    def for_assets(self, count: int) -> Self:
        pairs = count * (count - 1) // 2
        return self if len(self.rho) == pairs else dataclasses.replace(self, rho=np.zeros(pairs))  # type: ignore[arg-type]

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        """All correlations raised or lowered together, as they are from one regime to the next."""
        size = correlation.series_count(len(self.rho))
        first, second = correlation.pair_indices(size)
        f = np.zeros((count, size, size))
        shift, noise = rng.normal(0, 0.3, (count, 1)), rng.normal(0, 0.07, (count, len(first)))
        f[:, second, first] = (shift + noise) / (1 + first)
        factor = (np.sinh(f) + np.eye(size)) / np.cumprod(np.cosh(f), axis=2)
        rho = (factor @ factor.swapaxes(1, 2))[:, first, second]
        return dataclasses.replace(self, rho=rho)  # type: ignore[arg-type]

    def features(self, z: Scores) -> tuple[Scores, Value]:
        """The point on the family's own scale, and the terms of the density that lack `f`."""
        return z, 0.5 * (z * z).sum(axis=-1)

    def density_and_score(self, f: Pairs, features: tuple[Scores, Scalar]) -> tuple[Scalar, Pairs]:
        form = correlation.quadratic_form(f, features[0])
        log_density = features[1] + form.log_volume - form.half_distance
        return log_density, form.volume_slope - form.distance_slope

    def sample(self, f: Pairs, key: PRNGKeyArray) -> Scores:
        factor = correlation.cholesky_factor(f)
        return (factor * jax.random.normal(key, (len(factor),), factor.dtype)).sum(axis=1)

    def conditional(self, f: Pairs, i: ArrayLike, j: ArrayLike, z_i: Value, z_j: Value) -> Value:
        rho = _between(f, i, j)
        return ndtr((z_j - rho * z_i) / jnp.sqrt(1 - rho**2))

    def association(self, f: Pairs) -> Association:
        return Association(correlation.to_correlations(f), jnp.zeros_like(f), jnp.zeros_like(f))


class TCopula(GaussianCopula):
    """The copula of a multivariate t law with `nu` degrees of freedom."""

    nu: Number = param(8.0, DEGREES_OF_FREEDOM)

    @property
    def name(self) -> str:
        return "t"

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        nu = 1 / rng.uniform(0.02, 0.25, count)
        return dataclasses.replace(super().random_starts(rng, count), nu=nu)  # type: ignore[arg-type]

    def features(self, z: Scores) -> tuple[Scores, Value]:
        nu, size = jnp.asarray(self.nu, z.dtype), z.shape[-1]
        x, log_kernels = t_from_normal(z, nu)
        gammas = gammaln((nu + jnp.array([size, 0, 1], z.dtype)) / 2)
        constant = (gammas * jnp.array([1, size - 1, -size], z.dtype)).sum()
        return x, constant + (nu + 1) / 2 * log_kernels.sum(axis=-1)

    def density_and_score(self, f: Pairs, features: tuple[Scores, Scalar]) -> tuple[Scalar, Pairs]:
        form = correlation.quadratic_form(f, features[0])
        power, kernel = self.nu + len(features[0]), 1 + form.half_distance * (2 / self.nu)
        log_density = features[1] + form.log_volume - power / 2 * jnp.log(kernel)
        damping = correlation.for_each_pair(kernel * (self.nu / power), len(f))
        return log_density, form.volume_slope - form.distance_slope / damping

    def sample(self, f: Pairs, key: PRNGKeyArray) -> Scores:
        normal_key, radius_key = jax.random.split(key)
        return normal_from_t(super().sample(f, normal_key) * t_radius(radius_key, self.nu), self.nu)

    def conditional(self, f: Pairs, i: ArrayLike, j: ArrayLike, z_i: Value, z_j: Value) -> Value:
        rho, nu = _between(f, i, j), self.nu
        x_i, x_j = t_from_normal(z_i, nu)[0], t_from_normal(z_j, nu)[0]
        scale = jnp.sqrt((nu + x_i**2) * (1 - rho**2) / (nu + 1))
        return special.student_t_cdf((x_j - rho * x_i) / scale, nu + 1)

    def association(self, f: Pairs) -> Association:
        rho, nu = correlation.to_correlations(f), self.nu
        tail = 2 * special.student_t_cdf(-jnp.sqrt((nu + 1) * (1 - rho) / (1 + rho)), nu + 1)
        return Association(rho, tail, tail)


def t_radius(key: PRNGKeyArray, nu: Scalar) -> Scalar:
    """sqrt(nu / chi^2), which turns a normal vector into an ordinary t vector."""
    return jnp.sqrt(nu / 2) * jnp.exp(-0.5 * special.sample_log_gamma(key, nu / 2, ()))


def _between(f: Pairs, i: ArrayLike, j: ArrayLike) -> Scalar:
    factor = correlation.cholesky_factor(f)
    return (factor[i] * factor[j]).sum()
