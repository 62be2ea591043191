"""A small network that gives VaR and ES directly, at every horizon and level."""

import math
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxrisk.errors import check_count
from jaxrisk.models.core import Inputs, Search, stepping
from jaxrisk.models.core.loss import AtAnyLevel, TailForecast
from jaxrisk.models.core.training import Network
from jaxrisk.models.quantiles import signals
from jaxrisk.models.quantiles.signals import Memory
from jaxrisk.parameters import param
from jaxrisk.parameters.inputs import InputReader
from jaxrisk.window import Window, input_values
from jaxrisk_kernels.compiler.loops import scan

# The network is trained at these and interpolates, so no forecast depends on the others asked for.
LEVELS, HORIZONS = np.array([0.01, 0.025, 0.05, 0.1]), np.array([1, 10])
# For each horizon, the outputs move the scale, the whole tail, the levels' spacing and the ES.
_HEADS = 4
# Where training starts: the deepest VaR in scales, the log gaps between levels, the ES's excess.
_USUAL = np.log([1.0, 3.4, 0.29, 0.26, 0.36, 0.38])
# The penalty on each head's squared weights, by horizon. Days in a tail are few, and more so at
# ten.
_RIDGE = np.array([[300.0, 300.0], [2e3, 1e4], [6e3, 3e4], [6e3, 3e4]])
_HIDDEN_RIDGE, _INTERCEPT_RIDGE = 30.0, 60.0
# The weight of a second loss, on the size of returns, from which every day teaches the scale.
_SIZE_WEIGHT = 3.0
# FZ0's kink is rounded over this share of the VaR, so that a quasi-Newton search converges.
_ROUNDING = 0.1
_WIDEST = 4.0
# The 1% VaR is at least this many recent deviations, for moves larger than any in training.
_LEAST_DEVIATIONS = 0.8
# Ten-day tails are too few to learn well, so those forecasts move this far towards the root of
# time. That rule fails where days without a move are common, and the share falls fast with them.
_TOWARDS_THE_ROOT = 0.5
Grid = Float[Array, "... horizon level"]


class Examples(NamedTuple):
    """Training examples: what was known before each date and what followed, over the slow scale."""

    features: Float[Array, "time feature"]
    sums: Float[Array, "time horizon"]
    sizes: Float[Array, "time horizon"]
    known: Bool[Array, "time horizon"]


