"""The constraint that a vector of pairwise correlations forms a positive definite matrix."""

import dataclasses
import math

import jax.numpy as jnp
from jaxtyping import Scalar

from jaxrisk.parameters.constraints import Constraint, Context, Value
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import correlation


@dataclasses.dataclass(frozen=True)
class Correlations(Constraint):
    """Hyperspherical coordinates within `reach` of those of the window's own correlations.

    As variances are read in units of the window's, correlations are read as departures from the
    window's: a start of zero is the sample matrix. Steps are finest near it.
    """

    reach: float = 4.0
    bend: float = 4.0

    @property
    def _gain(self) -> float:
        return self.reach / math.sinh(self.bend)

    def decode(self, u: Value, shape: tuple[int, ...], context: Context) -> tuple[Value, Scalar]:
        swing = self.bend * (2 * u - 1)
        f = _sample_coordinates(context.window) + self._gain * jnp.sinh(swing)
        size = correlation.series_count(len(u))
        # The map is triangular: each correlation moves with its own angle, times earlier sines.
        powers = jnp.asarray(size - correlation.pair_indices(size)[0], u.dtype)
        slopes = jnp.log(2 * self.bend * self._gain * jnp.cosh(swing))
        return correlation.to_correlations(f), (slopes - powers * jnp.log(jnp.cosh(f))).sum()

    def encode(self, value: Value, context: Context) -> Value:
        departure = correlation.to_coordinates(value) - _sample_coordinates(context.window)
        return (jnp.arcsinh(departure / self._gain) / self.bend + 1) / 2


def _sample_coordinates(window: Window) -> Value:
    """Return the coordinates of the window's correlations.

    They are shrunk by one row's worth, which keeps the matrix definite. One row gives the identity.
    """
    values = jnp.asarray(window.values)
    products = values.T @ values
    scale = jnp.sqrt(jnp.diagonal(products) + 1e-12)
    first, second = correlation.pair_indices(len(products))
    sample = products[first, second] / (scale[first] * scale[second])
    return correlation.to_coordinates(sample * (1 - 1 / jnp.asarray(window.size, sample.dtype)))
