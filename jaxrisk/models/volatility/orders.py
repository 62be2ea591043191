"""GARCH, GJR, TGARCH and EGARCH of any orders."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.distributions.catalogue import law_name
from jaxrisk.errors import InputError
from jaxrisk.models.core import Search
from jaxrisk.models.volatility.base import ConditionalScale, InLogs, Volatility, require_variance
from jaxrisk.models.volatility.egarch import EGARCH
from jaxrisk.models.volatility.garch import GARCH, GJR, MAX_PERSISTENCE, TGARCH
from jaxrisk.models.volatility.lags import advanced, lag_weights, still_due
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.parameters.structured import StablePolynomial, Stepwise
from jaxrisk.window import Window

Lags = Float[Array, " lag"]
Range = tuple[Any, Any]


class LaggedState(NamedTuple):
    level: Scalar
    floor: Scalar
    due: tuple[Scalar, ...]  # what older lags add on the days to come


class _Lagged(ConditionalScale):
    """The recursion level' = omega + the last p days' news + beta times the last q levels."""

    one_lag: eqx.AbstractClassVar[type[Volatility]]

    law: Law
    omega: eqx.AbstractVar[Scalar]
    alpha: eqx.AbstractVar[Lags]
    gamma: eqx.AbstractVar[Lags | None]
    beta: eqx.AbstractVar[Lags]

    def __init__(
        self,
        law: Law = Normal(),  # noqa: B008
        alpha: int | ArrayLike = 1,
        beta: int | ArrayLike = 1,
        *,
        gamma: ArrayLike | None = None,
        omega: float | None = None,
    ) -> None:
        usual: Any = self.one_lag()  # type: ignore[call-arg]
        self.law, self.omega = law, usual.omega if omega is None else omega  # type: ignore[assignment]
        self.alpha = lag_weights("alpha", alpha, usual.alpha)
        self.beta = lag_weights("beta", beta, usual.beta, least=0)
        lags, self.gamma = len(self.alpha), None
        if self.one_lag is not GARCH:
            self.gamma = lag_weights("gamma", lags if gamma is None else gamma, usual.gamma)
            if len(self.gamma) != lags:
                raise InputError(f"gamma needs as many coefficients as alpha, which has {lags}")
        elif gamma is not None:
            raise InputError("garch has no gamma; gjr has")

    @abc.abstractmethod
    def _news(self, level: Scalar, y: Scalar) -> list[Scalar]:
        """What today's return adds at each lag."""

    @property
    @abc.abstractmethod
    def _reactions(self) -> Lags:
        """The means of `_news`, over the level."""

    @property
    def persistence(self) -> Scalar:
        return self._reactions.sum() + self.beta.sum()

    def init(self, window: Window) -> LaggedState:
        level, floor = super().init(window)
        return LaggedState(level, floor, still_due(self._reactions * level, self.beta * level))

    def update(self, state: LaggedState, y: Scalar) -> LaggedState:
        memory = [weight * state.level for weight in self.beta]
        total, due = advanced(state.due, self._news(state.level, y), memory)
        return LaggedState(self.limited(self.omega + total, state.floor), state.floor, due)

    @property
    def search(self) -> Search:
        """Search from several starts, as lags that stand in for each other give more maxima."""
        return Search(starts=8, carried=2)

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        """The starts of the model with one lag, with their weights spread over the lags."""
        drawn = self.one_lag(self.law).random_starts(rng, count)  # type: ignore[call-arg]
        values = {"law": drawn.law, "omega": drawn.omega}  # type: ignore[attr-defined]
        for name in ("alpha", "gamma", "beta"):
            if (own := getattr(self, name)) is not None and len(own):
                shares = rng.dirichlet(0.5 + (np.arange(len(own)) == 0), count)
                values[name] = getattr(drawn, name)[:, None] * shares
        return self._with(**values)

    def default_name(self) -> str:
        kind = self.one_lag.__name__.lower()
        return f"zero-{kind}{len(self.alpha)}{len(self.beta)}-{law_name(self.law)}"


def _alpha_range(model: Any, lag: int) -> Range:
    least = 0.0 if model.gamma is None else jnp.maximum(0, -model.gamma[lag])
    return least, jnp.maximum(model.room / model.mean_sizes[0], least)


def _gamma_range(model: Any, lag: int) -> Range:
    return -model.alpha[lag], model.room / model.mean_sizes[1]


def _beta_range(model: Any, _: int) -> Range:
    return 0.0, model.room


