"""Joint outcomes of many assets, made a batch at a time so that they need never all be held."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrisk.distributions.empirical import Empirical

Outcomes = Float[Array, "... path asset"]

# One day of a batch holds about this many returns, which stay in a CPU's cache.
_BATCH_RETURNS = 2**17
_LEAST_BATCH = 128


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Simulated outcomes in batches. `batch(i)` gives the same ones whenever it is called.

    Attributes:
        paths: How many outcomes count. The last batch may have more.
        law: Turns the outcomes of a portfolio into its law.
    """

    batch: Callable[[Int[Array, ""]], Outcomes]
    batches: int
    paths: int
    law: Callable[[Float[Array, " path"]], Empirical] = Empirical

    @classmethod
    def of(cls, outcomes: Outcomes) -> Self:
        return cls(lambda _: outcomes, 1, outcomes.shape[-2])

    @classmethod
    def drawn(
        cls,
        draw: Callable[[PRNGKeyArray, int], Outcomes],
        key: PRNGKeyArray,
        paths: int,
        assets: int,
    ) -> Self:
        """Build a simulation from `draw(key, count)`, which gives `count` outcomes."""
        batches = -(-paths // max(_BATCH_RETURNS // assets, _LEAST_BATCH))
        size = -(-paths // batches)
        return cls(lambda number: draw(jax.random.fold_in(key, number), size), batches, paths)

    def mapped(self, function: Callable[[Outcomes], Outcomes]) -> Self:
        return dataclasses.replace(self, batch=lambda number: function(self.batch(number)))

    def outcomes(self) -> Outcomes:
        """Return the outcomes of all the batches as one array."""
        if self.batches == 1:
            return self.batch(jnp.int32(0))
        parts = jnp.moveaxis(jax.lax.map(self.batch, jnp.arange(self.batches)), 0, -3)
        return parts.reshape(*parts.shape[:-3], -1, parts.shape[-1])[..., : self.paths, :]

    def portfolio(self, weights: Float[Array, " asset"]) -> Float[Array, "... path"]:
        return self.mapped(lambda outcomes: (outcomes @ weights)[..., None]).outcomes()[..., 0]

    def averages(self, shares: Float[Array, "... mean path"]) -> Float[Array, "... mean asset"]:
        """Sums of the outcomes, each with its own share for every path."""
        if self.batches == 1:
            return shares @ self.outcomes()
        padding = [(0, 0)] * (shares.ndim - 1) + [(0, -self.paths % self.batches)]
        parts = jnp.pad(shares, padding).reshape(*shares.shape[:-1], self.batches, -1)
        numbered = (jnp.arange(self.batches), jnp.moveaxis(parts, -2, 0))
        return jax.lax.map(lambda item: item[1] @ self.batch(item[0]), numbered).sum(axis=0)
