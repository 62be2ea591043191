"""Models that forecast a VaR, or a VaR and an ES, and are estimated by a loss."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Scalar

from jaxrisk.errors import InputError, check_level
from jaxrisk.models.core import stepping
from jaxrisk.models.core.model import Model, Search
from jaxrisk.models.core.stepping import Inputs, State
from jaxrisk.parameters.leaves import Leaf, NamesParameters, TaggedLeaf, find_leaves
from jaxrisk.window import Window

USUAL_LEVELS = (0.01, 0.05)


class TailForecast(NamedTuple):
    """What a `FittedByLoss` model predicts, in place of a law.

    Args:
        var: The quantile of the next return at the model's level.
        es: The mean of the returns below it; None for a model that has no ES.

    Example:
        >>> TailForecast(-2.3).es is None
        True
    """

    var: Scalar
    es: Scalar | None = None


def _levels(given: Any) -> Any:
    if given is None or eqx.is_array(given):
        return given
    several = isinstance(given, list | tuple)
    return np.array(sorted(set(map(check_level, given))) if several else check_level(given))


class FittedByLoss(Model):
    """A model whose `predict` gives a `TailForecast`, and whose parameters minimise a `loss`.

    Write it for one level, `self.level`, and for the left tail. It is fitted once for each level
    that is asked for, and for a short position on the negated returns. It has no likelihood and
    no law, so it forecasts one day ahead only. Its `loglik` is minus its summed loss.

    Args:
        level: A tail probability, or a list of them. By default a backtest's levels, and in `fit`
            0.01 and 0.05.

    Example:
        >>> class Tracker(FittedByLoss):
        ...     speed: float = param(0.1, Interval(0.0, 2.0, unit=1))
        ...     def init(self, window):
        ...         return -2 * window.scale
        ...     def predict(self, var):
        ...         return TailForecast(var)
        ...     def update(self, var, y):
        ...         return var + self.speed * (self.level - jax.nn.sigmoid(10 * (var - y)))
        >>> round(-float(Tracker(level=0.05, speed=0.0).loglik([1.0, -1.0])), 3)
        0.2
    """

    level: Any = eqx.field(
        default=None, kw_only=True, converter=_levels, metadata={"estimated": False}
    )

    @abc.abstractmethod
    def predict(self, state: State) -> TailForecast:
        """Tomorrow's VaR, and its ES if the model has one."""

    def loss(self, forecast: TailForecast, y: Scalar) -> Scalar:
        """One date's loss. By default the quantile loss, or FZ0 for a forecast with an ES."""
        var, es = forecast
        beyond = jnp.maximum(var - y, 0)
        if es is None:
            return beyond + self.level * (y - var)
        # FZ0 (Patton, Ziegel and Chen, 2019) is defined for a negative ES only.
        safe = jnp.where(es < 0, es, -1)
        return jnp.where(es < 0, (var - beyond / self.level) / safe + jnp.log(-safe) - 1, jnp.inf)

    def loss_unit(self, window: Window) -> Scalar | float:
        """What the search divides the loss by, so that its tolerances suit returns in any unit."""
        # The quantile loss has the unit of the returns. FZ0 only shifts with it.
        has_es = self.predict(self.init(window)).es is not None
        return 1.0 if has_es else window.scale * self.level**0.5

    def step(self, state: State, y: Scalar, x: Inputs = None) -> tuple[State, Scalar]:
        if self.level is None or np.ndim(self.level):
            raise InputError(
                f"{self.name} is fitted by a loss at one level, and has no law; give it "
                "level=0.01, or pass it to fit or backtest as it is"
            )
        return stepping.update(self, state, y, x), -self.loss(self.predict(state), y)

    @property
    def search(self) -> Search:
        """Search from many starts, as such losses have kinks and many minima."""
        return Search(starts=16, carried=3, scouts=1)


