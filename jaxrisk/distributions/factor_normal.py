"""Mixtures of normal laws of a vector: what the factor models predict."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxrisk.distributions.choices import without_slopes
from jaxrisk.distributions.empirical import Empirical
from jaxrisk.distributions.law import Law, LocationScale
from jaxrisk.distributions.mixture import Mixture
from jaxrisk.distributions.simulation import Simulation
from jaxrisk.distributions.symmetric import Normal
from jaxrisk.distributions.tail_moments import TailMoments, linear_tail_moments
from jaxrisk.errors import InputError
from jaxrisk_kernels.numerics import factors
from jaxrisk_kernels.numerics.markov import Regimes

Vector = Float[Array, " asset"]


class FactorNormal(eqx.Module):
    """`mean + exposures @ u + sqrt(specific) * e`, for independent standard normal u and e."""

    mean: Vector
    exposures: Float[Array, "asset factor"]
    specific: Vector

    @property
    def variance(self) -> Vector:
        return (self.exposures**2).sum(1) + self.specific

    def logpdf(self, y: Vector) -> Scalar:
        (projection,) = factors.project(
            y, self.mean[None], self.exposures[None], self.specific[None]
        )
        ones = (jnp.ones_like(projection.cost),) * self.exposures.shape[1]
        gram = factors.gram(self.exposures, self.specific)
        return factors.condition(gram, ones, projection).log_density

    def combined(self, weights: Vector) -> tuple[Scalar, Float[Array, " shock"]]:
        """A portfolio's mean, and its response to each of u and e."""
        response = [weights @ self.exposures, weights * jnp.sqrt(self.specific)]
        return weights @ self.mean, jnp.concatenate(response)

    def tail_moments(self, weights: Vector, var: Scalar, upper: bool) -> TailMoments:
        covariance = self.exposures @ (weights @ self.exposures) + self.specific * weights
        return linear_tail_moments(Normal(), self.mean, covariance, weights, var, upper)

    def from_shocks(self, shocks: Float[Array, " shock"]) -> Vector:
        common, own = jnp.split(shocks, [self.exposures.shape[1]])
        return self.mean + (self.exposures * common).sum(1) + jnp.sqrt(self.specific) * own


class FullNormal(FactorNormal):
    """A normal law without specific noise: `exposures` is the covariance's Cholesky factor."""

    def logpdf(self, y: Vector) -> Scalar:
        shocks = jax.scipy.linalg.solve_triangular(self.exposures, y - self.mean, lower=True)
        return (Normal().logpdf(shocks) - jnp.log(jnp.diagonal(self.exposures))).sum()


class NormalMixture(eqx.Module):
    """A mixture of normal laws: `components[k]` with probability `weights[k]`.

    Attributes:
        draws: The size of the simulation that stands for a portfolio's law; None for the exact law.
    """

    weights: Regimes
    components: tuple[FactorNormal, ...]
    draws: int | None = eqx.field(default=None, static=True)

    @property
    def mean(self) -> Vector:
        return factors.blend(self.weights, [law.mean for law in self.components])

    @property
    def spread(self) -> Vector:
        squares = [law.variance + (law.mean - self.mean) ** 2 for law in self.components]
        return jnp.sqrt(factors.blend(self.weights, squares))

    def logpdf(self, y: Vector) -> Scalar:
        logs = jnp.stack([law.logpdf(y) for law in self.components])
        return jax.nn.logsumexp(logs, b=jnp.stack(self.weights))

    def cdf(self, y: Vector) -> Vector:
        """The CDF of each asset on its own."""
        scores = [(y - law.mean) * jax.lax.rsqrt(law.variance) for law in self.components]
        return factors.blend(self.weights, [Normal().cdf(z) for z in scores])

    def sample(self, key: PRNGKeyArray) -> Vector:
        chosen, shocks = self._draw(key, ())
        return factors.pick(chosen, [law.from_shocks(shocks) for law in self.components])

    def portfolio(self, weights: Vector, key: PRNGKeyArray, paths: int) -> Law:
        """The law of `weights @ y`: exact, or from its own `draws`, so `paths` is unused."""
        parts = [law.combined(weights) for law in self.components]
        if self.draws is not None:
            chosen, shocks = self._draw(key, (self.draws,))
            return Empirical(factors.pick(chosen, [mean + shocks @ unit for mean, unit in parts]))
        laws = tuple(LocationScale(Normal(), mean, jnp.linalg.norm(unit)) for mean, unit in parts)
        return laws[0] if len(laws) == 1 else Mixture(self.weights, laws)

    def simulation(self, key: PRNGKeyArray, paths: int) -> Simulation:
        """Simulate the assets' returns. With `draws`, these are the outcomes behind `portfolio`."""

        def draw(key: PRNGKeyArray, count: int) -> Float[Array, "path asset"]:
            chosen, shocks = self._draw(key, (count,))
            each = [jax.vmap(law.from_shocks)(shocks) for law in self.components]
            return factors.pick(chosen[:, None], each)

        if self.draws is not None:
            return Simulation.of(draw(key, self.draws))
        return Simulation.drawn(draw, key, paths, len(self.components[0].mean))

    def tail_moments(self, weights: Vector, var: Scalar, upper: bool) -> TailMoments:
        if self.draws is not None:
            raise InputError(
                "a posterior of simulated laws has no contributions; leave -mc out of the name"
            )
        each = [law.tail_moments(weights, var, upper) for law in self.components]
        return TailMoments(*(factors.blend(self.weights, part) for part in zip(*each, strict=True)))

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """A component, and shocks for its factors and assets."""
        choice_key, shock_key = jax.random.split(key)
        exposures = self.components[0].exposures
        u = jax.random.uniform(choice_key, (*shape, 1), exposures.dtype)
        chosen = (u >= jnp.cumsum(jnp.stack(self.weights))[:-1]).sum(-1)
        shocks = jax.random.normal(shock_key, (*shape, sum(exposures.shape)), exposures.dtype)
        return chosen, without_slopes(shocks, self.weights[:-1])
