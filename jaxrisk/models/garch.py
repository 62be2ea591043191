"""GARCH, GJR and TGARCH, whose recursions are linear, and the bounds that keep them stationary."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.models.volatility import Draws, Volatility
from jaxrisk.parameters import Interval, param
from jaxrisk.window import Window
from jaxrisk_kernels import variance as recursions
from jaxrisk_kernels.stable_growth import zero_growth_point

MAX_PERSISTENCE = 1 - 1e-6
# Strict stationarity alone leaves one sign's slope unbounded while the other's and beta vanish.
_MAX_STRICT_SLOPE = 2.0
# The slopes alone keep E log growth this far below zero, which leaves beta a range.
_LOG_GROWTH_MARGIN = 0.05
_VARIANCE_INTERCEPT = Interval(1e-8, 10.0, unit=2, bend=9.0)

Limit = Callable[[Any, Window], Scalar]


class _Usual(float):
    """A default that is meant for shocks of variance one."""


class _Linear(Volatility):
    """level' = omega + (beta + slope |z|^power) level, where the slope may depend on z's sign.

    A law with a `log_moment_rule` need have no variance. The level is then a power of its scale,
    and the bounds keep E log(beta + slope |z|^power) below zero, which is strict stationarity.
    """

    power: ClassVar[int] = 2
    alpha: eqx.AbstractVar[Scalar]
    beta: eqx.AbstractVar[Scalar]

    def __post_init__(self) -> None:
        if not self._strict:
            return
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), _Usual):
                setattr(self, field.name, value / self.law.spread**self.power)

    @property
    def _strict(self) -> bool:
        return hasattr(self.law, "log_moment_rule")

    @property
    @abc.abstractmethod
    def _mean_growth(self) -> Scalar:
        """E(beta + slope |z|^power), for shocks of variance one."""

    @property
    def persistence(self) -> Scalar:
        """Without a variance, one less the rise in beta that would end strict stationarity.

        `long_run_level` is then the level from which its logarithm is expected not to move.
        """
        return 1 + self.beta - self._critical_beta if self._strict else self._mean_growth

    def _news(self) -> tuple[Float[Array, " node"], ...]:
        """Quadrature weights, with |z|^power and its part where z < 0 at their nodes."""
        z, weights = self.law.log_moment_rule()  # type: ignore[attr-defined]
        size = jnp.abs(z) ** self.power
        return weights, size, jnp.where(z < 0, size, 0)

    @property
    def _critical_beta(self) -> Scalar:
        weights, size, down = self._news()
        news = self.alpha * (size - down) + (self.alpha + getattr(self, "gamma", 0)) * down
        return zero_growth_point(weights, news, jnp.ones_like(size), 1.001)

    def _strict_limit(self, name: str) -> Scalar:
        """The value of a parameter at which `persistence` reaches its cap."""
        margin = 1 - MAX_PERSISTENCE
        if name == "beta":
            return jnp.maximum(self._critical_beta - margin, 0)
        others = [self.beta] if name == "gamma" else [self.beta, getattr(self, "gamma", 0.0)]
        if hasattr(self.law, "log_moments") and all(map(_known_zero, others)):
            return self._limit_without_beta(name)
        weights, size, down = self._news()
        if name == "gamma":
            least, news, gain = -self.alpha, self.alpha * (size - down), down
        else:
            gamma = getattr(self, "gamma", 0.0)
            least = jnp.maximum(0, -gamma)
            news, gain = least * (size - down) + (least + gamma) * down, size
        base = self.beta + margin + news
        return least + zero_growth_point(weights, base, gain, _MAX_STRICT_SLOPE)

    def _limit_without_beta(self, name: str) -> Scalar:
        """`_strict_limit` in closed form, since the logarithm of slope |z|^power is a sum."""
        down, log_size = self.law.log_moments()  # type: ignore[attr-defined]
        room = -self.power * log_size - _LOG_GROWTH_MARGIN
        if name == "gamma":
            room = (room - (1 - down) * jnp.log(self.alpha + 1e-12)) / down
        slope = jnp.exp(jnp.minimum(room, math.log(_MAX_STRICT_SLOPE)))
        return slope - self.alpha if name == "gamma" else slope

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        drawn = super().random_starts(rng, count)
        if not self._strict:
            return drawn
        names = [name for name in ("omega", "alpha", "gamma") if hasattr(self, name)]
        unit = self.law.spread**self.power
        return dataclasses.replace(drawn, **{name: getattr(drawn, name) / unit for name in names})


def _known_zero(value: Any) -> bool:
    """Whether it is zero already at tracing, as is a parameter that has yet to be decoded."""
    return isinstance(value, float | np.ndarray) and not np.any(value)


def _stationary(name: str, finite_variance: Limit | None = None) -> Limit:
    """A parameter's upper bound. `finite_variance` is by default the persistence left to it."""

    def limit(model: _Linear, window: Window) -> Scalar:
        if model._strict:
            return model._strict_limit(name)
        return finite_variance(model, window) if finite_variance else _room(model, name)

    return limit


def _room(model: Any, *names: str) -> Scalar:
    """The persistence still free when the named parameters are zero."""
    without = eqx.tree_at(lambda m: [getattr(m, n) for n in names], model, [0.0] * len(names))
    return MAX_PERSISTENCE - without.persistence


