"""A small network that turns running means of returns and inputs into tomorrow's law."""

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
from jaxrisk.models.core.training import Network
from jaxrisk.models.volatility.base import VARIANCE_FLOOR
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.parameters.inputs import InputReader
from jaxrisk.window import Window, input_values
from jaxrisk_kernels.compiler.loops import scan

# Half-lives in days. The last mean is the slow one, which the others are measured against.
HALF_LIVES = (0.7, 2.5, 8.0, 30.0, 1000.0, 250.0)
_RATES = 1 - 0.5 ** (1 / np.array(HALF_LIVES))
_OF_RETURNS = 4  # signals: squared, absolute, downside and signed
# The window's own moments start the means, with the weight of only this many days. With more, the
# network would learn from what they say about later dates, which a forecast cannot know.
_PRIOR_DAYS = 2.0
_OFFSET = 0.05  # keeps the logarithm of a ratio finite on a day without a move
_MONTH = HALF_LIVES.index(30.0)  # the latest day is measured against this mean
_USUAL_ABS_MEAN = 0.72  # of daily returns, in standard deviations
# The most that the network moves the log volatility, the log of nu - 2, and the skew's artanh.
_WIDEST = (4.0, 3.0, 2.0)
# Standard deviations of the normal priors that the penalty stands for.
_DIRECT_SD, _HIDDEN_SD, _OUTPUT_SD = 0.05, 0.2, 0.1
# The data say less about the law's shape than about its width, so those priors are tighter.
_TIGHTNESS = np.array([1.0, 2.0, 4.0])


class NeuralState(NamedTuple):
    means: Float[Array, "signal half_life"]
    weights: Float[Array, " half_life"]  # that the days so far have in each mean, out of one
    units: Float[Array, " signal"]
    latest: Float[Array, " signal"]


class Features(NamedTuple):
    """A window as the network sees it, with a row for each date."""

    values: Float[Array, "time feature"]
    scale: Float[Array, " time"]
    y: Float[Array, " time"]
    valid: Array


