"""A small network that turns running means of returns and inputs into a volatility."""

import math
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxrisk.data.series.ranges import MEASURES
from jaxrisk.distributions import HansenT, Law, LocationScale
from jaxrisk.distributions.catalogue import law_name
from jaxrisk.distributions.optional import NeedsNoVariance, for_loops
from jaxrisk.errors import InputError, check_count
from jaxrisk.models.core import Inputs, Model, Search
from jaxrisk.models.core.training import HasFeatures, Penalised
from jaxrisk.models.volatility.base import VARIANCE_FLOOR
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.inputs import InputReader
from jaxrisk.window import Window, input_values

# In days. The last mean is the slow one, which the others are measured against.
HALF_LIVES = (0.7, 2.5, 8.0, 30.0, 1000.0, 250.0)
_RATES = 1 - 0.5 ** (1 / np.array(HALF_LIVES))
_OF_RETURNS = 4  # signals: squared, absolute, downside and signed
# The window's own moments start the means, with the weight of only this many days. With more, the
# network would learn from what they say about later dates, which a forecast cannot know.
_PRIOR_DAYS = 2.0
_OFFSET = 0.05  # keeps the logarithm of a ratio finite on a day without a move
_WIDEST = 4.0  # the most that the network moves the log volatility
# Standard deviations of the normal priors that the penalty stands for.
_DIRECT_SD, _HIDDEN_SD, _OUTPUT_SD = 0.05, 0.2, 0.1


class NeuralState(NamedTuple):
    means: Float[Array, "signal half_life"]
    weights: Float[Array, " half_life"]  # that the days so far have in each mean, out of one
    units: Float[Array, " signal"]


class Features(NamedTuple):
    """A window as the network sees it, with a row for each date."""

    values: Float[Array, "time feature"]
    scale: Float[Array, " time"]
    y: Float[Array, " time"]
    valid: Array


