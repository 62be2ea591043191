"""GARCH, GJR and TGARCH, whose recursions are linear, and the bounds that keep them stationary."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.distributions.optional import NeedsNoVariance
from jaxrisk.distributions.stationarity import Growth
from jaxrisk.models.volatility.base import Draws, Volatility
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import variance as recursions

MAX_PERSISTENCE = 1 - 1e-6
_VARIANCE_INTERCEPT = Interval(1e-8, 10.0, unit=2, bend=9.0)

Limit = Callable[[Any, Window], Scalar]


class _Usual(float):
    """A default that is meant for shocks of variance one."""


class _Linear(Volatility):
    """The recursion s' = omega + (beta + slope |z|^power) s, in that power of the volatility.

    The slope may depend on z's sign. Bounds keep the variance finite, or for a law that has none,
    the recursion strictly stationary.
    """

    power: ClassVar[int] = 2
    alpha: eqx.AbstractVar[Scalar]
    beta: eqx.AbstractVar[Scalar]

    def __post_init__(self) -> None:
        if isinstance(self.law, NeedsNoVariance):
            for field in dataclasses.fields(self):
                if isinstance(value := getattr(self, field.name), _Usual):
                    setattr(self, field.name, value / self.law.spread**self.power)

    @property
    def _asymmetry(self) -> Scalar | float:
        """What a negative return adds to the slope."""
        return 0.0

    @property
    def _strict_growth(self) -> Growth | None:
        if not isinstance(self.law, NeedsNoVariance):
            return None
        return Growth(self.law, self.power, self.alpha, self._asymmetry, self.beta)

    @property
    @abc.abstractmethod
    def _mean_growth(self) -> Scalar:
        """E(beta + slope |z|^power), for shocks of variance one."""

    @property
    def persistence(self) -> Scalar:
        """The persistence; without a variance, one less beta's gap to its critical value.

        `long_run_level` is then the value from which its logarithm is expected not to move.
        """
        strict = self._strict_growth
        return self._mean_growth if strict is None else 1 + self.beta - strict.critical_beta()

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        drawn = super().random_starts(rng, count)
        if self._strict_growth is None:
            return drawn
        names = vars(self).keys() & {"omega", "alpha", "gamma"}
        unit = self.law.spread**self.power
        return drawn._with(**{name: getattr(drawn, name) / unit for name in names})


def _stationary(name: str, finite_variance: Limit | None = None) -> Limit:
    """A parameter's upper bound. `finite_variance` is by default the persistence left to it."""

    def limit(model: _Linear, window: Window) -> Scalar:
        if (strict := model._strict_growth) is not None:
            return strict.upper_bound(name, 1 - MAX_PERSISTENCE)
        return finite_variance(model, window) if finite_variance else _room(model, name)

    return limit


def _room(model: Any, *names: str) -> Scalar:
    """The persistence still free when the named parameters are zero."""
    without = eqx.tree_at(lambda m: [getattr(m, n) for n in names], model, [0.0] * len(names))
    return MAX_PERSISTENCE - without.persistence


class GARCH(_Linear):
    """The GARCH(1,1) model of Bollerslev (1986): h' = omega + alpha y^2 + beta h.

    y is a return of mean zero, h its conditional variance, and a prime marks the next day. Values
    given here are only the first start of the estimation; `fix` holds them.

    Args:
        law: Of the shocks z = y / sqrt(h); normal by default.
        omega: The intercept, above zero.
        alpha: The weight of the last squared return, at least zero.
        beta: The weight of the last variance, at least zero, with alpha + beta < 1.

    Example:
        >>> model = GARCH(StudentT(), alpha=0.1, beta=0.85)
        >>> model.name, round(float(model.persistence), 2)
        ('zero-garch-std', 0.95)
    """

    law: Law = Normal()
    omega: Number = param(_Usual(0.03), _VARIANCE_INTERCEPT)
    alpha: Number = param(_Usual(0.09), Interval(0.0, _stationary("alpha"), bend=2.5))
    beta: Number = param(0.88, Interval(0.0, _stationary("beta"), bend=-4.0))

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
    """The model of Glosten, Jagannathan and Runkle (1993), in which losses raise the variance more.

        h' = omega + (alpha + gamma 1[y < 0]) y^2 + beta h

    y is a return of mean zero, h its conditional variance, and a prime marks the next day.

    Args:
        law: Of the shocks z = y / sqrt(h); normal by default.
        omega: The intercept, above zero.
        alpha: The weight of a squared gain, at least zero.
        gamma: What a loss adds to that weight, at least -alpha.
        beta: The weight of the last variance, with alpha + gamma E[z^2 1(z < 0)] + beta < 1.

    Example:
        >>> round(float(GJR(alpha=0.02, gamma=0.1, beta=0.9).persistence), 2)
        0.97
    """

    law: Law = Normal()
    omega: Number = param(_Usual(0.03), _VARIANCE_INTERCEPT)
    alpha: Number = param(_Usual(0.03), Interval(_least_alpha, _stationary("alpha"), bend=2.5))
    gamma: Number = param(
        _Usual(0.12), Interval(_least_gamma, _stationary("gamma", _gjr_gamma_limit), bend=2.5)
    )
    beta: Number = param(0.88, Interval(0.0, _stationary("beta"), bend=-4.0))

    def next_level(self, level: Scalar, y: Scalar) -> Scalar:
        return recursions.gjr_step(level, y, self.omega, self.alpha, self.gamma, self.beta)

    @property
    def _asymmetry(self) -> Scalar:
        return self.gamma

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
    """The threshold model of Zakoian (1994), which moves the standard deviation s.

        s' = omega + (alpha + gamma 1[y < 0]) |y| + beta s

    y is a return of mean zero, and a prime marks the next day. Bounds keep the variance finite.

    Args:
        law: Of the shocks z = y / s; normal by default.
        omega: The intercept, above zero.
        alpha: The weight of a gain's size, at least zero.
        gamma: What a loss adds to that weight, at least -alpha.
        beta: The weight of the last standard deviation, at least zero.

    Example:
        >>> TGARCH(Skewed(StudentT())).name
        'zero-tgarch-sstd'
    """

    power: ClassVar[int] = 1
    law: Law = Normal()
    omega: Number = param(_Usual(0.03), Interval(1e-8, 4.0, unit=1, bend=7.0))
    alpha: Number = param(_Usual(0.03), Interval(_least_alpha, _tgarch_limit("alpha"), bend=2.5))
    gamma: Number = param(_Usual(0.12), Interval(_least_gamma, _tgarch_limit("gamma"), bend=2.5))
    beta: Number = param(0.89, Interval(0.0, _tgarch_limit("beta"), bend=-4.0))

    def to_level(self, variance: Scalar) -> Scalar:
        return jnp.sqrt(variance)

    def inverse_scale(self, level: Scalar) -> Scalar:
        return 1 / level

    def next_level(self, level: Scalar, y: Scalar) -> Scalar:
        return recursions.tgarch_step(level, y, self.omega, self.alpha, self.gamma, self.beta)

    @property
    def _asymmetry(self) -> Scalar:
        return self.gamma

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
