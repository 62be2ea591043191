"""Constraints that tie the elements of an array together."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxrisk.parameters.constraints import Bound, Constraint, Context, Interval, Value
from jaxrisk.parameters.frozen import changed


@dataclasses.dataclass(frozen=True)
class TransitionMatrix(Constraint):
    """Rows of probabilities, each broken off like a stick, beginning with the diagonal.

    The breaks are logistic in their coordinates, stretched so that the box ends at `margin`.
    """

    margin: float = 1e-6
    steepness: float = 5.0

    def size(self, shape: tuple[int, ...]) -> int:
        return shape[0] * (shape[0] - 1)

    @property
    def _gain(self) -> float:
        return (1 - 2 * self.margin) / math.tanh(self.steepness / 2)

    def decode(self, u: Value, shape: tuple[int, ...], context: Context) -> tuple[Value, Scalar]:
        size = shape[0]
        swing = jnp.tanh(self.steepness * (u.reshape(size, size - 1) - 0.5))
        breaks = 0.5 + 0.5 * self._gain * swing
        log_jacobian = jnp.log(0.5 * self._gain * self.steepness * (1 - swing**2)).sum()
        pieces, rest = [], jnp.ones(size, u.dtype)
        for column in range(size - 1):
            log_jacobian += jnp.log(rest).sum()
            pieces.append(rest * breaks[:, column])
            rest = rest * (1 - breaks[:, column])
        pieces.append(rest)
        rows = [jnp.stack([pieces[(j - i) % size][i] for j in range(size)]) for i in range(size)]
        return jnp.stack(rows), log_jacobian

    def encode(self, value: Value, context: Context) -> Value:
        rows, offsets = np.indices(value.shape)
        pieces = value[rows, (rows + offsets) % len(value)]
        breaks = (pieces / jax.lax.cumsum(pieces, axis=1, reverse=True))[:, :-1]
        return (0.5 + jnp.arctanh((2 * breaks - 1) / self._gain) / self.steepness).ravel()


@dataclasses.dataclass(frozen=True)
class StablePolynomial(Constraint):
    """Coefficients c for which 1 - sign * (c1 z + c2 z^2 + ...) has no root in the unit disc.

    The coordinates are partial autocorrelations (Barndorff-Nielsen and Schou, 1973). `sign` is 1
    for a stationary autoregression and -1 for an invertible moving average.
    """

    sign: int = 1
    reach: float = 0.999

    def decode(self, u: Value, shape: tuple[int, ...], context: Context) -> tuple[Value, Scalar]:
        partials = self.reach * (2 * u - 1)
        log_jacobian = jnp.asarray(len(u) * math.log(2 * self.reach), u.dtype)
        coefficients = partials[:0]
        for order, r in enumerate(partials):
            log_jacobian += (order + 1) // 2 * jnp.log1p(-r) + order // 2 * jnp.log1p(r)
            coefficients = jnp.append(coefficients - r * coefficients[::-1], r)
        return self.sign * coefficients, log_jacobian

    def encode(self, value: Value, context: Context) -> Value:
        coefficients, partials = self.sign * value, []
        while len(coefficients):
            r, rest = coefficients[-1], coefficients[:-1]
            partials.append(r)
            coefficients = (rest + r * rest[::-1]) / (1 - r**2)
        return (jnp.stack(partials[::-1]) / self.reach + 1) / 2


@dataclasses.dataclass(frozen=True)
class Stepwise(Constraint):
    """A vector, in the field `field`, each of whose elements lies in an interval of its own.

    `bounds(module, i)` gives the ends for element i. It sees what a joint bound of an `Interval`
    sees, and the elements before i; the others read as zero. `bend` is as for an `Interval`.
    """

    field: str
    bounds: Callable[[Any, int], tuple[Any, Any]]
    bend: float = 0.0

    @property
    def dependent(self) -> bool:
        return True

    def _next(self, earlier: list[Value], size: int, context: Context) -> Interval:
        zero = jnp.zeros((), context.window.mean.dtype)
        known = {self.field: jnp.stack(earlier + [zero] * (size - len(earlier)))}

        def end(side: int) -> Bound:
            return lambda owner, _: self.bounds(changed(owner, **known), len(earlier))[side]

        return Interval(end(0), end(1), bend=self.bend)

    def decode(self, u: Value, shape: tuple[int, ...], context: Context) -> tuple[Value, Scalar]:
        values: list[Value] = []
        log_jacobian = jnp.zeros((), u.dtype)
        for coordinate in u:
            value, term = self._next(values, len(u), context).decode(coordinate, (), context)
            values.append(value)
            log_jacobian += term
        return jnp.stack(values), log_jacobian

    def encode(self, value: Value, context: Context) -> Value:
        admissible: list[Value] = []
        coordinates = []
        for element in value:
            interval = self._next(admissible, len(value), context)
            coordinates.append(interval.encode(element, context))
            admissible.append(jnp.clip(element, *interval.bounds(context)))
        return jnp.concatenate(coordinates)