class Neural(Penalised, HasFeatures, InputReader, Model):
    """A network with one hidden layer gives the volatility, relative to a slow one.

        y = s (drift + exp(level + direct . f + output . tanh(hidden f + bias)) z)

    s^2 is the exponential mean of squared returns with a half-life of 250 days, and z follows
    `law`. The features f are other such means of squared, absolute, downside and signed returns and
    of each input, each relative to its slow mean, so no parameter has a unit. The weights carry a
    ridge penalty. It is meant for `neural@pooled`: one series has too few days to train it well.

    Args:
        law: Of the shocks; by default Hansen's skewed t.
        units: In the hidden layer.
        inputs: The names of the inputs to read; by default all that are given, if any.

    Example:
        >>> Neural(units=3, inputs=["range"]).hidden.shape
        (3, 25)
    """

    inputs_are_optional: ClassVar[bool] = True

    law: Law
    drift: Scalar = param(0.03, Interval(-0.5, 0.5))
    level: Scalar = param(0.0)
    direct: Float[Array, " feature"] = param(None)
    hidden: Float[Array, "unit feature"] = param(None)
    bias: Float[Array, " unit"] = param(None)
    output: Float[Array, " unit"] = param(None)

    def __init__(
        self, law: Law | None = None, units: int = 4, *, inputs: Iterable[str] | None = None
    ) -> None:
        self.law = HansenT() if law is None else law
        if isinstance(self.law, NeedsNoVariance):
            raise InputError(f"neural needs shocks that have a variance; got {law_name(self.law)}")
        self.inputs = inputs  # type: ignore[assignment]
        count = 1 if isinstance(inputs, str) else len(tuple(inputs or ()))
        self.drift, self.level = 0.03, 0.0  # type: ignore[assignment]
        for name, value in _first_weights(check_count("units", units, most=1024), count).items():
            setattr(self, name, value)

    def _bound(self, names: tuple[str, ...]) -> Self:
        if self.inputs is not None:
            return self
        first, known = _first_weights(len(self.bias), len(names)), len(self.direct)
        wider = {
            name: np.concatenate([getattr(self, name), first[name][..., known:]], axis=-1)
            for name in (("direct", "hidden") if names else ())
        }
        return self._with(inputs=names, **wider)

    # The filter, which has no parameters.

    def _signals(self, y: Scalar, x: Inputs) -> Float[Array, " signal"]:
        inputs = [_signal(name, (x or {})[name]) for name in self.inputs or ()]
        return jnp.stack([y**2, jnp.abs(y), jnp.minimum(y, 0) ** 2, y, *inputs])

    def init(self, window: Window) -> NeuralState:
        square, scale = window.mean_square, jnp.sqrt(window.mean_square)
        means = [square, 0.75 * scale, square / 2, 0 * scale]
        units = [square, scale, square, scale]
        for name in self.inputs or ():
            x = (window.inputs or {})[name]
            usual = _signal(name, x.mean)
            unit = usual if name in MEASURES else jnp.sqrt(x.variance)
            means, units = [*means, usual], [*units, jnp.where(unit > 0, unit, 1)]
        weights = jnp.asarray(1 - (1 - _RATES) ** _PRIOR_DAYS, scale.dtype)
        return NeuralState(jnp.stack(means)[:, None] + 0 * weights, weights, jnp.stack(units))

    def update(self, state: NeuralState, y: Scalar, x: Inputs = None) -> NeuralState:
        rates = _RATES.astype(state.weights.dtype)
        weights = state.weights + rates * (1 - state.weights)
        means = state.means + rates / weights * (self._signals(y, x)[:, None] - state.means)
        return NeuralState(means, weights, state.units)

    def _seen(self, state: NeuralState) -> tuple[Float[Array, " feature"], Scalar]:
        """The features, and the slow volatility."""
        others, slow = state.means[:, :-1], state.means[:, -1] + VARIANCE_FLOOR * state.units
        scale = jnp.sqrt(slow[0])

        def log_ratio(row: int) -> Array:
            return jnp.log((others[row] / slow[row] + _OFFSET) / (1 + _OFFSET))

        noise = np.sqrt(_RATES[:-1] / (2 - _RATES[:-1])).astype(scale.dtype)
        rows = [*map(log_ratio, range(_OF_RETURNS - 1)), _soft(others[3] / (scale * noise), 4.0)]
        for row, name in enumerate(self.inputs or (), _OF_RETURNS):
            change = (others[row] - slow[row]) / state.units[row]
            rows.append(log_ratio(row) if name in MEASURES else _soft(change, 4.0))
        return jnp.concatenate(rows), scale

    # The network.

    def _law(self, features: Array, scale: Array) -> LocationScale:
        inner = jnp.tanh(features @ self.hidden.T + self.bias)
        log_ratio = _soft(self.level + features @ self.direct + inner @ self.output, _WIDEST)
        return LocationScale(for_loops(self.law), self.drift * scale, scale * jnp.exp(log_ratio))

    def predict(self, state: NeuralState) -> LocationScale:
        return self._law(*self._seen(state))

    def features(self, window: Window) -> Features:
        def advance(state: NeuralState, day: tuple) -> tuple[NeuralState, NeuralState]:
            return self.update(state, *day), state

        days = (window.values, input_values(window))
        states = jax.lax.scan(advance, self.init(window), days)[1]
        return Features(*jax.vmap(self._seen)(states), window.values, window.valid)

    def loglik_of(self, features: Features) -> Scalar:
        terms = self._law(features.values, features.scale).logpdf(features.y)
        return jnp.where(features.valid, terms, 0).sum()

    def loglik(self, window: Window) -> Scalar:
        return self.loglik_of(self.features(window))

    def penalty(self) -> Scalar:
        usual = _first_weights(len(self.bias), len(self.inputs or ()))["direct"]
        scaled = (
            (self.direct - usual.astype(self.direct.dtype)) / _DIRECT_SD,
            self.hidden / _HIDDEN_SD,
            self.output / _OUTPUT_SD,
            self.bias,
        )
        return jnp.concatenate([each.ravel() ** 2 for each in scaled]).sum() / 2

    @property
    def search(self) -> Search:
        """A penalised network's maxima are about equally good, so one start will do."""
        return Search(starts=1, carried=1, lanes=8)

    def default_name(self) -> str:
        return "neural" if isinstance(self.law, HansenT) else f"neural-{law_name(self.law)}"


def _signal(name: str, value: Scalar) -> Scalar:
    """A variance enters by its root, so that one wild day does not swamp the means."""
    return jnp.sqrt(jnp.maximum(value, 0)) if name in MEASURES else value


def _soft(value: Array, limit: float) -> Array:
    """About `value` while that is small, and never beyond `limit`."""
    return value * jax.lax.rsqrt(1 + (value / limit) ** 2)


def _first_weights(units: int, inputs: int) -> dict[str, np.ndarray]:
    """Where training starts: near a mixture of means of absolute returns."""
    lives = len(HALF_LIVES) - 1
    direct = np.zeros((_OF_RETURNS + inputs, lives))
    direct[1] = (0.03, 0.12, 0.25, 0.3, 0.0)
    rng = np.random.default_rng(0)
    return {
        "direct": direct.ravel(),
        "hidden": rng.normal(size=(units, direct.size)) / math.sqrt(direct.size),
        "bias": np.linspace(-1, 1, units),
        "output": 0.05 * (-1.0) ** np.arange(units),
    }