class GARCHPQ(_Lagged):
    """The GARCH model of Bollerslev (1986) with any orders, such as `garch21`.

        h_t = omega + sum of alpha_i y_{t-i}^2 + sum of beta_j h_{t-j}

    y is a return of mean zero and h its conditional variance. No coefficient is negative, and
    their sum is below one. Before the window, y^2 and h are at the value that h starts from.

    Args:
        law: Of the shocks; normal by default.
        alpha, beta: The orders, as p and q in arch, or lists of coefficients.
        omega: The intercept, above zero.

    Example:
        >>> model = GARCHPQ(StudentT(), [0.05, 0.05], [0.85])
        >>> model.name, round(float(model.persistence), 2)
        ('zero-garch21-std', 0.95)
    """

    one_lag: ClassVar[type[Volatility]] = GARCH

    omega: Number = param(dataclasses.MISSING, Interval(1e-8, 10.0, unit=2, bend=9.0))
    alpha: Lags = param(dataclasses.MISSING, Stepwise("alpha", _alpha_range, 2.5))
    gamma: Lags | None = param(dataclasses.MISSING, Stepwise("gamma", _gamma_range, 2.5))
    beta: Lags = param(dataclasses.MISSING, Stepwise("beta", _beta_range, -3.0))

    def __check_init__(self) -> None:
        require_variance(self)

    def _size(self, y: Scalar) -> Scalar:
        return y * y

    @property
    def mean_sizes(self) -> Range:
        """The mean size of a shock, and the part of it that comes from losses."""
        return 1.0, self.law.downside_square

    @property
    def room(self) -> Scalar:
        """The persistence that is still free."""
        return MAX_PERSISTENCE - self.persistence

    @property
    def _reactions(self) -> Lags:
        if self.gamma is None:
            return self.alpha
        whole, down = self.mean_sizes
        return self.alpha * whole + self.gamma * down

    def _news(self, level: Scalar, y: Scalar) -> list[Scalar]:
        if self.gamma is None:
            return [alpha * self._size(y) for alpha in self.alpha]
        whole, down = self._size(y), self._size(jnp.minimum(y, 0))
        return [a * whole + g * down for a, g in zip(self.alpha, self.gamma, strict=True)]


class GJRPQ(GARCHPQ):
    """`GARCHPQ` in which a loss at lag i has the weight alpha_i + gamma_i, at least zero."""

    one_lag: ClassVar[type[Volatility]] = GJR


class TGARCHPQ(GJRPQ):
    """`GJRPQ` in the standard deviation and absolute returns. Bounds keep their means finite."""

    one_lag: ClassVar[type[Volatility]] = TGARCH

    omega: Number = param(dataclasses.MISSING, Interval(1e-8, 4.0, unit=1, bend=7.0))

    def to_level(self, variance: Scalar) -> Scalar:
        return jnp.sqrt(variance)

    def inverse_scale(self, level: Scalar) -> Scalar:
        return 1 / level

    def _size(self, y: Scalar) -> Scalar:
        return jnp.abs(y)

    @property
    def mean_sizes(self) -> Range:
        return self.law.abs_mean, self.law.abs_mean / 2


def _log_intercept_bound(side: int) -> Callable[[Any, Window], Scalar]:
    return lambda m, w: (1 - m.persistence) * (jnp.log(w.variance) + 12 * side) + 0.01 * side


def _log_alpha_range(model: Any, lag: int) -> Range:
    """Return one alpha's range. Only the alphas' sum must not be negative; see `EGARCH`."""
    last = lag == len(model.alpha) - 1
    return (-model.alpha.sum(), 3 - model.alpha.sum()) if last else (-1.0, 3.0)


class EGARCHPQ(_Lagged, InLogs):
    """`EGARCH` with p lags of the shock z and q of the log variance, which is stationary."""

    one_lag: ClassVar[type[Volatility]] = EGARCH

    omega: Number = param(
        dataclasses.MISSING, Interval(_log_intercept_bound(-1), _log_intercept_bound(1))
    )
    alpha: Lags = param(dataclasses.MISSING, Stepwise("alpha", _log_alpha_range))
    gamma: Lags = param(dataclasses.MISSING, Interval(-2.0, 2.0))
    beta: Lags = param(dataclasses.MISSING, StablePolynomial(1, reach=0.9999))

    @property
    def _reactions(self) -> Lags:
        return 0 * self.alpha

    def _news(self, level: Scalar, y: Scalar) -> list[Scalar]:
        z = y * self.inverse_scale(level)
        size = jnp.abs(z) - self.law.abs_mean
        return [a * size + g * z for a, g in zip(self.alpha, self.gamma, strict=True)]
