"""What each asset returns when a portfolio is at a given value, or beyond it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxrisk.distributions.law import Law

Vector = Float[Array, " asset"]


class TailMoments(NamedTuple):
    """The assets' moments at and beyond a value of the portfolio's return.

    None is divided by a probability, so a mixture's are the mean of its components'.
    """

    density: Scalar  # of the portfolio's return at the value
    at: Vector  # that density, times the assets' mean returns given the value
    beyond: Vector  # the mean of the assets' returns, counting zero unless beyond the value


def linear_tail_moments(
    shock: Law, mean: Vector, covariance: Vector, weights: Vector, value: Scalar, upper: bool
) -> TailMoments:
    """Return the tail moments of a normal or t vector, whose conditional means are linear.

    `covariance` is that of each asset with the portfolio, and `shock` must be symmetric.
    """
    scale, sign = jnp.sqrt(weights @ covariance), -1 if upper else 1
    z, response = (value - weights @ mean) / scale, covariance / scale
    density = shock.pdf(z) / scale
    beyond = mean * shock.cdf(sign * z) + sign * response * shock.partial_mean(sign * z)
    return TailMoments(density, density * (mean + response * z), beyond)
