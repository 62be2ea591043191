"""Strict stationarity of a recursion whose level is multiplied by beta + slope |z|^power.

The condition is E log(beta + slope |z|^power) < 0 (Nelson, 1990), and needs no variance.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxrisk_kernels.compiler.logarithm import vector_log
from jaxrisk_kernels.compiler.loops import scan
from jaxrisk_kernels.numerics.stable import centre, promoted
from jaxrisk_kernels.numerics.stable_spline import spline_logpdf

Nodes = Float[Array, " node"]

_NODES_PER_SIDE = 40
_MAX_STEPS = 60


def _node(index: Scalar, skew: Scalar, place: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
    """The node on this side at this point of an even grid, and its weight but for a factor."""
    side, grid = place
    middle = jnp.sqrt(2 + centre(index, skew) ** 2)
    # log |z| = log middle + sinh(reach grid) / middle, which runs to about 16 either way.
    reach = jnp.log(32 * middle)
    up, down = jnp.exp(reach * grid), jnp.exp(-reach * grid)
    size = middle * jnp.exp((up - down) * (0.5 / middle))
    return side * size, jnp.exp(spline_logpdf(side * size, index, skew)) * size * (up + down)


def _at_each_place(function: Callable[[tuple], Any], like: Scalar) -> Any:
    """Evaluate at each place of the grid in a loop, which a CPU vectorises over the lanes."""
    sides, grid = np.meshgrid([-1, 1], np.linspace(-1, 1, _NODES_PER_SIDE), indexing="ij")
    places = tuple(jnp.asarray(part.ravel(), like.dtype) for part in (sides, grid))
    return scan(lambda _, place: (None, function(place)), None, places)[1]


@jax.custom_jvp
def _nodes(index: Scalar, skew: Scalar) -> tuple[Nodes, Nodes]:
    return _at_each_place(functools.partial(_node, index, skew), index)


@_nodes.defjvp
def _nodes_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (index, skew), one = primals, jnp.ones_like(primals[0])

    def with_slopes(place: tuple) -> tuple:
        values, by_index = jax.jvp(lambda a: _node(a, skew, place), (index,), (one,))
        return values, by_index, jax.jvp(lambda b: _node(index, b, place), (skew,), (one,))[1]

    values, *slopes = _at_each_place(with_slopes, index)
    return values, jax.tree.map(lambda a, b: a * tangents[0] + b * tangents[1], *slopes)


@jax.jit
def log_moment_rule(index: Scalar, skew: Scalar) -> tuple[Nodes, Nodes]:
    """Nodes and weights for the mean of a function that is smooth in log |z| on each side of 0.

    They crowd around the size of the mode, where a skewed law's peak is narrow in log |z|.
    """
    nodes, weights = _nodes(*promoted(index, skew))
    return nodes, weights / weights.sum()


@jax.jit
def zero_growth_point(weights: Nodes, base: Nodes, gain: Nodes, most: float) -> Scalar:
    """The x at which sum(weights log(base + x gain)) is zero, or else 0 or `most`."""
    # Convergence is quadratic, so the step that is taken from this close ends within rounding.
    tolerance = float(jnp.finfo(weights.dtype).eps) ** 0.5
    tiny = float(jnp.finfo(weights.dtype).tiny) ** 0.25

    def growth(x: Scalar) -> Scalar:
        return (weights * vector_log(base + x * gain + tiny)).sum()

    def with_log_slope(x: Scalar) -> tuple[Scalar, Scalar]:
        def add(sums: tuple[Scalar, Scalar], node: tuple) -> tuple[tuple, None]:
            weight, base, gain = node
            factor = base + x * gain + tiny
            return (sums[0] + weight * jnp.log(factor), sums[1] + weight * x * gain / factor), None

        return scan(add, (0 * x, 0 * x), (weights, base, gain))[0]

    def gap(x: Scalar) -> Scalar:
        """Return a gap that rises with x and is zero at the answer, even at an end of the range."""
        value = growth(x)
        return jnp.where(x >= most, x - most, jnp.where(x <= 0, x, value))

    def solve(_: object, start: Scalar) -> Scalar:
        # Growth is convex in log x, so Newton's method descends to the root without overshooting.
        def descend(search: tuple) -> tuple:
            x, _, steps = search
            value, slope = with_log_slope(x)
            lower = x * jnp.exp(-jnp.maximum(value, 0) / jnp.maximum(slope, tiny))
            return lower, (value > tolerance) & (lower > 0), steps + 1

        first = (start, jnp.asarray(True), 0)
        return lax.while_loop(lambda s: s[1] & (s[2] < _MAX_STEPS), descend, first)[0]

    start = jnp.asarray(most, weights.dtype)
    return lax.custom_root(gap, start, solve, lambda linear, y: y / linear(jnp.ones_like(y)))
