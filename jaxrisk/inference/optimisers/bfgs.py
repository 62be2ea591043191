"""Dense BFGS inside a box, as an optax transformation that needs one evaluation for each update.

Under `vmap` every lane waits for the slowest, and a line search nested in the iteration would
multiply the wait. Here a rejected trial is just another update, which moves to a shorter step.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

if TYPE_CHECKING:
    import optax

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

LONGEST_MOVE = 0.2
ARMIJO = 1e-4
# Evaluations without progress after which a kink, or rounding, is taken for the minimum.
PATIENCE = 20


class BFGSState(NamedTuple):
    """`best`, `value`, `converged` and `memory` are what the solver reads of any optimiser."""

    best: Vector
    value: Scalar
    converged: Bool[Array, ""]
    memory: Matrix  # the inverse Hessian; zero until there is one
    gradient: Vector
    milestone: Scalar
    idle: Int[Array, ""]


def bounded_bfgs(lower: ArrayLike, upper: ArrayLike) -> "optax.GradientTransformationExtraArgs":
    """Minimise between `lower` and `upper`.

    `update` takes `value=`, and `tolerance=`: it has converged once the quadratic model promises
    a smaller gain than that.
    """

    def init(params: Any) -> BFGSState:
        worst = jnp.asarray(jnp.inf, params.dtype)
        memory = jnp.zeros((len(params),) * 2, params.dtype)
        return BFGSState(params, worst, jnp.asarray(False), memory, 0 * params, worst, jnp.int32(0))

    def update(
        gradient: Any, state: Any, params: Any = None, *, value: Scalar, tolerance: Scalar, **_: Any
    ) -> tuple[Vector, BFGSState]:
        low, high = jnp.asarray(lower, params.dtype), jnp.asarray(upper, params.dtype)
        move, first = params - state.best, jnp.isinf(state.value)
        slope = (state.gradient * move).sum()
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        accepted = finite & (first | (value <= state.value + ARMIJO * slope))

        cold = state.memory[0, 0] == 0
        learnt = _learn(state.memory, move, gradient - state.gradient, slope)
        memory = jnp.where(first, jnp.where(cold, _first_memory(gradient), state.memory), learnt)
        step, gain = _constrained_step(memory, gradient, low - params, high - params)
        step *= jnp.minimum(1, LONGEST_MOVE / jnp.abs(step).max())
        retreat = state.best + _shrinkage(value - state.value, slope) * move
        trial = jnp.clip(jnp.where(accepted, params + step, retreat), low, high)

        progressed = accepted & (value < state.milestone - 10 * tolerance)
        idle = jnp.where(progressed, 0, state.idle + 1)
        # A small promise counts only if the last step bore the model out.
        settled = accepted & (gain < tolerance) & (state.value - value < 300 * tolerance)
        converged = settled | (accepted & (gain == 0)) | (idle >= PATIENCE) | (first & ~finite)
        best = (params, value, memory, gradient)
        kept = (state.best, state.value, state.memory, state.gradient)
        point, value, memory, gradient = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), best, kept
        )
        milestone = jnp.where(progressed, value, state.milestone)
        return trial - params, BFGSState(point, value, converged, memory, gradient, milestone, idle)

    import optax  # slow to load, and a kept program does without it

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def held_by_bounds(gradient: Vector, below: Vector, above: Vector) -> Bool[Array, " n"]:
    """Which coordinates lie on a bound that descent would cross."""
    near = 4 * jnp.finfo(gradient.dtype).eps
    return ((below > -near) & (gradient > 0)) | ((above < near) & (gradient < 0))


def _times(matrix: Matrix, vector: Vector) -> Vector:
    # A batched matrix product this small is slower than the plain sum.
    return (matrix * vector[:, None]).sum(axis=0)


def _first_memory(gradient: Vector) -> Matrix:
    size = 0.1 / jnp.clip(jnp.abs(gradient).max(), 10, 100)
    return size * jnp.eye(len(gradient), dtype=gradient.dtype)


def _learn(inverse: Matrix, move: Vector, change: Vector, slope: Scalar) -> Matrix:
    """The BFGS update. Where the function curves down, the next step that way is made longer."""
    change = jnp.where(move == 0, 0, change)  # what rests on a bound teaches nothing
    curvature = (move * change).sum()
    pushed = _times(inverse, change)
    along = jnp.outer(move, move)
    mixed = jnp.outer(pushed, move) + jnp.outer(move, pushed)
    updated = inverse + ((1 + (change * pushed).sum() / curvature) * along - mixed) / curvature
    updated = jnp.where(curvature > -0.05 * slope, updated, inverse - 3 * along / slope)
    sound = jnp.isfinite(updated).all() & (jnp.diagonal(updated) > 0).all()
    return jnp.where(sound, updated, inverse)


def _shrinkage(rise: Scalar, slope: Scalar) -> Scalar:
    """The share of a rejected step at which a parabola has its minimum."""
    share = -0.5 * slope / (rise - slope)
    return jnp.where(jnp.isfinite(share), jnp.clip(share, 0.1, 0.5), 0.2)


def _constrained_step(
    inverse: Matrix, gradient: Vector, below: Vector, above: Vector
) -> tuple[Vector, Scalar]:
    """A step between `below` and `above` that lowers the quadratic model, and its rough gain.

    It heads for the model's minimum; a coordinate that meets its bound is pinned there, and the
    minimum over the others follows from a rank-one change of the inverse Hessian.
    """
    pressed = held_by_bounds(gradient, below, above)
    gradient = jnp.where(pressed, 0, gradient)

    def obstacles(step: Vector, target: Vector, free: Array) -> tuple[Vector, Vector]:
        """The share of the way at which each coordinate meets a bound, and that bound."""
        wall = jnp.where(pressed, 0, jnp.where(target < step, below, above))
        crossing = (target < below) | (target > above)
        share = jnp.where(pressed, -1, jnp.where(crossing, (wall - step) / (target - step), 2))
        return jnp.where(free, share, 2), wall

    def pin(carry: tuple) -> tuple:
        step, target, free, inverse = carry
        shares, wall = obstacles(step, target, free)
        chosen = jnp.arange(len(step)) == shares.argmin()
        column = _times(inverse, chosen.astype(step.dtype))
        pivot = jnp.where(chosen, column, 0).sum()
        step = step + jnp.maximum(shares.min(), 0) * (target - step)
        moved = target + column / pivot * jnp.where(chosen, wall - target, 0).sum()
        target = jnp.where(chosen, wall, jnp.where(free, moved, target))
        return step, target, free & ~chosen, inverse - jnp.outer(column, column) / pivot

    start = (jnp.zeros_like(gradient), -_times(inverse, gradient), jnp.ones_like(pressed), inverse)
    step = lax.while_loop(lambda carry: obstacles(*carry[:3])[0].min() < 2, pin, start)[1]
    gain = -0.5 * (gradient * step).sum()
    # Rounding can spoil an ill-conditioned inverse; the scaled gradient always goes down.
    plain = jnp.clip(-jnp.diagonal(inverse) * gradient, below, above)
    step = jnp.where(gain > 0, step, plain)
    return step, -0.5 * (gradient * step).sum()
