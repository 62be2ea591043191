"""What `neural-fz` remembers of a series, and the features that it makes of that."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from jaxrisk.data.series.ranges import MEASURES
from jaxrisk.models.means.thin import HALTED_DAYS
from jaxrisk.status import Status
from jaxrisk.window import Window

# Half-lives in days. The last mean is the slow one, which the others are measured against.
_HALF_LIVES = np.array([1.0, 3.0, 8.0, 25.0, 75.0, 1000.0, 250.0])
_RATES = 1 - 0.5 ** (1 / _HALF_LIVES)
_RELATIVE = len(_HALF_LIVES) - 1
_WEEK, _MONTH, _SLOW = 2, 3, -1
# The rows of the means. Each input has two more: its values, and whether it has any.
_SIZE, _SQUARE, _FALL, _SIGNED, _STILL, _ECHO, _ENERGY, _DEEP, _SWING, _INPUTS = range(10)
# Features of a window's first days rest on too little to teach anything.
WARM_UP = 60
# The scale before training, by horizon: weights of the relative means of sizes, falls and ranges.
_OF_SIZES = np.array([[0.02, 0.1, 0.2, 0.2, 0.1, 0.1], [0.02, 0.06, 0.12, 0.18, 0.1, 0.2]])
_OF_FALLS = np.array([[0.02, 0.06, 0.06, 0.0, 0.0, 0.0], [0.02, 0.04, 0.04, 0.0, 0.0, 0.0]])
_OF_RANGES = np.array([[0.12, 0.1, 0.1, 0.0, 0.0, 0.0], [0.08, 0.08, 0.08, 0.0, 0.0, 0.0]])
_OF_UNEVENNESS = 0.17
# Where moves are rare, the tail lies this power of their share beyond the mean size of a return.
_THIN_POWER = 0.35
_OTHER_FEATURES, _OF_AN_INPUT = 11, _RELATIVE + 3


class Memory(NamedTuple):
    """Running means of each signal, and the latest day.

    Attributes:
        weights: The share of each mean's full weight that the days so far have.
        units: Tiny shares of these keep a ratio finite in a series that has not moved yet.
        surprise: The latest return over the size that was expected, softly capped.
        idle: Days since the last move.
    """

    means: Float[Array, "signal half_life"]
    weights: Float[Array, " half_life"]
    units: Float[Array, " unit"]
    inputs: Float[Array, " input"]
    surprise: Scalar
    idle: Scalar


def count(inputs: int) -> int:
    """The number of features."""
    return 4 * _RELATIVE + _OTHER_FEATURES + inputs * _OF_AN_INPUT


def soft(value: Array, limit: float) -> Array:
    """Limit `value` smoothly: leave it about the same while small, and never pass `limit`."""
    return value * jax.lax.rsqrt(1 + (value / limit) ** 2)


def first_memory(window: Window, names: Sequence[str]) -> Memory:
    """Return the first memory, with empty means so that no later day informs an earlier one."""
    scale = jnp.sqrt(window.mean_square)
    spreads = [jnp.sqrt((window.inputs or {})[name].variance) for name in names]
    units = jnp.stack([scale, *(jnp.where(each > 0, each, 1) for each in spreads)])
    means = jnp.zeros((_INPUTS + 2 * len(names), len(_RATES)), scale.dtype)
    return Memory(means, means[0], units, 0 * units[1:], 0 * scale, 0 * scale)


def _usual_size(memory: Memory) -> Scalar:
    size = memory.means[_SIZE]
    return 0.4 * size[_WEEK] + 0.4 * size[_MONTH] + 0.2 * size[_SLOW] + 1e-3 * memory.units[0]


def remembered(memory: Memory, y: Scalar, x: Mapping[str, Scalar], names: Sequence[str]) -> Memory:
    """The memory after one more day."""
    usual = _usual_size(memory)
    surprise, rates = soft(y / usual, 6.0), _RATES.astype(y.dtype)
    # A variance enters by its root, so that one wild day does not swamp the means.
    inputs = [jnp.sqrt(jnp.maximum(x[k], 0)) if k in MEASURES else x[k] for k in names]
    swing = soft(memory.means[_SIGNED, 1] / usual * 3, 6.0)
    today = [jnp.abs(y), y**2, jnp.maximum(-y, 0), y, (y == 0).astype(y.dtype)]
    today += [surprise * memory.surprise, surprise**2, jnp.maximum(-surprise - 1.5, 0), swing**2]
    today += [each for value in inputs for each in (value, (value != 0).astype(y.dtype))]
    weights = memory.weights + rates * (1 - memory.weights)
    means = memory.means + rates / weights * (jnp.stack(today)[:, None] - memory.means)
    latest = jnp.stack(inputs) if inputs else memory.inputs
    return Memory(means, weights, memory.units, latest, surprise, (memory.idle + 1) * (y == 0))


def status(memory: Memory) -> Int[Array, ""]:
    return (memory.idle >= HALTED_DAYS).astype(jnp.int32) * int(Status.STALE_DATA)


def share_of_moves(memory: Memory) -> Scalar:
    """The slow mean share of days with a move. It is never quite zero."""
    return 1.001 - memory.means[_STILL, _SLOW]


def recent_deviation(memory: Memory) -> Scalar:
    return jnp.sqrt(memory.means[_SQUARE, _WEEK])


def _log_ratio(
    value: Array, usual: Array | float, offset: float = 0.05, activity: Array | float = 1.0
) -> Array:
    """Return the log of `value` over its `usual` size, allowing for days without a move.

    `activity` is the share of days with a move, over its usual one. Without any, this is 0.
    """
    return jnp.log((value / usual + offset) / (activity + offset))


def features(memory: Memory, names: Sequence[str]) -> tuple[Float[Array, " feature"], Scalar]:
    """The features, and a slow mean size of the returns, which is the forecasts' unit."""
    means, slow, tiny = memory.means[:, :-1], memory.means[:, _SLOW], 1e-3 * memory.units[0]
    unit, deviation = slow[_SIZE] + tiny, jnp.sqrt(slow[_SQUARE]) + tiny
    # Sizes are those of moves: a quiet spell in a thin series does not make its next move small.
    moved = share_of_moves(memory)
    activity = (1.001 - means[_STILL]) / moved
    noise = np.sqrt(_RATES[:-1] / (2 - _RATES[:-1])).astype(unit.dtype)
    long, today = means[:, -1], memory.surprise / 2
    echo = 5 * long[_ECHO] / (long[_ENERGY] + 1e-3)
    others = [today, 3 * jnp.log(deviation / unit / 1.4), echo, echo * today]
    others += [2 * means[_STILL, 1], 2 * means[_STILL, _MONTH], 2 * slow[_STILL]]
    others += [_log_ratio(each[_DEEP], 0.085, 0.3) for each in (long, means[:, 4])]
    others += [_log_ratio(e[_SWING], e[_ENERGY] + 1e-3) for e in (long, means[:, 4])]
    rows = [
        _log_ratio(means[_SIZE], unit, activity=activity),
        _log_ratio(means[_FALL], unit / 2, 0.2, activity),
        _log_ratio(jnp.sqrt(means[_SQUARE]), deviation, activity=jnp.sqrt(activity)),
        soft(means[_SIGNED] / (deviation * noise), 3.0) / 2,
        jnp.stack(others),
    ]
    for k, name in enumerate(names):
        own, usual, latest = means[_INPUTS + 2 * k], slow[_INPUTS + 2 * k], memory.inputs[k]
        # An input counts as far as the series has had one, both lately and for long.
        present = jnp.minimum(means[_INPUTS + 2 * k + 1, _WEEK], slow[_INPUTS + 2 * k + 1])
        if name in MEASURES:
            news = _log_ratio(latest, own[_MONTH] + tiny, 0.2)
            level = jnp.log(jnp.clip(usual / unit, 0.3, 3) / 1.2)
            seen = (1e-3 + means[_INPUTS + 2 * k + 1]) / (1e-3 + slow[_INPUTS + 2 * k + 1])
            sizes = _log_ratio(own, usual + tiny, activity=jnp.minimum(activity, seen))
            row = [sizes, jnp.stack([news, level, news * today])]
        else:
            spread = memory.units[1 + k]
            news = (latest - own[_MONTH]) / spread
            row = [
                (own - usual) / spread,
                jnp.stack([news, (latest - own[0]) / spread, news * today]),
            ]
        rows.append(present * jnp.concatenate(row))
    return jnp.clip(jnp.concatenate(rows), -4, 4), unit / jnp.maximum(moved, 0.02) ** _THIN_POWER


def usual_scale(found: Float[Array, "... feature"], names: Sequence[str]) -> Array:
    """By horizon, the log scale that the network corrects. A range replaces part of the sizes."""
    weights = np.zeros((len(_OF_SIZES), found.shape[-1]))
    weights[:, :_RELATIVE], weights[:, _RELATIVE : 2 * _RELATIVE] = _OF_SIZES, _OF_FALLS
    weights[:, 4 * _RELATIVE + 1] = _OF_UNEVENNESS
    for first in [count(k) for k, name in enumerate(names) if name in MEASURES][:1]:
        weights[:, first : first + _RELATIVE] = _OF_RANGES
        weights[:, :_RELATIVE] -= _OF_RANGES * 0.7
    return found @ weights.T.astype(found.dtype)