class GARCH(_Linear):
    """h' = omega + alpha y^2 + beta h, with alpha + beta < 1."""

    law: Law = Normal()
    omega: Scalar = param(_Usual(0.03), _VARIANCE_INTERCEPT)
    alpha: Scalar = param(_Usual(0.09), Interval(0.0, _stationary("alpha"), bend=2.5))
    beta: Scalar = param(0.88, Interval(0.0, _stationary("beta"), bend=-4.0))

    def next_level(self, level: Scalar, y: Scalar) -> Scalar:
        return recursions.garch_step(level, y, self.omega, self.alpha, self.beta)

    @property
    def _mean_growth(self) -> Scalar:
        return self.alpha + self.beta

    def start_values(
        self, variance: Draws, decay: Draws, reaction: Draws, leverage: Draws
    ) -> dict[str, Draws]:
        return {"omega": variance * decay, "alpha": reaction, "beta": 1 - decay - reaction}


def _least_alpha(model: Any, _: Window) -> Scalar:
    return jnp.maximum(0, -model.gamma)


def _least_gamma(model: Any, _: Window) -> Scalar:
    return -model.alpha


def _gjr_gamma_limit(model: Any, _: Window) -> Scalar:
    return _room(model, "gamma") / model.law.downside_square


class GJR(_Linear):
    """h' = omega + (alpha + gamma 1[y < 0]) y^2 + beta h.

    Both slopes are at least zero, and alpha + gamma E[z^2 1(z < 0)] + beta < 1.
    """

    law: Law = Normal()
    omega: Scalar = param(_Usual(0.03), _VARIANCE_INTERCEPT)
    alpha: Scalar = param(_Usual(0.03), Interval(_least_alpha, _stationary("alpha"), bend=2.5))
    gamma: Scalar = param(
        _Usual(0.12), Interval(_least_gamma, _stationary("gamma", _gjr_gamma_limit), bend=2.5)
    )
    beta: Scalar = param(0.88, Interval(0.0, _stationary("beta"), bend=-4.0))

    def next_level(self, level: Scalar, y: Scalar) -> Scalar:
        return recursions.gjr_step(level, y, self.omega, self.alpha, self.gamma, self.beta)

    @property
    def _mean_growth(self) -> Scalar:
        return self.alpha + self.gamma * self.law.downside_square + self.beta

    def start_values(
        self, variance: Draws, decay: Draws, reaction: Draws, leverage: Draws
    ) -> dict[str, Draws]:
        slopes = {"alpha": reaction * (1 - leverage), "gamma": 2 * reaction * leverage}
        return {"omega": variance * decay, **slopes, "beta": 1 - decay - reaction}


def _tgarch_limit(name: str) -> Limit:
    """The value of a slope at which E(beta + slope |z|)^2, a quadratic in it, reaches its cap."""

    def limit(model: "TGARCH", _: Window) -> Scalar:
        low, middle, high = (
            eqx.tree_at(lambda m: getattr(m, name), model, value).mean_square_growth
            for value in (-1.0, 0.0, 1.0)
        )
        a, b = (high + low) / 2 - middle, (high - low) / 2
        return (jnp.sqrt(jnp.maximum(b * b + 4 * a * (MAX_PERSISTENCE - middle), 1e-30)) - b) / (
            2 * a
        )

    return _stationary(name, limit)


class TGARCH(_Linear):
    """sigma' = omega + (alpha + gamma 1[y < 0]) |y| + beta sigma, with a finite variance."""

    power: ClassVar[int] = 1
    law: Law = Normal()
    omega: Scalar = param(_Usual(0.03), Interval(1e-8, 4.0, unit=1, bend=7.0))
    alpha: Scalar = param(_Usual(0.03), Interval(_least_alpha, _tgarch_limit("alpha"), bend=2.5))
    gamma: Scalar = param(_Usual(0.12), Interval(_least_gamma, _tgarch_limit("gamma"), bend=2.5))
    beta: Scalar = param(0.89, Interval(0.0, _tgarch_limit("beta"), bend=-4.0))

    def to_level(self, variance: Scalar) -> Scalar:
        return jnp.sqrt(variance)

    def inverse_scale(self, level: Scalar) -> Scalar:
        return 1 / level

    def next_level(self, level: Scalar, y: Scalar) -> Scalar:
        return recursions.tgarch_step(level, y, self.omega, self.alpha, self.gamma, self.beta)

    @property
    def _mean_reaction(self) -> Scalar:
        return (self.alpha + self.gamma / 2) * self.law.abs_mean

    @property
    def _mean_growth(self) -> Scalar:
        return self._mean_reaction + self.beta

    @property
    def mean_square_growth(self) -> Scalar:
        """E(beta + slope |z|)^2. Below one, the variance is finite."""
        down = self.law.downside_square
        squares = self.alpha**2 * (1 - down) + (self.alpha + self.gamma) ** 2 * down
        return squares + 2 * self.beta * self._mean_reaction + self.beta**2

    def start_values(
        self, variance: Draws, decay: Draws, reaction: Draws, leverage: Draws
    ) -> dict[str, Draws]:
        slopes = {"alpha": reaction * (1 - leverage), "gamma": 2 * reaction * leverage}
        return {"omega": variance**0.5 * decay, **slopes, "beta": 1 - decay - 0.8 * reaction}
