"""Switching GARCH in which the regimes' recursions start each day from an average variance."""

import abc
from typing import ClassVar

from jaxtyping import Scalar

from jaxrisk.errors import InputError
from jaxrisk.models import core
from jaxrisk.models.core import State
from jaxrisk.models.regimes.switching import Switching, SwitchingState
from jaxrisk.models.volatility.base import ConditionalScale
from jaxrisk_kernels.numerics.markov import Regimes, predict_regimes, total


class Collapsed(Switching):
    """A switching model whose regimes each recur on a weighted mean of all regimes' variances."""

    def __check_init__(self) -> None:
        if not all(isinstance(regime, ConditionalScale) for regime in self.regimes):
            raise InputError(f"{self.prefix} switching needs garch, gjr, egarch or tgarch regimes")
        if any(map(core.scores_at_once, self.regimes)):
            raise InputError(
                f"{self.prefix} switching averages the last variance, which figarch does not "
                "read; use ms"
            )

    @abc.abstractmethod
    def weights(self, before: Regimes, after: Regimes) -> list[Regimes]:
        """Return each regime's weights on today's variances, from the filter before and after."""

    def advance(
        self, state: SwitchingState, y: Scalar, filtered: Regimes, x: core.Inputs
    ) -> tuple[State, ...]:
        pairs: list = list(zip(self.regimes, state.regimes, strict=True))
        variances = [regime.inverse_scale(own.level) ** -2 for regime, own in pairs]
        states = []
        for (regime, own), weights in zip(
            pairs, self.weights(state.filtered, filtered), strict=True
        ):
            variance = total(w * h for w, h in zip(weights, variances, strict=True))
            states.append(core.update(regime, own._replace(level=regime.to_level(variance)), y, x))
        return tuple(states)


class Gray(Collapsed):
    """Gray's (1996) model, which weighs regimes by their probabilities before today's return.

    Each regime's recursion reads the weighted mean of all regimes' variances in place of its own.
    The arguments are those of `Switching`, with GARCH-type regimes.

    Example:
        >>> Gray([GARCH()] * 2).name
        'zero-gray2-garch-norm'
    """

    prefix: ClassVar[str] = "gray"

    def weights(self, before: Regimes, after: Regimes) -> list[Regimes]:
        return [predict_regimes(before, self.transition)] * len(before)


class Klaassen(Collapsed):
    """Klaassen's (2002) model, which weighs regimes given today's return and tomorrow's regime.

    Each regime's recursion reads the weighted mean of all regimes' variances in place of its own.
    The arguments are those of `Switching`, with GARCH-type regimes.

    Example:
        >>> Klaassen([GARCH()] * 2).name
        'zero-klaassen2-garch-norm'
    """

    prefix: ClassVar[str] = "klaassen"

    def weights(self, before: Regimes, after: Regimes) -> list[Regimes]:
        return [
            tuple(p * self.transition[i, j] * (1 / predicted) for i, p in enumerate(after))
            for j, predicted in enumerate(predict_regimes(after, self.transition))
        ]
