"""Strict stationarity of a recursion whose level is multiplied by beta + slope |z|^power.

The condition is E log(beta + slope |z|^power) < 0 (Nelson, 1990), and needs no variance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxrisk_kernels.logarithm import vector_log
from jaxrisk_kernels.stable import centre, promoted
from jaxrisk_kernels.stable_spline import spline_logpdf

Nodes = Float[Array, " node"]

_NODES_PER_SIDE = 40
_MAX_STEPS = 60


@jax.jit
def log_moment_rule(index: Scalar, skew: Scalar) -> tuple[Nodes, Nodes]:
    """Nodes and weights for the mean of a function that is smooth in log |z| on each side of 0.

    They crowd around the size of the mode, where a skewed law's peak is narrow in log |z|.
    """
    index, skew = promoted(index, skew)
    middle = jnp.sqrt(2 + centre(index, skew) ** 2)
    grid = jnp.asarray(np.linspace(-1, 1, _NODES_PER_SIDE), index.dtype)
    # log |z| = log middle + sinh(reach grid) / middle, which runs to about 16 either way.
    angle = jnp.log(32 * middle) * grid
    size = middle * jnp.exp(jnp.sinh(angle) / middle)
    nodes = jnp.concatenate([-size, size])
    weights = jnp.exp(spline_logpdf(nodes, index, skew)) * jnp.tile(size * jnp.cosh(angle), 2)
    return nodes, weights / weights.sum()


@jax.jit
def zero_growth_point(weights: Nodes, base: Nodes, gain: Nodes, most: float) -> Scalar:
    """The x at which sum(weights log(base + x gain)) is zero, or else 0 or `most`."""
    # Convergence is quadratic, so the step that is taken from this close ends within rounding.
    tolerance = float(jnp.finfo(weights.dtype).eps) ** 0.5
    tiny = float(jnp.finfo(weights.dtype).tiny) ** 0.25

    def growth(x: Scalar) -> Scalar:
        return (weights * vector_log(base + x * gain + tiny)).sum()

    def gap(x: Scalar) -> Scalar:
        """Increasing, and zero at the answer even if that is an end of the range."""
        value = growth(x)
        return jnp.where(x >= most, x - most, jnp.where(x <= 0, x, value))

    def solve(_: object, start: Scalar) -> Scalar:
        # Growth is convex in log x, so Newton's method descends to the root without overshooting.
        def descend(search: tuple) -> tuple:
            x, _, steps = search
            value, slope = jax.jvp(growth, (x,), (x,))
            lower = x * jnp.exp(-jnp.maximum(value, 0) / jnp.maximum(slope, tiny))
            return lower, (value > tolerance) & (lower > 0), steps + 1

        first = (start, jnp.asarray(True), 0)
        return lax.while_loop(lambda s: s[1] & (s[2] < _MAX_STEPS), descend, first)[0]

    start = jnp.asarray(most, weights.dtype)
    return lax.custom_root(gap, start, solve, lambda linear, y: y / linear(jnp.ones_like(y)))