class Neural(Network, InputReader, Model):
    """A network with one hidden layer gives the volatility, and the shape of the law.

        y = s (drift + exp(level + direct . f + output . tanh(hidden f + bias)) z)

    s^2 is the exponential mean of squared returns with a half-life of 250 days, and z follows
    `law`. The features f are other such means of squared, absolute, downside and signed returns and
    of each input, each relative to its slow mean, so no parameter has a unit. With Hansen's law,
    two more outputs move its degrees of freedom and its skew from day to day. The weights carry a
    ridge penalty. It is meant for `neural@pooled`: one series has too few days to train it well.

    Args:
        law: Of the shocks; by default Hansen's skewed t.
        units: In the hidden layer.
        inputs: The names of the inputs to read; by default all that are given, if any.

    Example:
        >>> Neural(units=3, inputs=["range"]).hidden.shape
        (3, 29)
    """

    inputs_are_optional: ClassVar[bool] = True

    law: Law
    drift: Number = param(0.03, Interval(-0.5, 0.5))
    level: Number = param(0.0)
    direct: Float[Array, "head feature"] = param(None)
    hidden: Float[Array, "unit feature"] = param(None)
    bias: Float[Array, " unit"] = param(None)
    output: Float[Array, "head unit"] = param(None)

    def __init__(
        self, law: Law | None = None, units: int = 4, *, inputs: Iterable[str] | None = None
    ) -> None:
        self.law = HansenT() if law is None else law
        if isinstance(self.law, NeedsNoVariance):
            raise InputError(f"neural needs shocks that have a variance; got {law_name(self.law)}")
        self.inputs = inputs  # type: ignore[assignment]
        count = 1 if isinstance(inputs, str) else len(tuple(inputs or ()))
        self.drift, self.level = 0.03, 0.0  # type: ignore[assignment]
        heads = 3 if isinstance(self.law, HansenT) else 1
        first = _first_weights(heads, check_count("units", units, most=1024), count)
        for name, value in first.items():
            setattr(self, name, value)

    def _bound(self, names: tuple[str, ...]) -> Self:
        if self.inputs is not None:
            return self
        first, known = self._start(len(names)), self.direct.shape[1]
        wider = {
            name: np.concatenate([getattr(self, name), first[name][..., known:]], axis=-1)
            for name in (("direct", "hidden") if names else ())
        }
        return self._with(inputs=names, **wider)

    def _start(self, inputs: int) -> dict[str, np.ndarray]:
        return _first_weights(len(self.output), len(self.bias), inputs)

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
        start = jnp.stack(means)
        return NeuralState(start[:, None] + 0 * weights, weights, jnp.stack(units), start)

    def update(self, state: NeuralState, y: Scalar, x: Inputs = None) -> NeuralState:
        rates = _RATES.astype(state.weights.dtype)
        weights = state.weights + rates * (1 - state.weights)
        signals = self._signals(y, x)
        means = state.means + rates / weights * (signals[:, None] - state.means)
        return NeuralState(means, weights, state.units, signals)

    def _seen(self, state: NeuralState) -> tuple[Float[Array, " feature"], Scalar]:
        """The features, and the slow volatility."""
        others, slow = state.means[:, :-1], state.means[:, -1] + VARIANCE_FLOOR * state.units
        scale = jnp.sqrt(slow[0])

        def log_ratio(row: int) -> Array:
            return jnp.log((others[row] / slow[row] + _OFFSET) / (1 + _OFFSET))

        noise = np.sqrt(_RATES[:-1] / (2 - _RATES[:-1])).astype(scale.dtype)
        rows = [*map(log_ratio, range(_OF_RETURNS - 1)), _soft(others[3] / (scale * noise), 4.0)]
        month = state.means[:, _MONTH] + VARIANCE_FLOOR * state.units
        move = state.latest[3] / month[1]
        # Low where rare jumps make up the slow variance, which then overstates a usual day.
        evenness = 3 * jnp.log(slow[1] / (_USUAL_ABS_MEAN * scale))
        rows.append(jnp.stack([_soft(evenness, 4.0), _soft(move, 3.0) / 2]))
        for row, name in enumerate(self.inputs or (), _OF_RETURNS):
            if name in MEASURES:
                size = state.latest[row] / month[row]
                # The second says how much of the day's range the return took up, and which way.
                today = [_soft(jnp.log(size + _OFFSET), 3.0), _soft(move / (size + 0.01), 2.0) / 2]
                rows += [log_ratio(row), jnp.stack(today)]
            else:
                news = _soft((state.latest[row] - month[row]) / state.units[row], 4.0)
                rows.append(_soft((others[row] - slow[row]) / state.units[row], 4.0))
                rows.append(jnp.stack([news, news * _soft(move, 1.0)]))
        return jnp.concatenate(rows), scale

    # The network.

    def _law(self, features: Array, scale: Array) -> LocationScale:
        inner = jnp.tanh(features @ self.hidden.T + self.bias)
        if jax.default_backend() == "cpu":
            bent = inner @ self.output.T
        else:  # XLA cannot tile the gradient of so narrow a product in float64 for an H100
            bent = (inner[..., None, :] * self.output).sum(axis=-1)
        heads = jnp.moveaxis(features @ self.direct.T + bent, -1, 0)
        spread = scale * jnp.exp(_soft(self.level + heads[0], _WIDEST[0]))
        return LocationScale(for_loops(_shaped(self.law, heads)), self.drift * scale, spread)

    def predict(self, state: NeuralState) -> LocationScale:
        return self._law(*self._seen(state))

    def features(self, window: Window) -> Features:
        def advance(state: NeuralState, day: tuple) -> tuple[NeuralState, NeuralState]:
            return self.update(state, *day), state

        days = (window.values, input_values(window))
        states = scan(advance, self.init(window), days)[1]
        return Features(*jax.vmap(self._seen)(states), window.values, window.valid)

    def loglik_of(self, features: Features) -> Scalar:
        terms = self._law(features.values, features.scale).logpdf(features.y)
        return jnp.where(features.valid, terms, 0).sum()

    def loglik(self, window: Window) -> Scalar:
        return self.loglik_of(self.features(window))

    def penalty(self) -> Scalar:
        usual = self._start(len(self.inputs or ()))["direct"]
        tightness = _TIGHTNESS[: len(usual), None].astype(self.direct.dtype)
        scaled = (
            (self.direct - usual.astype(self.direct.dtype)) * tightness / _DIRECT_SD,
            self.hidden / _HIDDEN_SD,
            self.output * tightness / _OUTPUT_SD,
            self.bias,
        )
        return jnp.concatenate([each.ravel() ** 2 for each in scaled]).sum() / 2

    @property
    def search(self) -> Search:
        """Search from one start, as a penalised network's maxima are about equally good."""
        return Search(starts=1, carried=1, lanes=8)

    def default_name(self) -> str:
        return "neural" if isinstance(self.law, HansenT) else f"neural-{law_name(self.law)}"


def _shaped(law: Law, heads: Float[Array, "head ..."]) -> Law:
    if not isinstance(law, HansenT):
        return law
    nu = 2.1 + (law.nu - 2.1) * jnp.exp(_soft(heads[1], _WIDEST[1]))
    skew = 0.99 * jnp.tanh(jnp.arctanh(law.skew / 0.99) + _soft(heads[2], _WIDEST[2]))
    return HansenT(jnp.minimum(nu, 500), skew)


def _signal(name: str, value: Scalar) -> Scalar:
    """Return an input, or its root if it is a variance, so that no wild day swamps the means."""
    return jnp.sqrt(jnp.maximum(value, 0)) if name in MEASURES else value


def _soft(value: Array, limit: float) -> Array:
    """Limit `value` smoothly: leave it about the same while small, and never pass `limit`."""
    return value * jax.lax.rsqrt(1 + (value / limit) ** 2)


def _first_weights(heads: int, units: int, inputs: int) -> dict[str, np.ndarray]:
    """Return the weights that training starts from: near a mixture of mean absolute returns."""
    lives = len(HALF_LIVES) - 1
    features = _OF_RETURNS * lives + 2 + inputs * (lives + 2)
    direct, output = np.zeros((heads, features)), np.zeros((heads, units))
    direct[0, lives : 2 * lives] = (0.03, 0.12, 0.25, 0.3, 0.0)
    output[0] = 0.05 * (-1.0) ** np.arange(units)
    hidden = np.random.default_rng(0).normal(size=(units, features)) / math.sqrt(features)
    return {"direct": direct, "hidden": hidden, "bias": np.linspace(-1, 1, units), "output": output}