class ByLevel(NamesParameters, Model):
    """A copy of a `FittedByLoss` model for each of `levels`. `upper` negates the returns."""

    models: tuple[FittedByLoss, ...]
    levels: tuple[float, ...] = eqx.field(static=True)
    upper: bool = eqx.field(static=True)

    @property
    def _sign(self) -> int:
        return -1 if self.upper else 1

    def left_tailed(self, window: Window) -> Window:
        """The window that the copies see."""
        sign = self._sign
        return dataclasses.replace(window, values=sign * window.values, mean=sign * window.mean)

    def init(self, window: Window) -> tuple[State, ...]:
        return tuple(model.init(self.left_tailed(window)) for model in self.models)

    def predict(self, state: State) -> TailForecast:
        """Return tomorrow's VaR and ES at each level. A missing ES is NaN."""
        forecasts = [model.predict(own) for model, own in zip(self.models, state, strict=True)]
        pairs = [(var, jnp.nan * var if es is None else es) for var, es in forecasts]
        return TailForecast(*(self._sign * jnp.stack(a) for a in zip(*pairs, strict=True)))

    def step(self, state: State, y: Scalar, x: Inputs = None) -> tuple[State, Scalar]:
        pairs = zip(self.models, state, strict=True)
        states, terms = zip(
            *(stepping.step(m, s, self._sign * y, x) for m, s in pairs), strict=True
        )
        return states, sum(terms[1:], terms[0])

    def update(self, state: State, y: Scalar, x: Inputs = None) -> State:
        return self.step(state, y, x)[0]

    def status(self, state: State) -> Int[Array, ""]:
        codes = [model.status(own) for model, own in zip(self.models, state, strict=True)]
        return jnp.array(codes, jnp.int32).max()

    def renamed(self, leaves: Sequence[Leaf]) -> list[Leaf]:
        own = [(leaf.name, level) for level in self.levels for leaf in find_leaves(self.models[0])]
        named = [
            dataclasses.replace(a, name=name) for a, (name, _) in zip(leaves, own, strict=True)
        ]
        if len(self.levels) == 1:
            return named
        return [TaggedLeaf(**vars(a), tag=f"{p:g}") for a, (_, p) in zip(named, own, strict=True)]

    def default_name(self) -> str:
        return self.models[0].name


class AtAnyLevel(Model):
    """A model without a law, whose one set of parameters serves every level and horizon.

    `upper` makes it a model of the right tail.
    """

    upper: bool = eqx.field(default=False, static=True, kw_only=True)

    @abc.abstractmethod
    def risk(self, state: State, levels: Sequence[float], horizons: Sequence[int]) -> TailForecast:
        """The VaR and the ES, by horizon and level."""

    def predict(self, state: State) -> TailForecast:
        """Tomorrow's VaR and ES at the usual levels."""
        return TailForecast(*(each[0] for each in self.risk(state, USUAL_LEVELS, (1,))))  # type: ignore[index]

    def loss_unit(self, window: Window) -> float:
        return 1.0


def has_law(model: Model) -> bool:
    return not isinstance(model, FittedByLoss | ByLevel | AtAnyLevel)


def require_law(model: Model, purpose: str) -> None:
    if not has_law(model):
        raise InputError(
            f"{model.name} is fitted by a loss and forecasts no law, which {purpose} needs"
        )


def forecast_levels(model: Model) -> tuple[float, ...] | None:
    """The only levels that the model can forecast; None if it has a law, and so any."""
    return model.levels if isinstance(model, ByLevel) else None


def for_levels(model: Model, wanted: Sequence[float] | None, upper: bool = False) -> Model:
    """The model that forecasts those of the `wanted` levels that it can. One with a law can all."""
    if isinstance(model, AtAnyLevel):
        return model._with(upper=upper)
    if not isinstance(model, FittedByLoss):
        return model
    own = None if model.level is None else np.atleast_1d(model.level).tolist()
    levels = tuple(p for p in wanted or own or USUAL_LEVELS if own is None or p in own)
    if not levels:
        raise InputError(f"{model.name} forecasts the levels {own}, of which none is asked for")
    copies = tuple(model._with(level=np.asarray(level), label=None) for level in levels)
    return ByLevel(copies, levels, upper, label=model.name)
