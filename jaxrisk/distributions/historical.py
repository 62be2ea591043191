"""The law of filtered historical simulation: past days of shocks, at tomorrow's scales."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.distributions.empirical import Resampled
from jaxrisk.distributions.simulation import Simulation

Vector = Float[Array, " asset"]


class Scenarios(Resampled):
    """A portfolio's returns on past days, in ascending order."""

    @property
    def variance(self) -> Scalar:  # type: ignore[override]
        return self._mean_of((self.values - self.mean) ** 2)


class HistoricalLaw(eqx.Module):
    """`mean + spread * shocks[t]`, for each of the first `count` days with equal probability."""

    mean: Vector
    spread: Vector
    shocks: Float[Array, "day asset"]
    count: Int[Array, ""]

    def logpdf(self, y: Vector) -> Scalar:
        return jnp.full_like(y[0], jnp.nan)

    def sample(self, key: PRNGKeyArray) -> Vector:
        return self.mean + self.spread * self.shocks[jax.random.randint(key, (), 0, self.count)]

    def simulation(self, key: PRNGKeyArray, paths: int) -> Simulation:
        """Return each past day once as an outcome, so nothing is random."""
        return dataclasses.replace(
            Simulation.of(self.mean + self.spread * self.shocks), law=self._scenarios
        )

    def portfolio(self, weights: Vector, key: PRNGKeyArray, paths: int) -> Scenarios:
        return self._scenarios(self.simulation(key, paths).portfolio(weights))

    def _scenarios(self, returns: Float[Array, " day"]) -> Scenarios:
        real = jnp.arange(len(returns)) < self.count
        return Scenarios(
            jnp.where(real, jnp.sort(jnp.where(real, returns, jnp.inf)), 0), self.count
        )
