"""Correlation matrices in hyperspherical coordinates, and their quadratic forms.

Row i of the Cholesky factor is a point on a sphere, with an angle for each earlier series j. The
coordinate f of that angle has cos(angle) = tanh(f), which is the partial correlation of i and j
given the series before j. Every real vector of coordinates gives a correlation matrix.

Vectors over pairs run (0, 1), (0, 2), ..., (1, 2), ...
"""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxrisk_kernels.numerics.markov import total

Pairs = Float[Array, " pair"]
Vector = Float[Array, " series"]
Matrix = Float[Array, "series series"]

# Up to five series the recursion is written out in scalars, so that a loop over time around it
# compiles into one kernel. Beyond, the size of that graph would cost more than it saves.
MOST_UNROLLED_PAIRS = 10


def series_count(pairs: int) -> int:
    return (1 + math.isqrt(1 + 8 * pairs)) // 2


def pair_indices(series: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(series, 1)


def _lower_triangle(values: Pairs) -> Matrix:
    size = series_count(len(values))
    places = np.zeros((size, size), int)
    places[pair_indices(size)[::-1]] = 1 + np.arange(len(values))
    return jnp.pad(values, (1, 0))[places]


def correlation_matrix(correlations: Pairs) -> Matrix:
    lower = _lower_triangle(correlations)
    return lower + lower.T + jnp.eye(len(lower), dtype=lower.dtype)


def cholesky_factor(coordinates: Pairs) -> Matrix:
    f = _lower_triangle(coordinates)
    earlier = jnp.asarray(np.tri(len(f), k=-1).T, f.dtype)
    sines = jnp.exp(-jnp.log(jnp.cosh(f)) @ earlier)
    return (jnp.tanh(f) + jnp.eye(len(f), dtype=f.dtype)) * sines


def to_correlations(coordinates: Pairs) -> Pairs:
    if len(coordinates) == 1:
        return jnp.tanh(coordinates)
    factor = cholesky_factor(coordinates)
    return (factor @ factor.T)[pair_indices(len(factor))]


def to_coordinates(correlations: Pairs) -> Pairs:
    """Return a correlation matrix's coordinates, or NaN unless it is positive definite."""
    if len(correlations) == 1:
        return jnp.arctanh(correlations)
    factor = jnp.linalg.cholesky(correlation_matrix(correlations))
    rest = factor**2 @ jnp.asarray(np.tri(len(factor), k=-1), factor.dtype)
    at = pair_indices(len(factor))[::-1]
    return jnp.arcsinh(factor[at] * lax.rsqrt(rest[at]))


def for_each_pair(value: Scalar, pairs: int) -> Pairs:
    """Repeat `value` for each pair of series.

    A broadcast has a sum for its gradient, which no fused loop can hold.
    """
    return jnp.stack([value] * pairs) if pairs <= MOST_UNROLLED_PAIRS else jnp.full(pairs, value)


class Form(NamedTuple):
    """The terms -log det(R) / 2 and x' R^-1 x / 2, with their gradients in the coordinates."""

    log_volume: Scalar
    half_distance: Scalar
    volume_slope: Pairs
    distance_slope: Pairs


def quadratic_form(coordinates: Pairs, x: Vector) -> Form:
    """Return the quadratic form of x in a correlation matrix, with its gradients.

    It takes series j out of each later one, in turn, by the step (x_i - cos x_j) / sin.

    The division matters: XLA copies cheap arithmetic into each of its consumers, which for these
    chains costs many times the work itself, but it computes a quotient once.
    """
    growth = jnp.exp(coordinates)
    square = growth * growth
    cos, sin = (square - 1) / (square + 1), 2 * growth / (square + 1)
    eliminate = _in_scalars if len(coordinates) <= MOST_UNROLLED_PAIRS else _by_columns
    log_sines, distance, slope = eliminate(cos, sin, x)
    return Form(-log_sines, 0.5 * distance, cos, slope)


def _in_scalars(cos: Pairs, sin: Pairs, x: Vector) -> tuple[Scalar, Scalar, Pairs]:
    sines, r = jnp.unstack(sin), list(jnp.unstack(x))
    steps = list(zip(*pair_indices(len(r)), jnp.unstack(cos), sines, strict=True))
    turns = []
    for j, i, c, s in steps:
        turns.append(r[i] * c - r[j])
        r[i] = (r[i] - r[j] * c) / s
    distance, slopes = total(value * value for value in r), []
    for (j, i, c, s), turn in zip(steps[::-1], turns[::-1], strict=True):
        r[i] = r[i] / s
        r[j] = r[j] - r[i] * c
        slopes.append(r[i] * turn)
    return jnp.log(functools.reduce(operator.mul, sines)), distance, jnp.stack(slopes[::-1])


def _by_columns(cos: Pairs, sin: Pairs, x: Vector) -> tuple[Scalar, Scalar, Pairs]:
    sines = _lower_triangle(sin).T + np.tri(len(x), dtype=x.dtype)
    columns = (_lower_triangle(cos).T, sines, jnp.arange(len(x)))

    def forward(r: Vector, column: tuple) -> tuple[Vector, Vector]:
        c, s, j = column
        return (r - r[j] * c) / s, r * c - r[j]

    def backward(pull: Vector, column: tuple) -> tuple[Vector, Vector]:
        c, s, j, turn = column
        pull = pull / s
        return pull - jnp.where(columns[2] == j, (pull * c).sum(), 0), pull * turn

    white, turns = lax.scan(forward, x, columns)
    slopes = lax.scan(backward, white, (*columns, turns), reverse=True)[1]
    return jnp.log(sin).sum(), (white * white).sum(), slopes[pair_indices(len(x))]


Matrices = Float[Array, "... series series"]
Vectors = Float[Array, "... series"]

# Up to this many series, a sweep with the dates as its lanes beats a library call for each date.
_MOST_SWEPT = 7


def _inverted(matrices: Matrices) -> tuple[Matrices, Array]:
    """The inverses and log-determinants of positive definite matrices."""
    size = matrices.shape[-1]
    if size > _MOST_SWEPT:
        factors = lax.linalg.cholesky(matrices, symmetrize_input=False)
        identity = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), matrices.shape)
        halves = lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)
        return halves.mT @ halves, 2 * jnp.log(jnp.diagonal(factors, 0, -2, -1)).sum(axis=-1)
    places = jnp.arange(size).reshape(-1, *[1] * (matrices.ndim - 2))

    def sweep(a: Array, k: Array) -> tuple[Array, Array]:
        pivot, here = a[k, k], places == k
        row = jnp.where(here, -1, a[k])
        return jnp.where(here[:, None] | here, 0, a) - row[:, None] * (row / pivot), pivot

    swept, pivots = lax.scan(sweep, jnp.moveaxis(matrices, (-2, -1), (0, 1)), places.ravel())
    return -jnp.moveaxis(swept, (0, 1), (-2, -1)), jnp.log(pivots).sum(axis=0)


