"""A finite mixture: the predictive law of a switching model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, Scalar

from jaxrisk.distributions.choices import following, without_slopes
from jaxrisk.distributions.law import Law, Value
from jaxrisk_kernels.numerics.markov import Regimes, hamilton_step, total


class Mixture(Law):
    """`components[k]` with probability `weights[k]`. Its quantiles are roots of its CDF.

    Args:
        weights: Probabilities that sum to one.
        components: A law for each.

    Example:
        >>> Mixture((0.75, 0.25), (Normal(), LocationScale(Normal(), 0.0, 2.0))).variance
        1.75
    """

    weights: Regimes
    components: tuple[Law, ...]

    def average(self, function: Callable[[Law], Value | float]) -> Value:
        pairs = zip(self.weights, self.components, strict=True)
        return total(weight * function(law) for weight, law in pairs)

    def posterior(self, x: Value) -> tuple[Regimes, Value]:
        """The probability that `x` came from each component, and the log-density at `x`."""
        logs, factors = zip(*(law.split_density(x) for law in self.components), strict=True)
        return hamilton_step([w * f for w, f in zip(self.weights, factors, strict=True)], logs)

    def logpdf(self, x: Value) -> Value:
        return self.posterior(x)[1]

    def cdf(self, x: Value) -> Value:
        return self.average(lambda law: law.cdf(x))

    def partial_mean(self, x: Value) -> Value:
        return self.average(lambda law: law.partial_mean(x))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Value:
        # Only one component's draw is kept, so all can share their random numbers.
        choice_key, draw_key = jax.random.split(key)
        draws = [law.sample(draw_key, shape) for law in self.components]
        u = jax.random.uniform(choice_key, shape)
        chosen = draws[0]
        for weight, draw in zip(self.weights, draws[1:], strict=False):
            u = u - weight
            chosen = jnp.where(u >= 0, draw, chosen)
        if len(draws) == 1:
            return chosen
        if chosen.shape != shape:
            return without_slopes(chosen, self.weights)
        return following(chosen, tuple(self.weights[:-1]), self, slopes=_slopes_in_weights)

    @property
    def mean(self) -> Scalar | float:
        return self.average(lambda law: law.mean)

    @property
    def variance(self) -> Scalar | float:
        mean = self.mean
        return self.average(lambda law: law.variance + (law.mean - mean) ** 2)

    @property
    def spread(self) -> Scalar | float:
        mean = self.mean
        return jnp.sqrt(self.average(lambda law: law.spread**2 + (law.mean - mean) ** 2))

    def shifted(self, offset: Scalar) -> Law:
        return Mixture(self.weights, tuple(law.shifted(offset) for law in self.components))


def _slopes_in_weights(law: Mixture, draws: Value) -> tuple[Value, ...]:
    """Return the draws' slopes in each weight but the last, which takes up the change."""
    *others, last = (component.cdf(draws) for component in law.components)
    density = law.pdf(draws)
    return tuple((last - other) / density for other in others)
