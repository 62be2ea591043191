"""GARCH, GJR and EGARCH with inputs in the variance."""

import dataclasses
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Scalar

from jaxrisk.models.volatility.base import Volatility, VolatilityState, log_uniform
from jaxrisk.models.volatility.egarch import EGARCH, intercept_bound
from jaxrisk.models.volatility.garch import GARCH, GJR
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Bound, Number
from jaxrisk.parameters.inputs import LinearInInputs, PerInput, Row, Slope
from jaxrisk.window import Window


class VarianceSlope(Slope):
    """An input's coefficient in the variance.

    On average an input adds at most five times the window's variance.
    """

    stem: ClassVar[str] = "delta"

    value: Number = param(
        0.02, PerInput(0.0, 5.0, unit=2, bend=5.0, by_mean=True), Slope.parameter_name
    )


class LogVarianceSlope(Slope):
    """An input's coefficient in the log variance.

    One standard deviation of an input moves the log variance by at most two.
    """

    stem: ClassVar[str] = "delta"

    value: Number = param(0.0, PerInput(-2.0, 2.0), Slope.parameter_name)


class _WithInputs(LinearInInputs, Volatility):
    """Adds each input, times its coefficient, to the recursion."""

    def update(self, state: VolatilityState, y: Scalar, x: Row) -> VolatilityState:  # type: ignore[override]
        level = self.next_level(state.level, y) + self.effect(x)
        return state._replace(level=self.limited(level, state.floor))

    def start_level(self, window: Window) -> Scalar:
        return self.long_run_level + self.mean_effect(window) / (1 - self.persistence)

    def regime_properties(self) -> list[dict[str, Scalar]]:
        """Report the persistence alone, as the long-run volatility depends on the inputs."""
        return [{"persistence": self.persistence}]


class _InVariance(_WithInputs):
    nonnegative_inputs: ClassVar[bool] = True
    slope: ClassVar[type[Slope]] = VarianceSlope

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        """Draw starts in which the inputs take over a random share of beta's weight."""
        drawn = super().random_starts(rng, count)
        taken = log_uniform(rng, np.full(count, 0.005), 0.4) * drawn.beta  # type: ignore[attr-defined]
        slopes = {
            name: dataclasses.replace(slope, value=taken / len(self.slopes))  # type: ignore[call-arg]
            for name, slope in self.slopes.items()
        }
        return drawn._with(slopes=slopes, beta=drawn.beta - taken)  # type: ignore[attr-defined]


class GARCHX(_InVariance, GARCH):
    """`GARCH` with inputs in the variance (Engle, 2002; Han and Kristensen, 2014).

        h' = omega + alpha y^2 + beta h + sum of delta_i x_i

    x_i is input i as known at the close of y's date. No x_i or delta_i is negative, which keeps
    the variance positive. Results call the coefficient of the input `vix` `delta_vix`.

    Args:
        inputs: The names of the inputs to read; by default all that are given. The other
            arguments are those of `GARCH`.

    Example:
        >>> GARCHX(StudentT(), inputs=["range"]).fix(delta_range=0.1).name
        'zero-garchx-std'
    """


class GJRX(_InVariance, GJR):
    """`GJR` with inputs in the variance, as in `GARCHX`.

        h' = omega + (alpha + gamma 1[y < 0]) y^2 + beta h + sum of delta_i x_i

    Args:
        inputs: The names of the inputs to read; by default all that are given. The other
            arguments are those of `GJR`.

    Example:
        >>> GJRX(StudentT(), inputs=["range"]).inputs
        ('range',)
    """


def _net_of_inputs(side: int) -> Bound:
    return lambda model, window: intercept_bound(side)(model, window) - model.mean_effect(window)


class EGARCHX(_WithInputs, EGARCH):
    """`EGARCH` with inputs in the log variance. They and their coefficients may have any sign.

        log h' = omega + alpha (|z| - E|z|) + gamma z + beta log h + sum of delta_i x_i

    x_i is input i as known at the close of z's date. Pass the logarithm of an input that is itself
    a variance.

    Args:
        inputs: The names of the inputs to read; by default all that are given. The other
            arguments are those of `EGARCH`.

    Example:
        >>> EGARCHX(inputs=["log_vix"]).name
        'zero-egarchx-norm'
    """

    slope: ClassVar[type[Slope]] = LogVarianceSlope

    omega: Number = param(0.0, Interval(_net_of_inputs(-1), _net_of_inputs(1)))
