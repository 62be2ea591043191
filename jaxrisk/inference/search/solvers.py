"""The solvers that the search can use. All have optax's form, so one can stand for another.

`init(point)` gives a state, and `update(gradient, state, point, value=, tolerance=, ...)` gives a
step and the next state. Each update takes one evaluation, so that no lane waits for a line search.
"""

import dataclasses
from typing import Any, Protocol

from jaxtyping import Array, Bool, Float

from jaxrisk.inference.search.bfgs import Transformation, bounded_bfgs
from jaxrisk.inference.search.from_optax import tracked
from jaxrisk.inference.search.limited_bfgs import limited_bfgs
from jaxrisk.parameters.space import ParameterSpace

# Beyond this many parameters, a dense inverse Hessian costs more than it saves.
DENSE_LIMIT = 150


class SolverState(Protocol):
    """What the search reads of any solver's state."""

    best: Float[Array, " free"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]  # it will make no more progress
    sound: Bool[Array, ""]  # its last value and gradient were finite
    memory: Float[Array, "..."]  # what a later run from a nearby point can reuse


class Solver(Protocol):
    """A solver's settings. They are part of a compiled program, so they must be hashable."""

    def transformation(self, space: ParameterSpace) -> Transformation: ...

    def memory_shape(self, size: int) -> tuple[int, ...]: ...


@dataclasses.dataclass(frozen=True)
class DenseBFGS:
    """The dense BFGS solver, whose memory is the inverse Hessian."""

    def transformation(self, space: ParameterSpace) -> Transformation:
        return bounded_bfgs(*space.box)

    def memory_shape(self, size: int) -> tuple[int, ...]:
        return size, size


@dataclasses.dataclass(frozen=True)
class LimitedBFGS:
    """The limited-memory BFGS solver, which hands a diagonal preconditioner to its next run."""

    def transformation(self, space: ParameterSpace) -> Transformation:
        return limited_bfgs(*space.box)

    def memory_shape(self, size: int) -> tuple[int, ...]:
        return (size,)


@dataclasses.dataclass(frozen=True)
class FromOptax:
    """A user's optax optimiser, which has no memory from one run to the next."""

    optimizer: Any

    def transformation(self, space: ParameterSpace) -> Transformation:
        return tracked(self.optimizer, space)

    def memory_shape(self, size: int) -> tuple[int, ...]:
        return (0,)


def solver_for(size: int, optimizer: Any = None) -> Solver:
    """The user's optax `optimizer`, or else the BFGS that suits this many parameters."""
    if optimizer is not None:
        return FromOptax(optimizer)
    return DenseBFGS() if size <= DENSE_LIMIT else LimitedBFGS()