class NeuralFZ(Network, InputReader, AtAnyLevel):
    """A network with one hidden layer, trained by the FZ0 loss at one and ten days.

    It reads running means of returns, of days without a move and of each input, all free of units.
    Its levels cannot cross, and each ES lies beyond its VaR. Horizons up to ten days are
    interpolated, and longer ones grow with the root of time. It is meant for `neural-fz@pooled`;
    with little data its penalty holds it near a mixture of running means. A series that lacks an
    input, such as `range`, may share the panel.

    Args:
        units: In the hidden layer.
        inputs: The names of the inputs to read; by default all that are given, if any.

    Example:
        >>> NeuralFZ(units=3).name
        'neural-fz'
    """

    inputs_are_optional: ClassVar[bool] = True
    inputs_may_be_absent: ClassVar[bool] = True

    intercept: Float[Array, "horizon 6"] = param(None)
    hidden: Float[Array, "unit feature"] = param(None)
    bias: Float[Array, " unit"] = param(None)
    output: Float[Array, "head horizon unit_or_feature"] = param(None)

    def __init__(self, units: int = 6, *, inputs: Iterable[str] | None = None) -> None:
        self.upper = False
        self.inputs = inputs  # type: ignore[assignment]
        count = 1 if isinstance(inputs, str) else len(tuple(inputs or ()))
        for name, value in _first_weights(check_count("units", units, most=1024), count).items():
            setattr(self, name, value)

    def _bound(self, names: tuple[str, ...]) -> Self:
        if self.inputs is not None:
            return self
        first, wider = _first_weights(len(self.bias), len(names)), {}
        for name in ("hidden", "output") if names else ():
            known = getattr(self, name).shape[-1]
            wider[name] = np.concatenate([getattr(self, name), first[name][..., known:]], axis=-1)
        return self._with(inputs=names, **wider)

    # The filter, which has no parameters.

    def init(self, window: Window) -> Memory:
        return signals.first_memory(window, self.inputs or ())

    def update(self, state: Memory, y: Scalar, x: Inputs = None) -> Memory:
        return signals.remembered(state, -y if self.upper else y, x or {}, self.inputs or ())

    def status(self, state: Memory) -> Int[Array, ""]:
        return signals.status(state)

    def _absorb(self, window: Window) -> stepping.Absorbed:
        """Filter the window, and report only the last status, so a past halt leaves no flag."""
        state = super()._absorb(window)[0]
        return state, self.status(state)

    @property
    def _least_observations(self) -> int:
        return signals.WARM_UP + 4 * int(HORIZONS[-1])

    @property
    def _allows_zeros(self) -> bool:
        return True

    # The network.

    def _logs(self, features: Array) -> tuple[Float[Array, "... horizon"], Grid, Grid]:
        """The logarithms of the scale and of minus the VaR, and the ratio of the ES to the VaR."""
        inner = jnp.concatenate([jnp.tanh(features @ self.hidden.T + self.bias), features], -1)
        weights = self.output.reshape(-1, inner.shape[-1])
        heads = signals.soft(inner @ weights.T, _WIDEST).reshape(*inner.shape[:-1], _HEADS, -1)
        scale, depth, spacing, excess = jnp.moveaxis(heads, -2, 0)
        usual = self.intercept + _USUAL.astype(features.dtype)
        scale = scale + usual[:, 0] + signals.usual_scale(features, self.inputs or ())
        logs, ratios = [scale + depth + usual[:, 1]], [1 + jnp.exp(excess + usual[:, 5])]
        stretch = jnp.exp(spacing)
        for k, share in enumerate((LEVELS[:-1] / LEVELS[1:]).tolist()):
            gap = stretch * jnp.exp(usual[:, 2 + k])
            # Each ES averages the one before and the quantiles between the two levels.
            rise = jnp.exp(jnp.minimum(gap, 10))
            ratios.append(share * ratios[-1] * rise + (1 - share) * (0.6 + 0.4 * rise))
            logs.append(logs[-1] - gap)
        return scale, jnp.stack(logs, -1), jnp.stack(ratios, -1)

    def risk(self, state: Memory, levels: Sequence[float], horizons: Sequence[int]) -> TailForecast:
        features, unit = signals.features(state, self.inputs or ())
        _, logs, ratios = self._logs(features)
        share = _TOWARDS_THE_ROOT * signals.share_of_moves(state) ** 4
        logs, ratios = (each + share * (each[:1] - each) for each in (logs, ratios))
        least = _LEAST_DEVIATIONS * signals.recent_deviation(state) / unit
        logs = logs + jnp.maximum(jnp.log(least + 1e-9) - logs[:, :1], 0)
        by_level = _interpolation(_depths(levels), _depths(LEVELS)).astype(logs.dtype)
        inside = np.clip(levels, LEVELS[0], LEVELS[-1])
        ratio_by_level = _interpolation(_depths(inside), _depths(LEVELS)).astype(logs.dtype)
        days = np.log(np.minimum(horizons, HORIZONS[-1]))
        by_horizon = _interpolation(days, np.log(HORIZONS)).astype(logs.dtype)
        unit = (1 if self.upper else -1) * unit * np.sqrt(horizons).astype(logs.dtype)[:, None]
        var = by_horizon @ logs @ by_level.T
        # Beyond the shallowest level the VaR falls towards zero, and the ES far more slowly.
        shallow = np.where(np.asarray(levels)[:, None] > LEVELS[-1], ratio_by_level, by_level)
        es = by_horizon @ (logs @ shallow.astype(logs.dtype).T + jnp.log(ratios) @ ratio_by_level.T)
        share = np.minimum(LEVELS[-1] / np.asarray(levels), 1).astype(logs.dtype)
        edge = jnp.exp(by_horizon @ logs[:, -1:])
        es = share * jnp.exp(es) + (1 - share) * (0.6 * jnp.exp(var) + 0.4 * edge)
        return TailForecast(unit * jnp.exp(var), unit * es)

    # Training.

    def features(self, window: Window) -> Examples:
        def advance(state: Memory, day: stepping.Day) -> tuple[Memory, Memory]:
            return self.update(state, *day), state

        days = stepping.Day(window.values, input_values(window) if self.inputs else None)
        states = scan(advance, self.init(window), days)[1]
        features, unit = jax.vmap(lambda state: signals.features(state, self.inputs or ()))(states)
        y, dates = -window.values if self.upper else window.values, jnp.arange(len(unit))

        def ahead(values: Array) -> Array:
            padded = jnp.pad(values, (0, HORIZONS[-1]))
            sums = [sum(padded[k : k + len(y)] for k in range(days)) for days in HORIZONS]
            return jnp.stack(sums, -1) / unit[:, None]

        known = (dates[:, None] + HORIZONS <= window.size) & (dates[:, None] >= signals.WARM_UP)
        lengths = HORIZONS.astype(y.dtype)
        sums, sizes = ahead(y) / np.sqrt(lengths), ahead(jnp.abs(y)) / lengths
        return Examples(features, jnp.where(known, sums, 0), jnp.where(known, sizes, 0), known)

    def loglik_of(self, features: Examples) -> Scalar:
        scale, logs, ratios = self._logs(features.features)
        beyond = -features.sums[..., None] * jnp.exp(-logs) - 1
        rounded = jnp.clip(beyond + _ROUNDING, 0, 2 * _ROUNDING) ** 2 / (4 * _ROUNDING)
        beyond = rounded + jnp.maximum(beyond - _ROUNDING, 0)
        fz0 = (beyond / LEVELS.astype(logs.dtype) + 1) / ratios + logs + jnp.log(ratios) - 1
        size = features.sizes * jnp.exp(-scale) + scale
        return -jnp.where(features.known, fz0.mean(-1) + _SIZE_WEIGHT * size, 0).sum()

    def loglik(self, window: Window) -> Scalar:
        return self.loglik_of(self.features(window))

    def penalty(self) -> Scalar:
        start = _first_weights(len(self.bias), len(self.inputs or ()))
        dtype = self.output.dtype
        return (
            (_RIDGE[..., None].astype(dtype) * self.output**2).sum()
            + _HIDDEN_RIDGE * ((self.hidden - start["hidden"].astype(dtype)) ** 2).sum()
            + _HIDDEN_RIDGE * ((self.bias - start["bias"].astype(dtype)) ** 2).sum()
            + _INTERCEPT_RIDGE * (self.intercept**2).sum()
        )

    @property
    def search(self) -> Search:
        """Search from one start, as a penalised network's minima are about equally good."""
        return Search(starts=1, carried=1, lanes=8)

    def default_name(self) -> str:
        return "neural-fz"


