"""The fractionally integrated GARCH."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.distributions.catalogue import random_laws
from jaxrisk.errors import check_count
from jaxrisk.models import core
from jaxrisk.models.volatility.base import (
    ConditionalScale,
    VolatilityState,
    log_uniform,
    require_variance,
)
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number, known_zero
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.loops import scan_sum
from jaxrisk_kernels.numerics import convolution

_MOST_BETA = 0.9999


class FIGARCHState(NamedTuple):
    level: Scalar
    floor: Scalar
    echoes: core.Echoes  # of the squared returns, from today's variance on


# d, phi and beta are set in this order. With some of them fixed, the others leave room for those.


def _least_d(model: Any, _: Window) -> Scalar:
    return jnp.maximum(0, 2 * model.beta - 1 if known_zero(model.phi) else model.beta - model.phi)


def _most_d(model: Any, _: Window) -> Scalar:
    return 1 - 2 * model.phi


def _least_phi(model: Any, _: Window) -> Scalar | float:
    return 0.0 if known_zero(model.d) else jnp.maximum(0, model.beta - model.d)


def _most_phi(model: Any, _: Window) -> Scalar:
    return (1 - model.d) / 2


def _most_beta(model: Any, window: Window) -> Scalar:
    d = _most_d(model, window) if known_zero(model.d) else model.d
    phi = (1 - d) / 2 if known_zero(model.phi) else model.phi
    return jnp.minimum(d + phi, _MOST_BETA)


class FIGARCH(ConditionalScale):
    """The fractionally integrated GARCH of Baillie, Bollerslev and Mikkelsen (1996).

        h = omega / (1 - beta) + (1 - (1 - phi L) (1 - L)^d / (1 - beta L)) y^2

    y is a return of mean zero, h its conditional variance, and L the lag. Before the window, y^2 is
    taken to be at its mean. The likelihood convolves all dates at once by FFT.

    Args:
        law: Of the shocks; normal by default.
        omega: The intercept, above zero.
        d: The memory, from 0 to 1.
        phi: From 0 to (1 - d) / 2.
        beta: From 0 to d + phi. With phi's bound, that keeps the weight of every lag positive.
        truncation: The number of lags.

    Example:
        >>> np.round(FIGARCH(d=0.5, phi=0.0, beta=0.0, truncation=3).weights, 4).tolist()
        [0.5, 0.125, 0.0625]
    """

    law: Law = Normal()
    omega: Number = param(0.04, Interval(1e-8, 10.0, unit=2, bend=8.0))
    d: Number = param(0.45, Interval(_least_d, _most_d))
    phi: Number = param(0.15, Interval(_least_phi, _most_phi))
    beta: Number = param(0.5, Interval(0.0, _most_beta, bend=-1.5))
    truncation: int = eqx.field(default=1000, static=True)

    def __check_init__(self) -> None:
        require_variance(self)
        check_count("truncation", self.truncation, 1, 100_000)

    @property
    def weights(self) -> Float[Array, " lag"]:
        """The weights of the last squared return, the one before it, and so on."""
        return convolution.figarch_weights(self.phi, self.d, self.beta, self.truncation)

    def start_level(self, window: Window) -> Scalar:
        return window.mean_square

    def _state(self, echoes: core.Echoes, floor: Scalar) -> FIGARCHState:
        return FIGARCHState(self._level(echoes.due[0], floor), floor, echoes)

    def _level(self, echo: Array, floor: Scalar) -> Array:
        return self.limited(self.omega / (1 - self.beta) + echo, floor)

    def _floor(self, window: Window) -> Scalar:
        return super().init(window).floor

    def init(self, window: Window) -> FIGARCHState:
        weights = self.weights
        due = window.mean_square * jnp.cumsum(weights[::-1])[::-1]
        return self._state(core.Echoes(due, weights), self._floor(window))

    def update(self, state: FIGARCHState, y: Scalar) -> FIGARCHState:
        return self._state(state.echoes.after(y * y), state.floor)

    # All dates at once.

    def _echoes(self, window: Window) -> Float[Array, " time+lag"]:
        """What the window's returns, and those before it, add on each of its dates and after."""
        weights, usual = self.weights, window.mean_square
        # As deviations from their mean, the returns before the window are zeros.
        deviations = jnp.where(window.valid, window.values**2 - usual, 0)
        return usual * weights.sum() + jnp.pad(convolution.convolved(deviations, weights), (1, 0))

    def _levels(self, window: Window) -> VolatilityState:
        floor = self._floor(window)
        return VolatilityState(
            self._level(self._echoes(window)[: len(window.values)], floor), floor
        )

    @property
    def _scores_at_once(self) -> bool:
        return True

    @property
    def _scores_each_date(self) -> bool:
        return False

    def _log_densities(self, window: Window) -> Float[Array, " time"]:
        levels, floor = self._levels(window)
        laws = jax.vmap(lambda level, y: self.predict(VolatilityState(level, floor)).logpdf(y))
        return laws(levels, window.values)

    def loglik(self, window: Window) -> Scalar:
        (levels, floor), skipped = self._levels(window), self._conditioning(window.init)

        # The loop carries nothing. It only makes one kernel of the densities and their gradient.
        def term(_: None, day: tuple[Scalar, Scalar]) -> tuple[None, Scalar]:
            return None, self.predict(VolatilityState(day[0], floor)).logpdf(day[1])

        count = None if window.count is None else window.count - skipped
        return scan_sum(term, None, (levels[skipped:], window.values[skipped:]), count)

    def _absorb(self, window: Window) -> core.Absorbed:
        echoes, floor, weights = self._echoes(window), self._floor(window), self.weights
        # `_echoes` took the days after the window to be at the mean too.
        unseen = window.mean_square * (jnp.cumsum(weights) - weights)
        due = jax.lax.dynamic_slice_in_dim(echoes, window.size, len(weights)) - unseen
        path = VolatilityState(self._level(echoes[1 : len(window.values) + 1], floor), floor)
        status = jnp.where(window.valid, self.status(path), 0).max()
        return self._state(core.Echoes(due, weights), floor), status

    def regime_properties(self) -> list[dict[str, Scalar]]:
        """Report nothing, as FIGARCH has no rate of decay and no long-run variance."""
        return [{}]

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        d = rng.uniform(0.1, 0.95, count)
        phi = rng.random(count) * (1 - d) / 2
        return self._with(
            law=random_laws(self.law, rng, count),
            omega=log_uniform(rng, np.full(count, 0.005), 0.3),
            d=d,
            phi=phi,
            beta=(d + phi) * rng.beta(3, 1, count),
        )
