"""Markov switching whose transition probabilities depend on inputs."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from jaxrisk.errors import InputError
from jaxrisk.models.core import Model, State
from jaxrisk.models.regimes.switching import Switching, reordered
from jaxrisk.parameters import param
from jaxrisk.parameters.constraints import Number
from jaxrisk.parameters.inputs import LinearInInputs, PerInput, Slope
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import markov

# A wild input must not make any move certain, nor the odds overflow.
_MOST_SHIFT = 15.0


class StaySlope(Slope):
    """An input's coefficient in the log-odds of staying in a regime.

    One standard deviation of an input moves the log-odds of staying by at most five.
    """

    stem: ClassVar[str] = "stay"

    value: Number = param(0.0, PerInput(-5.0, 5.0), Slope.parameter_name)


class Staying(LinearInInputs):
    """What the inputs add to one regime's log-odds of lasting another day."""

    slope: ClassVar[type[Slope]] = StaySlope


class DrivenState(NamedTuple):
    regimes: tuple[State, ...]
    filtered: markov.Regimes
    collapsed: Bool[Array, ""]
    odds: markov.Regimes  # of staying in each regime tomorrow, over those at the mean inputs
    usual: markov.Regimes  # the effects of the mean inputs


class SwitchingX(Switching):
    """`Switching` with transitions that follow inputs (Diebold, Lee and Weinbach, 1994).

        logit P(stay in regime k tomorrow) = logit p_kk + sum of stay_ik (x_i - mean of x_i)

    x_i is input i as known at today's close, and its mean is the window's. So `p` is the transition
    matrix at the mean inputs. The moves out of a regime keep their proportions. Results call the
    coefficient of the input `vix` in regime 2 `stay_vix_2`.

    Args:
        regimes, transition: As for `Switching`, with two regimes or more.
        inputs: The names of the inputs to read; by default all that are given.

    Example:
        >>> SwitchingX([GJR(StudentT())] * 2, inputs=["vix"]).name
        'zero-msx2-gjr-std'
    """

    prefix: ClassVar[str] = "msx"

    staying: tuple[Staying, ...] = ()

    def __init__(
        self,
        regimes: Sequence[Model],
        transition: ArrayLike | None = None,
        *,
        inputs: Sequence[str] | None = None,
    ) -> None:
        Switching.__init__(self, regimes, transition)
        if len(self.regimes) < 2:
            raise InputError("transition probabilities that move need at least two regimes")
        self.staying = (Staying(inputs=inputs),) * len(self.regimes)  # type: ignore[arg-type]

    def init(self, window: Window) -> Any:
        usual = tuple(part.mean_effect(window) for part in self.staying)
        return DrivenState(*super().init(window), tuple(map(jnp.ones_like, usual)), usual)

    def _informed(self, state: Any, x: Any) -> Any:
        pairs = zip(self.staying, state.usual, strict=True)
        shifts = (
            jnp.clip(part.effect(x) - mean, -_MOST_SHIFT, _MOST_SHIFT) for part, mean in pairs
        )
        return state._replace(odds=tuple(map(jnp.exp, shifts)))

    def _moves(self, state: Any) -> dict[tuple[int, int], Scalar]:
        moves: dict[tuple[int, int], Scalar] = {}
        regimes = range(len(self.regimes))
        for i, odds in enumerate(state.odds):
            row = [
                self.transition[i, j] * odds if i == j else self.transition[i, j] for j in regimes
            ]
            reciprocal = 1 / markov.total(row)
            moves |= {(i, j): row[j] * reciprocal for j in regimes}
        return moves

    @property
    def has_steady_chain(self) -> bool:
        return False

    def next_transition(self, state: DrivenState) -> Float[Array, "regime regime"]:
        return jnp.stack(list(self._moves(state).values())).reshape(self.transition.shape)

    def permuted(self, order: Int[Array, " regime"]) -> Self:
        return super().permuted(order)._with(staying=reordered(self.staying, order))
