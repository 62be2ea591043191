"""Checks that keep a bad window or an absurd forecast from passing as `ok`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxrisk.risk.request import Request
from jaxrisk.rolling.plan import Settings
from jaxrisk.status import Status

STALE_RUN = 25
# A one-day 1% VaR is absurd beyond both of these, or within the last.
_LARGEST_RETURNS = 2.5
_DEVIATIONS = 10.0
_LEAST_DEVIATIONS = 0.02
_RECENT_DAYS = 10


class Yardsticks(NamedTuple):
    """For each origin, facts about the window that ends there."""

    centre: np.ndarray
    deviation: np.ndarray
    largest: np.ndarray
    largest_recent: np.ndarray
    status: np.ndarray


def yardsticks(returns: np.ndarray, weights: np.ndarray | None, settings: Settings) -> Yardsticks:
    """For a portfolio they bound what its parts could do together, whatever their correlation."""
    table = pd.DataFrame(returns)
    window, first = settings.window, settings.window - 1

    def over(frame: pd.DataFrame, length: int = window) -> Any:
        return frame.expanding() if settings.expanding else frame.rolling(length, min_periods=1)

    low, high, centre, deviation = (
        getattr(over(table), f)().to_numpy()[first:] for f in ("min", "max", "mean", "std")
    )
    run = min(STALE_RUN, window)
    repeats = table.rolling(run).max() == table.rolling(run).min()
    stale = over(repeats.astype(float), window - run + 1).max().to_numpy()[first:].any(axis=1)
    status = np.where((low == high).any(axis=1), Status.CONSTANT_WINDOW, stale * Status.STALE_DATA)
    held = np.ones(1) if weights is None else weights[first:]
    largest = np.maximum(high - centre, centre - low)
    recent = table.abs().rolling(min(_RECENT_DAYS, window)).max().to_numpy()[first:]
    sizes = ((np.abs(held) * a).sum(axis=1) for a in (deviation, largest, recent))
    return Yardsticks((held * centre).sum(axis=1), *sizes, status=status)  # type: ignore[misc]


def judge(
    columns: dict[str, np.ndarray],
    facts: Yardsticks,
    request: Request,
    hedged: bool,
    offered: np.ndarray | None = None,
) -> np.ndarray:
    """A status for each row and day. A `hedged` portfolio's risk may rightly be tiny.

    `offered` marks the horizons and levels of a model that has no law, and maybe no ES.
    """
    var, es = columns["var"], columns["es"]
    mean = columns["mean"]
    if offered is not None:
        es, mean = np.where(np.isnan(es), var, es), facts.centre
    outwards = 1 if request.upper else -1
    days, levels = np.array(request.horizons)[:, None], np.array(request.levels)
    centre, deviation, largest, recent = (a[..., None, None] for a in facts[:4])
    # An old bad tick makes a variance run away, and must not also excuse the result.
    ran_away = (columns["status"] == Status.VARIANCE_CEILING)[..., None, None]
    largest = np.where(ran_away, recent, largest)
    limit = np.maximum(_LARGEST_RETURNS * largest, _DEVIATIONS * deviation)
    # Laws without a variance spread faster than the square root, in time and in the tail.
    limit = limit * days**0.75 * np.maximum(0.01 / levels, 1) ** 0.75
    with np.errstate(invalid="ignore"):
        absurd = ~(np.abs(var - days * centre) <= limit) | ~(
            outwards * (es - var) >= -1e-6 * deviation
        )
        absurd |= ran_away & ~(np.abs(es - days * centre) <= 2 * limit)
        depth = outwards * (var - mean[..., None, None])
        stale = facts.status[..., None, None] == Status.STALE_DATA
        tiny = (depth < _LEAST_DEVIATIONS * deviation) | (stale & (outwards * var <= 0))
    if not hedged:
        absurd |= tiny & (levels <= 0.1) & ((days == 1) | stale)
    if offered is not None:
        absurd &= offered
    status = np.maximum(columns["status"], facts.status)
    status = np.maximum(status, np.isinf(es).any(axis=(-2, -1)) * Status.ES_UNDEFINED)
    return np.maximum(status, absurd.any(axis=(-2, -1)) * Status.IMPLAUSIBLE)


def carried_forward(status: np.ndarray) -> np.ndarray:
    """For each origin, the one whose forecast stands: itself, the last good one, or -1."""
    return np.maximum.accumulate(np.where(status < Status.IMPLAUSIBLE, np.arange(len(status)), -1))
