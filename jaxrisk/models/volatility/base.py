"""What GARCH-type models of zero-mean returns share: y = sigma z, with z from `law`."""

import abc
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Scalar

from jaxrisk.distributions import Law, LocationScale
from jaxrisk.distributions.catalogue import law_name, random_laws
from jaxrisk.distributions.optional import NeedsNoVariance, for_loops
from jaxrisk.errors import InputError
from jaxrisk.models.core import Model
from jaxrisk.status import Status
from jaxrisk.window import Window

# Limits of the conditional variance, as multiples of the window's. Without the floor, zero returns
# make the likelihood unbounded; the ceiling keeps an exponential recursion from overflowing.
VARIANCE_FLOOR = 1e-5
VARIANCE_CEILING = 1e5

Draws = np.ndarray


class VolatilityState(NamedTuple):
    """A recursion's `level` (the variance, its root or its logarithm) and that level's floor."""

    level: Scalar
    floor: Scalar


class ConditionalScale(Model):
    """The start, the limits and the law, for any state that has a `level` and a `floor`."""

    law: eqx.AbstractVar[Law]

    @property
    def long_run_level(self) -> Scalar:
        return self.omega / (1 - self.persistence)  # type: ignore[attr-defined]

    def to_level(self, variance: Scalar) -> Scalar:
        return variance

    def inverse_scale(self, level: Scalar) -> Scalar:
        return lax.rsqrt(level)

    def limited(self, level: Scalar, floor: Scalar) -> Scalar:
        return jnp.where(level < floor, floor, level)

    def start_level(self, window: Window) -> Scalar:
        """Where the recursion starts with `init="unconditional"`."""
        return self.long_run_level

    def init(self, window: Window) -> Any:
        floor = self.to_level(VARIANCE_FLOOR * window.variance)
        sample = self.to_level(window._first_square / self.law.spread**2)
        start = self.start_level(window) if window.init == "unconditional" else sample
        if window.init == "backcast":  # it stands for the day before the first
            start += (1 - self.persistence) * (self.start_level(window) - start)  # type: ignore[attr-defined]
        return VolatilityState(self.limited(start, floor), floor)

    def predict(self, state: Any) -> LocationScale:
        return LocationScale(for_loops(self.law), inverse_scale=self.inverse_scale(state.level))

    def _conditioning(self, init: str) -> int:
        return int(init == "unconditional")

    def status(self, state: Any) -> Int[Array, ""]:
        return (state.level <= state.floor).astype(jnp.int32) * int(Status.VARIANCE_FLOOR)

    def regime_properties(self) -> list[dict[str, Scalar]]:
        volatility = self.law.spread / self.inverse_scale(self.long_run_level)
        return [{"persistence": self.persistence, "long_run_volatility": volatility}]  # type: ignore[attr-defined]

    def default_name(self) -> str:
        return f"zero-{type(self).__name__.lower()}-{law_name(self.law)}"


class InLogs(ConditionalScale):
    """The level is the log variance, which has a ceiling as well as a floor."""

    def to_level(self, variance: Scalar) -> Scalar:
        return jnp.log(variance)

    def inverse_scale(self, level: Scalar) -> Scalar:
        return jnp.exp(-0.5 * level)

    def limited(self, level: Scalar, floor: Scalar) -> Scalar:
        ceiling = log_ceiling(floor)
        return jnp.where(level > ceiling, ceiling, super().limited(level, floor))

    def status(self, state: Any) -> Int[Array, ""]:
        too_high = state.level >= log_ceiling(state.floor)
        return jnp.where(too_high, int(Status.VARIANCE_CEILING), super().status(state))


class Volatility(ConditionalScale):
    """A recursion with one lag, which a subclass gives."""

    @abc.abstractmethod
    def next_level(self, level: Scalar, y: Scalar) -> Scalar: ...

    @property
    @abc.abstractmethod
    def persistence(self) -> Scalar:
        """The share of a deviation from the long-run level that is left a day later."""

    def update(self, state: VolatilityState, y: Scalar) -> VolatilityState:
        return state._replace(level=self.limited(self.next_level(state.level, y), state.floor))

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        variance = np.exp(rng.normal(0, 1.2, count))
        decay = log_uniform(rng, 0.003, np.where(rng.random(count) < 0.8, 0.3, 0.9))
        reaction = np.minimum(log_uniform(rng, np.full(count, 0.015), 0.3), 1 - decay)
        values = self.start_values(variance, decay, reaction, rng.beta(1.2, 0.6, count))
        return self._with(law=random_laws(self.law, rng, count), **values)

    @abc.abstractmethod
    def start_values(
        self, variance: Draws, decay: Draws, reaction: Draws, leverage: Draws
    ) -> dict[str, Draws]:
        """Parameters with about this long-run variance, 1 - persistence and weight of news."""


def require_variance(model: ConditionalScale) -> None:
    """Refuse shocks that may lack a variance, where the bounds rest on their moments."""
    if isinstance(model.law, NeedsNoVariance):
        raise InputError(
            f"{model.name} needs shocks that have a variance; with the law "
            f"{law_name(model.law)}, use garch, gjr, tgarch or egarch with one lag"
        )


def log_uniform(rng: np.random.Generator, low: Draws | float, high: Draws | float) -> Draws:
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def log_ceiling(log_floor: Scalar) -> Scalar:
    """The highest log variance, given the lowest."""
    return log_floor + math.log(VARIANCE_CEILING / VARIANCE_FLOOR)
