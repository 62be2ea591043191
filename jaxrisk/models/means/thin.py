"""Thin trading: days without a move as an atom at zero, around any model of the moves."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.distributions.atom import WithAtom
from jaxrisk.models import core
from jaxrisk.models.core import Inputs, Model, State, stepping
from jaxrisk.status import Status
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.loops import scan

# The chance of no move mixes three running means of such days, with these half-lives and weights.
_RATES = 1 - 0.5 ** (1 / np.array([8.0, 60.0, 500.0]))
_SHARES = np.array([0.4, 0.4, 0.2])
_LEAST_CHANCE_OF_A_MOVE, _LEAST_CHANCE_OF_NONE = 0.02, 1e-4
# After this many days without a move a series is halted, not thin.
HALTED_DAYS = 60


class Trading(NamedTuple):
    still: Float[Array, " half_life"]  # running means of the days without a move
    idle: Scalar  # days since the last move


class ThinState(NamedTuple):
    moves: State
    trading: Trading


class Thin(core.Wrapper):
    """A return is zero with a moving probability, and otherwise follows `model`.

    `model` sees only the days with a move, so zeros neither shrink its scale nor shape its law or
    its tail. The likelihood counts a zero by its probability, so it cannot be compared with that of
    a model without the atom.

    Args:
        model: Any model of one series that has a law.

    Example:
        >>> Thin(as_model("gjr-std+gpd")).name
        'thin-gjr-std+gpd'
    """

    model: Model

    def __init__(self, model: Model) -> None:
        core.check_part("Thin", model)
        self.model = model

    def inner_state(self, state: ThinState) -> State:
        return state.moves

    def inner_window(self, window: Window) -> Window:
        """The days with a move, in their order, followed by padding."""
        moved, length = window.valid & (window.values != 0), len(window.values)
        places, count = jnp.where(moved, jnp.cumsum(moved) - 1, length), moved.sum(dtype=jnp.int32)

        def packed(values: Array) -> Array:
            return jnp.zeros_like(values).at[places].set(values, mode="drop")

        # Zeros add nothing to a sum, so the moments of the moves follow from the window's.
        share = (jnp.maximum(count, 1) / window.size).astype(window.mean.dtype)
        mean = window.mean / share
        variance = jnp.maximum(window.mean_square / share - mean**2, 0)
        inputs = window.inputs and {
            name: x._replace(values=packed(x.values)) for name, x in window.inputs.items()
        }
        return dataclasses.replace(
            window,
            values=packed(window.values),
            count=count,
            mean=mean,
            variance=variance,
            inputs=inputs,
        )

    def init(self, window: Window) -> ThinState:
        return ThinState(super().init(window), _first_trading(window))

    def predict(self, state: ThinState) -> WithAtom:
        return WithAtom(self.model.predict(state.moves), _chance_of_a_move(state.trading))

    def update(self, state: ThinState, y: Scalar, x: Inputs = None) -> ThinState:
        return _after(state, stepping.update(self.model, state.moves, y, x), y)

    def step(self, state: ThinState, y: Scalar, x: Inputs = None) -> tuple[ThinState, Scalar]:
        moves, term = stepping.step(self.model, state.moves, y, x)
        return _after(state, moves, y), jnp.where(y == 0, 0, term) + _log_chance(state.trading, y)

    def _seed(self, state: ThinState, y: Scalar, x: Inputs = None) -> ThinState:
        return _after(state, stepping.seed(self.model, state.moves, y, x), y)

    def loglik(self, window: Window) -> Scalar:
        return super().loglik(window) + _traded(window)[1]

    def _absorb(self, window: Window) -> core.Absorbed:
        moves, status = super()._absorb(window)
        state = ThinState(moves, _traded(window)[0])
        return state, jnp.maximum(status, self.status(state))

    def status(self, state: ThinState) -> Int[Array, ""]:
        halted = (state.trading.idle >= HALTED_DAYS) * int(Status.STALE_DATA)
        return jnp.maximum(super().status(state), halted).astype(jnp.int32)

    def sample_paths(
        self, state: ThinState, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Float[Array, "steps paths"]:
        """Draw paths that take the inner model's next move on each day that they trade."""
        moves = super().sample_paths(state, key, steps, paths, x)
        own_key = jax.random.fold_in(key, 2**31 + 1)  # no day has this number

        def day(carry: tuple[Trading, Array], index: Array) -> tuple[tuple[Trading, Array], Array]:
            trading, taken = carry
            chance = jax.random.uniform(jax.random.fold_in(own_key, index), (paths,), moves.dtype)
            trades = chance < jax.vmap(_chance_of_a_move)(trading)
            y = jnp.where(trades, jnp.take_along_axis(moves, taken[None], 0)[0], 0)
            return (jax.vmap(_next_trading)(trading, y), taken + trades), y

        start = jax.tree.map(lambda a: jnp.broadcast_to(a, (paths, *a.shape)), state.trading)
        return jax.lax.scan(day, (start, jnp.zeros(paths, jnp.int32)), jnp.arange(steps))[1]

    @property
    def _allows_zeros(self) -> bool:
        return True

    def default_name(self) -> str:
        return f"thin-{self.model.name}"


def _first_trading(window: Window) -> Trading:
    share = ((window.valid & (window.values == 0)).sum() / window.size).astype(window.mean.dtype)
    return Trading(jnp.full(len(_RATES), share), 0 * share)


def _next_trading(trading: Trading, y: Scalar) -> Trading:
    still = (y == 0).astype(y.dtype)
    means = trading.still + _RATES.astype(y.dtype) * (still - trading.still)
    return Trading(means, (trading.idle + 1) * still)


def _chance_of_a_move(trading: Trading) -> Scalar:
    still = (_SHARES.astype(trading.still.dtype) * trading.still).sum()
    return jnp.clip(1 - still, _LEAST_CHANCE_OF_A_MOVE, 1 - _LEAST_CHANCE_OF_NONE)


def _log_chance(trading: Trading, y: Scalar) -> Scalar:
    chance = _chance_of_a_move(trading)
    return jnp.log(jnp.where(y == 0, 1 - chance, chance))


def _after(state: ThinState, moves: State, y: Scalar) -> ThinState:
    kept = jax.tree.map(lambda old, new: jnp.where(y == 0, old, new), state.moves, moves)
    return ThinState(kept, _next_trading(state.trading, y))


def _traded(window: Window) -> tuple[Trading, Scalar]:
    """The state of trading after the window, and the log-probability of its zeros and moves."""

    def day(carry: tuple[Trading, Scalar], y: Scalar) -> tuple[tuple[Trading, Scalar], None]:
        return (_next_trading(carry[0], y), carry[1] + _log_chance(carry[0], y)), None

    start = (_first_trading(window), 0 * window.mean)
    return scan(day, start, window.values, window.count)[0]