def _depths(levels: Sequence[float] | np.ndarray) -> np.ndarray:
    """The log of minus the quantile of a t law with four degrees of freedom, by its closed form."""
    root = 2 * np.sqrt(np.minimum(levels, 0.499) * (1 - np.minimum(levels, 0.499)))
    return np.log(np.cos(np.arccos(root) / 3) / root - 1) / 2


def _interpolation(wanted: np.ndarray, knots: np.ndarray) -> Float[np.ndarray, "wanted knot"]:
    """The weights of straight lines between the knots, which go on beyond the outer two."""
    sign = np.sign(knots[-1] - knots[0])
    left = np.clip(np.searchsorted(sign * knots, sign * wanted) - 1, 0, len(knots) - 2)
    share = ((wanted - knots[left]) / (knots[left + 1] - knots[left]))[:, None]
    return (1 - share) * np.eye(len(knots))[left] + share * np.eye(len(knots))[left + 1]


def _first_weights(units: int, inputs: int) -> dict[str, np.ndarray]:
    count = signals.count(inputs)
    hidden = np.random.default_rng(0).normal(size=(count, units)).T / math.sqrt(signals.count(0))
    return {
        "intercept": np.zeros((len(HORIZONS), len(_USUAL))),
        "hidden": hidden,
        "bias": np.linspace(-1, 1, units),
        "output": np.zeros((_HEADS, len(HORIZONS), units + count)),
    }
