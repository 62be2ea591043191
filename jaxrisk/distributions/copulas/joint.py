"""Laws of several returns at once."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jaxrisk.distributions.copulas import margins
from jaxrisk.distributions.copulas.elliptical import GaussianCopula, TCopula, t_radius
from jaxrisk.distributions.copulas.family import CopulaLaw
from jaxrisk.distributions.empirical import Empirical
from jaxrisk.distributions.law import Law, LocationScale
from jaxrisk.distributions.simulation import Simulation
from jaxrisk.distributions.symmetric import Normal, StudentT
from jaxrisk.distributions.tail_moments import TailMoments, linear_tail_moments
from jaxrisk.runtime.batches import where
from jaxrisk_kernels.numerics import correlation

Vector = Float[Array, " asset"]
Matrix = Float[Array, "asset asset"]


class JointLaw(eqx.Module):
    """Margins joined by a copula.

    Attributes:
        margins: A law with a leading axis of `size` on every array.
        copula: A `CopulaLaw`, or a `Mixture` of them.
        own, fallback: An asset that has no margin of its `own` is normal, with this deviation.
    """

    margins: Any
    copula: Any
    size: int = eqx.field(static=True)
    own: Bool[Array, " asset"] | None = None
    fallback: Vector | None = None

    def each(self, function: Callable[..., Any], *by_asset: Any) -> Any:
        """`function(margin, *items)` for each asset."""

        def arrays(*items: Any) -> Any:
            return jax.tree.map(jnp.asarray, function(*items))

        mapped = eqx.filter_vmap(arrays, axis_size=self.size)
        found = mapped(self.margins, *by_asset)
        if self.fallback is None:
            return found
        normal = LocationScale(Normal(), jnp.zeros_like(self.fallback), self.fallback)
        return where(self.own, found, mapped(normal, *by_asset))

    @property
    def mean(self) -> Vector:
        return self.each(lambda law: law.mean)

    @property
    def spread(self) -> Vector:
        return self.each(lambda law: law.spread)

    def cdf(self, y: Vector) -> Vector:
        """The CDF of each margin."""
        return self.each(margins.probability, y)

    def logpdf(self, y: Vector) -> Scalar:
        separate = self.each(lambda law, y: law.logpdf(y), y).sum()
        return separate + self.copula.logpdf(margins.normal_score(self.cdf(y)))

    def sample(self, key: PRNGKeyArray) -> Vector:
        return self.each(margins.outcome, self.copula.sample(key))

    def _draws(self, key: PRNGKeyArray, paths: int) -> Float[Array, "asset path"]:
        scores = jax.vmap(self.copula.sample, out_axes=1)(jax.random.split(key, paths))
        return jax.vmap(margins.look_up)(self.each(margins.quantile_table), scores)

    def simulation(self, key: PRNGKeyArray, paths: int) -> Simulation:
        return Simulation.of(self._draws(key, paths).T)

    def portfolio(self, weights: Vector, key: PRNGKeyArray, paths: int) -> Empirical:
        return Empirical(weights @ self._draws(key, paths))

    def as_copula(self) -> "JointLaw":
        return self


def elliptical_logpdf(
    q: Float[Array, "... asset asset"], shocks: Float[Array, "... asset"], nu: Scalar | None
) -> Float[Array, "..."]:
    """The log-density of a normal or t vector with unit variances and `q`'s correlations."""
    size, variances = q.shape[-1], jnp.diagonal(q, 0, -2, -1)
    log_det, distance = correlation.log_det_and_distance(q, shocks * jnp.sqrt(variances))
    log_volume = (jnp.log(variances).sum(axis=-1) - log_det) / 2
    return elliptical_of(log_volume, distance, size, nu)


def elliptical_of(log_volume: Array, distance: Array, size: int, nu: Scalar | None) -> Array:
    """Return a normal or t vector's log-density, from -log det(R) / 2 and x' R^-1 x."""
    if nu is None:
        return log_volume - (size * math.log(2 * math.pi) + distance) / 2
    peak = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * jnp.log(math.pi * (nu - 2))
    return log_volume + peak - (nu + size) / 2 * jnp.log1p(distance / (nu - 2))


class EllipticalLaw(eqx.Module):
    """A multivariate normal law, or t if `nu` is given, with the correlations of `q`."""

    mean: Vector
    spread: Vector
    q: Matrix
    nu: Scalar | None

    @property
    def correlation(self) -> Matrix:
        scale = jax.lax.rsqrt(jnp.diagonal(self.q))
        return self.q * scale * scale[:, None]

    @property
    def _shock(self) -> Law:
        return Normal() if self.nu is None else StudentT(self.nu)

    def cdf(self, y: Vector) -> Vector:
        """The CDF of each margin."""
        return self._shock.cdf((y - self.mean) / self.spread)

    def logpdf(self, y: Vector) -> Scalar:
        shocks = (y - self.mean) / self.spread
        return elliptical_logpdf(self.q, shocks, self.nu) - jnp.log(self.spread).sum()

    def sample(self, key: PRNGKeyArray) -> Vector:
        normal_key, radius_key = jax.random.split(key)
        normals = jax.random.normal(normal_key, self.mean.shape, self.mean.dtype)
        shocks = (jnp.linalg.cholesky(self.correlation) * normals).sum(axis=1)
        if self.nu is not None:
            shocks *= t_radius(radius_key, self.nu) * jnp.sqrt(1 - 2 / self.nu)
        return self.mean + self.spread * shocks

    def portfolio(self, weights: Vector, key: PRNGKeyArray, paths: int) -> LocationScale:
        exposure = weights * self.spread
        variance = jnp.maximum(exposure @ self.correlation @ exposure, 0)
        return LocationScale(self._shock, weights @ self.mean, jnp.sqrt(variance))

    def simulation(self, key: PRNGKeyArray, paths: int) -> Simulation:
        factor = self.spread[:, None] * jnp.linalg.cholesky(self.correlation)

        def draw(key: PRNGKeyArray, count: int) -> Float[Array, "path asset"]:
            normal_key, radius_key = jax.random.split(key)
            moves = jax.random.normal(normal_key, (count, len(factor)), factor.dtype) @ factor.T
            if self.nu is not None:
                radius = jax.vmap(t_radius, (0, None))(jax.random.split(radius_key, count), self.nu)
                moves *= radius[:, None] * jnp.sqrt(1 - 2 / self.nu)
            return self.mean + moves

        return Simulation.drawn(draw, key, paths, len(factor))

    def tail_moments(self, weights: Vector, var: Scalar, upper: bool) -> TailMoments:
        covariance = self.spread * (self.correlation @ (weights * self.spread))
        return linear_tail_moments(self._shock, self.mean, covariance, weights, var, upper)

    @property
    def copula(self) -> CopulaLaw:
        rho = self.correlation[correlation.pair_indices(len(self.q))]
        family = GaussianCopula(rho) if self.nu is None else TCopula(rho, self.nu)
        return CopulaLaw(family, family.coordinates)

    def as_copula(self) -> JointLaw:
        laws = eqx.filter_vmap(lambda m, s: LocationScale(self._shock, m, s))
        return JointLaw(laws(self.mean, self.spread), self.copula, len(self.q))
