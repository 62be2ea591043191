"""An equal mixture of many laws of one kind: the posterior predictive law."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxrisk.distributions.law import Law, Value
from jaxrisk.distributions.simulation import Simulation
from jaxrisk.distributions.tail_moments import TailMoments


class MixtureOfDraws(Law):
    """`laws` has a leading axis of `size` on every array."""

    laws: Any
    size: int = eqx.field(static=True)

    def _each(self, function: Callable[[Any], Any]) -> Array:
        return eqx.filter_vmap(lambda law: jnp.asarray(function(law)), axis_size=self.size)(
            self.laws
        )

    def logpdf(self, x: Value) -> Value:
        return logsumexp(self._each(lambda law: law.logpdf(x)), axis=0) - jnp.log(self.size)

    def cdf(self, x: Value) -> Value:
        return self._each(lambda law: law.cdf(x)).mean(axis=0)

    def partial_mean(self, x: Value) -> Value:
        return self._each(lambda law: law.partial_mean(x)).mean(axis=0)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Value:
        def draw(key: PRNGKeyArray) -> Value:
            choice_key, draw_key = jax.random.split(key)
            index = jax.random.randint(choice_key, (), 0, self.size)
            return jax.tree.map(lambda a: a[index] if eqx.is_array(a) else a, self.laws).sample(
                draw_key
            )

        draws = jax.vmap(draw)(jax.random.split(key, shape).ravel())
        return draws.reshape(shape + draws.shape[1:])

    @property
    def mean(self) -> Scalar | float:
        return self._each(lambda law: law.mean).mean(axis=0)

    @property
    def variance(self) -> Scalar | float:
        mean = self.mean
        return self._each(lambda law: law.variance + (law.mean - mean) ** 2).mean(axis=0)

    @property
    def spread(self) -> Scalar | float:
        mean = self.mean
        return jnp.sqrt(self._each(lambda law: law.spread**2 + (law.mean - mean) ** 2).mean(axis=0))

    def portfolio(self, weights: Array, key: PRNGKeyArray, paths: int) -> Law:
        """Return the pooled law of a portfolio's return, for laws of several series."""
        each = max(paths // self.size, 100)
        laws = eqx.filter_vmap(lambda law, key: law.portfolio(weights, key, each))
        return MixtureOfDraws(laws(self.laws, jax.random.split(key, self.size)), self.size)

    def simulation(self, key: PRNGKeyArray, paths: int) -> Simulation:
        return Simulation.drawn(
            lambda key, count: self.sample(key, (count,)), key, paths, jnp.size(self.mean)
        )

    def tail_moments(self, weights: Array, var: Scalar, upper: bool) -> TailMoments:
        each = eqx.filter_vmap(lambda law: law.tail_moments(weights, var, upper))(self.laws)
        return TailMoments(*(part.mean(axis=0) for part in each))
