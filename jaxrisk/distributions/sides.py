"""One tail of a day's law, from a law of extremes. Losses are positive; `p` is a daily chance."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxrisk.distributions.extreme import ExceedanceLaw, ExtremeLaw, MaximumLaw
from jaxrisk.distributions.law import Value
from jaxrisk_kernels.numerics.extremes import from_variate
from jaxrisk_kernels.numerics.quadrature import gauss_legendre, integrate


class Side(eqx.Module):
    """The worst `share` of days, whose losses are `start` or more."""

    law: eqx.AbstractVar[ExtremeLaw]

    @property
    @abc.abstractmethod
    def share(self) -> Value | float: ...

    @property
    @abc.abstractmethod
    def start(self) -> Value: ...

    @abc.abstractmethod
    def loss(self, p: Value) -> Value:
        """The loss that a day exceeds with probability `p`."""

    @abc.abstractmethod
    def probability(self, loss: Value) -> Value: ...

    @abc.abstractmethod
    def log_density(self, loss: Value) -> Value: ...

    @abc.abstractmethod
    def _integral(self, p: Value, loss: Value) -> Value: ...

    def integral(self, p: Value, loss: Value) -> Value:
        """The integral of `loss` over the probabilities up to `p`, given the loss at `p`."""
        return jnp.where(p <= 0, 0, jnp.where(self.law.has_mean, self._integral(p, loss), jnp.inf))

    def draw(self, key: PRNGKeyArray, p: Value) -> Value:
        """Random losses, given `p` uniform up to `share`."""
        return self.loss(p)


class Exceedances(Side):
    """A share `rate` of days exceed a threshold, and then follow `law`."""

    law: ExceedanceLaw
    rate: Value

    @property
    def share(self) -> Value:
        return self.rate

    @property
    def start(self) -> Value:
        return self.law.least

    def loss(self, p: Value) -> Value:
        return self.law.exceeded_with(jnp.minimum(p / self.share, 1))

    def probability(self, loss: Value) -> Value:
        return self.share * self.law.survival(loss)

    def log_density(self, loss: Value) -> Value:
        return jnp.log(self.share) + self.law.logpdf(loss)

    def _integral(self, p: Value, loss: Value) -> Value:
        return p * loss + self.share * self.law.stop_loss(loss)

    def draw(self, key: PRNGKeyArray, p: Value) -> Value:
        return self.law.draw(key, p / self.share)


def share_of_blocks(block: int) -> float:
    """Return the share of days that a tail fitted to block maxima describes.

    Maxima say little about losses that nine blocks in ten exceed, or about the middle half.
    """
    return min(1 - 0.1 ** (1 / block), 0.25)


class Maxima(Side):
    """The worst of `block` days follows `law`, so one day's CDF is its `block`-th root."""

    law: MaximumLaw
    block: int = eqx.field(static=True)

    @property
    def share(self) -> float:
        return share_of_blocks(self.block)

    @property
    def start(self) -> Value:
        survival = 1 - (1 - self.share) ** self.block
        return self.law.exceeded_with(jnp.full_like(self.law.powers[0][0], survival))

    def loss(self, p: Value) -> Value:
        return self.law.exceeded_with(-jnp.expm1(self.block * jnp.log1p(-p)))

    def probability(self, loss: Value) -> Value:
        return -jnp.expm1(jnp.log1p(-self.law.survival(loss)) / self.block)

    def log_density(self, loss: Value) -> Value:
        log_cdf = jnp.log1p(-self.law.survival(loss))
        return self.law.logpdf(loss) + (1 / self.block - 1) * log_cdf - jnp.log(self.block)

    def _integral(self, p: Value, loss: Value) -> Value:
        # Powers of p hold the singularity and have exact integrals; quadrature takes the rest.
        powers = [(jnp.where(k > 0, c, 0), jnp.maximum(k, 0)) for c, k in self.law.powers]

        def remainder(t: Value) -> Value:
            variate = -jnp.log(self.block * p * t)
            return self.loss(p * t) - sum(c * from_variate(variate, k) for c, k in powers)

        variate = -jnp.log(self.block * p)
        exact = sum(c * (from_variate(variate, k) + 1) / (1 - k) for c, k in powers)
        return p * (exact + integrate(remainder, gauss_legendre(32, 4), loss))
