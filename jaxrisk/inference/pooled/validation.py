"""Hold the latest dates of a panel out of its training."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxrisk.data.indexes import is_intraday, local_days
from jaxrisk.errors import InputError
from jaxrisk.models import Model, core
from jaxrisk.runtime.batches import take
from jaxrisk.window import Input, Window

_LEAST_TRAINING_DAYS = 30


class Weighted(NamedTuple):
    """Windows whose losses add up with these weights."""

    windows: Window
    weight: np.ndarray
    days: np.ndarray


def pool_clock(index: pd.Index) -> pd.Index:
    """Return the dates that pools go by: days for daily series, whenever they close."""
    daily = isinstance(index, pd.DatetimeIndex) and not is_intraday(index)
    return local_days(index) if daily else index  # type: ignore[arg-type]


def held_dates(indexes: Sequence[pd.Index], share: float | None) -> np.ndarray | None:
    """How many of each index's dates are among the latest `share` of all their dates."""
    if share is None:
        return None
    clocks = list(map(pool_clock, indexes))
    try:
        calendar = functools.reduce(pd.Index.union, clocks)
        first = calendar[-max(round(share * len(calendar)), 1)]
        return np.array([(clock >= first).sum() for clock in clocks])
    except TypeError:
        raise InputError("validation needs one calendar: give all series dates, or none") from None


def split_in_time(
    model: Model, windows: Window, held: np.ndarray | None
) -> tuple[Weighted, Weighted | None]:
    """The training part of each window, and what validates on its last `held` dates.

    The loss of those dates is that of the whole window less that of its training part. Both have
    that part's moments, so no later date reaches the training.
    """
    count, length = windows.values.shape
    days = np.full(count, length, np.int32) if windows.count is None else np.asarray(windows.count)
    if held is None or not held.any():
        return Weighted(windows, np.ones(count), days), None
    least = max(_LEAST_TRAINING_DAYS, core.least_observations(model))
    kept = (days - held).astype(np.int32)
    varies = np.array(
        [n >= least and np.ptp(y[:n]) > 0 for y, n in zip(windows.values, kept, strict=True)]
    )
    trains = (held == 0) | varies
    early, whole = _cut(windows, np.where(trains, kept, days), days)
    both = jax.tree.map(lambda *parts: np.concatenate(parts), whole, early)
    validating = Weighted(both, np.repeat([1.0, -1.0], count), np.concatenate([days, kept]))
    return (
        take(Weighted(early, np.ones(count), kept), trains),
        take(validating, np.concatenate([held > 0, (held > 0) & trains])),
    )


def _cut(windows: Window, kept: np.ndarray, days: np.ndarray) -> tuple[Window, Window]:
    """The first `kept` dates of each window, and all of its dates, with the former's moments."""
    real = np.arange(windows.values.shape[1]) < kept[:, None]

    def measured(values: np.ndarray, cut: bool) -> Input:
        moments = values.mean(axis=1, where=real), values.var(axis=1, where=real)
        return Input(values * real if cut else values, *moments)  # type: ignore[arg-type]

    def window(count: np.ndarray, cut: bool) -> Window:
        inputs = {n: measured(np.asarray(x.values), cut) for n, x in (windows.inputs or {}).items()}
        returns = measured(np.asarray(windows.values), cut)._asdict()
        return dataclasses.replace(windows, count=count, inputs=inputs or None, **returns)  # type: ignore[arg-type]

    return window(kept, True), window(days, False)
