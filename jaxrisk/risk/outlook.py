"""The inputs' values on the days after the origin, which forecasts beyond one day need.

Each input is taken for a persistent level plus noise, as a day's range is for the variance. The
level is filtered from the window, and then expected to decay towards the window's mean.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Scalar

from jaxrisk.errors import InputError, unknown
from jaxrisk.parameters.inputs import Row
from jaxrisk.runtime.batches import where
from jaxrisk.window import Input, Window
from jaxrisk_kernels.compiler.loops import scan
from jaxrisk_kernels.numerics.gaps import packed

# The decay is the rate at which this many autocovariances fall.
_LAGS = 20
_SLOWEST_DECAY = 0.999

Future = dict[str, Float[Array, " day"]]


class Outlook(NamedTuple):
    """One input's Kalman filter, in its steady state; for a portfolio, one for each asset."""

    mean: Scalar
    decay: Scalar
    gain: Scalar
    deviation: Scalar  # from the mean, as expected for the next day

    def after(self, value: Scalar) -> "Outlook":
        level = self.deviation + self.gain * (value - self.mean - self.deviation)
        return self._replace(deviation=self.decay * level)


Outlooks = dict[str, Outlook]


def outlooks(window: Window) -> Outlooks:
    """Return each input's outlook after the window's last date."""
    return {
        name: _outlook(x, window) if x.values.ndim == 1 else _by_asset(x, window)
        for name, x in (window.inputs or {}).items()
    }


def _by_asset(x: Input, window: Window) -> Outlook:
    def of_asset(values: Float[Array, " time"]) -> Outlook:
        seen = jnp.isfinite(values) & window.valid
        own = Window.of(packed(values, seen), count=jnp.maximum(seen.sum(dtype=jnp.int32), 1))
        return _outlook(Input(own.values, own.mean, own.variance), own)

    return jax.vmap(of_asset, 1)(x.values)


def after(known: Outlooks, x: Row | None) -> Outlooks:
    """Update the outlooks with a date's inputs. An asset without a value keeps its own."""
    row = x or {}
    return {n: where(jnp.isnan(row[n]), o, o.after(row[n])) for n, o in known.items()}


def expected(known: Outlooks, days: int) -> Future:
    def path(outlook: Outlook) -> Array:
        ahead = jnp.arange(days).reshape(-1, *[1] * outlook.decay.ndim)
        return outlook.mean + outlook.deviation * outlook.decay**ahead

    return {name: path(outlook) for name, outlook in known.items()}


def _outlook(x: Input, window: Window) -> Outlook:
    centred = jnp.where(window.valid, x.values - x.mean, 0)
    padded = jnp.pad(centred, (0, _LAGS + 1))
    covariances = jax.vmap(
        lambda lag: (centred * jax.lax.dynamic_slice_in_dim(padded, lag, len(centred))).sum()
    )(jnp.arange(_LAGS + 2))
    earlier = covariances[1:-1].sum()
    persistent = (earlier > 0) & (covariances[1] > 0)
    decay = jnp.clip(
        covariances[2:].sum() / jnp.where(persistent, earlier, 1), 1e-3, _SLOWEST_DECAY
    )
    first = jnp.where(persistent, covariances[1] / jnp.where(persistent, covariances[0], 1), 0)
    signal = jnp.clip(first / decay, 1e-6, 1)  # the level's share of the variance
    # The steady error variance p solves p = decay^2 p noise / (p + noise) + shock.
    noise, shock = 1 - signal, signal * (1 - decay**2)
    half = (shock - noise * (1 - decay**2)) / 2
    error = half + jnp.sqrt(half**2 + shock * noise)
    start = Outlook(x.mean, decay, error / (error + noise), jnp.zeros_like(x.mean))
    return scan(lambda outlook, value: (outlook.after(value), None), start, x.values, window.count)[
        0
    ]


def with_scenario(future: Future, scenario: Any, variances: Collection[str]) -> Future:
    """`future`, with the user's values for the inputs in `scenario`. The last value lasts."""
    if not isinstance(scenario, Mapping | pd.DataFrame):
        raise InputError(
            f"scenario must be a dict such as {{'vix': [30, 40]}}; got {scenario!r:.60}"
        )
    result = dict(future)
    for name, given in scenario.items():
        if str(name) not in future:
            if not future:
                raise InputError("the model reads no inputs, so it takes no scenario")
            raise unknown("input in the scenario:", name, future)
        try:
            values = np.atleast_1d(np.asarray(given, float))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
            raise InputError(f"the scenario of {name!r} must be a finite number, or a list of them")
        if name in variances and (values < 0).any():
            raise InputError(f"the scenario of {name!r} is negative, but it adds to a variance")
        shape = future[str(name)].shape  # a portfolio's assets all get the same values
        path = values[np.minimum(np.arange(shape[0]), len(values) - 1)]
        result[str(name)] = jnp.asarray(np.broadcast_to(path, shape[::-1]).T)
    return result