@jax.custom_jvp
def log_det_and_distance(matrices: Matrices, x: Vectors) -> tuple[Array, Array]:
    """Return log det(Q) and x' Q^-1 x."""
    inverse, log_det = _inverted(matrices)
    return log_det, (jnp.matvec(inverse, x) * x).sum(axis=-1)


@log_det_and_distance.defjvp
def _log_det_and_distance_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (matrices, x), (d_matrices, dx) = primals, tangents
    inverse, log_det = _inverted(matrices)
    solved = jnp.matvec(inverse, x)
    d_distance = (solved * (2 * dx - jnp.matvec(d_matrices, solved))).sum(axis=-1)
    return (log_det, (solved * x).sum(axis=-1)), ((inverse * d_matrices).sum((-2, -1)), d_distance)


def written_out(lower: list[list[Array]], x: list[Array]) -> tuple[Array, Array]:
    """Return log det(Q) and x' Q^-1 x for a few series, from the rows of Q's lower triangle.

    Each element is an array of its own, over which a CPU vectorises.
    """
    q, x, pivots, distance = [list(row) for row in lower], list(x), [], 0 * x[0]
    for k in range(len(x)):
        pivots.append(q[k][k])
        distance += x[k] * x[k] / q[k][k]
        for i in range(k + 1, len(x)):
            share = q[i][k] / q[k][k]
            x[i] -= share * x[k]
            for j in range(k + 1, i + 1):
                q[i][j] -= share * q[j][k]
    return jnp.log(math.prod(pivots)), distance
