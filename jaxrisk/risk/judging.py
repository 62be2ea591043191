"""Checks that keep a bad window or an absurd forecast from passing as `ok`."""

from typing import NamedTuple

import numpy as np

from jaxrisk.risk.request import Request
from jaxrisk.status import Status

STALE_RUN = 25
# A one-day 1% VaR is absurd if it exceeds both so many of the window's largest return and so many
# standard deviations. It is also absurd if it is closer to the mean than the least deviations.
_LARGEST_RETURNS = 2.5
_DEVIATIONS = 10.0
_LEAST_DEVIATIONS = 0.02
# A recursion of the VaR itself may fall almost to zero after one large gain, as no variance does.
_LEAST_DEVIATIONS_WITHOUT_A_LAW = 0.2
# A very heavy fitted tail can rightly put one day's ES this many times beyond the VaR's limit.
_ONE_DAY_SHORTFALL = 4.0
_RECENT_DAYS = 10
_SHORT_HISTORY = 100


class Yardsticks(NamedTuple):
    """For each origin, facts about the window that ends there."""

    centre: np.ndarray
    deviation: np.ndarray
    largest: np.ndarray
    largest_recent: np.ndarray
    status: np.ndarray


def yardsticks(
    returns: np.ndarray,
    weights: np.ndarray | None,
    window: int,
    expanding: bool = False,
    by_asset: bool = False,
) -> Yardsticks:
    """For a portfolio they bound what its parts could do together, whatever their correlation.

    The first origin is the end of the first window. `weights` has a row for each return.
    `by_asset` is for a model in which a bad column, or one with gaps, spoils no other.
    """
    given = np.asarray(returns, float).reshape(len(returns), -1)
    table = np.nan_to_num(given) if by_asset else given
    held = np.ones(1) if weights is None else weights[window - 1 :]

    def over(join: np.ufunc, values: np.ndarray, length: int = window) -> np.ndarray:
        return join.accumulate(values)[length - 1 :] if expanding else _moving(join, values, length)

    low, high, total = (over(join, table) for join in (np.minimum, np.maximum, np.add))
    count = np.arange(window, len(table) + 1)[:, None] if expanding else window
    if by_asset:
        count = np.maximum(over(np.add, np.isfinite(given).astype(float)), 1)
    centre = total / count
    squares = np.maximum(over(np.add, table**2) - total * centre, 0)
    deviation = np.sqrt(squares / np.maximum(count - 1, 1))
    constant = (low == high).all(axis=1) if by_asset else (low == high).any(axis=1)
    status = np.where(constant, Status.CONSTANT_WINDOW, Status.OK)
    if by_asset:
        # A short history may well be calmer than the volatility that the fallback gives it.
        little = (count < _SHORT_HISTORY) | (low == high)
        deviation = np.maximum(deviation, little * np.median(deviation, axis=1, keepdims=True))
    run, repeated = min(STALE_RUN, window), given[1:] == given[:-1]
    if repeated.sum() >= run - 1 > 0:
        ends_run = _moving(np.logical_and, repeated, run - 1)
        stale = over(np.logical_or, ends_run, window - run + 1)
        stale = stale & (held != 0) if by_asset else stale
        status = np.maximum(status, stale.any(axis=1) * Status.STALE_DATA)
    largest = np.maximum(high - centre, centre - low)
    days = min(_RECENT_DAYS, window)
    recent = _moving(np.maximum, np.abs(table[window - days :]), days)
    sizes = ((np.abs(held) * a).sum(axis=1) for a in (deviation, largest, recent))
    return Yardsticks((held * centre).sum(axis=1), *sizes, status=status)  # type: ignore[misc]


def _moving(join: np.ufunc, values: np.ndarray, length: int) -> np.ndarray:
    """`join` over each run of `length` rows, in linear time.

    Cut into blocks of that length, each run is the end of one block and the start of the next.
    Unlike differences of a running sum, this lets no huge value spoil the runs after it.
    """
    if len(values) == length:
        return join.reduce(values, keepdims=True)
    padding = np.zeros((-len(values) % length, values.shape[1]), values.dtype)
    blocks = np.concatenate([values, padding]).reshape(-1, length, values.shape[1])
    starts = join.accumulate(blocks, axis=1).reshape(-1, values.shape[1])[length - 1 : len(values)]
    ends = join.accumulate(blocks[:, ::-1], axis=1)[:, ::-1].reshape(-1, values.shape[1])
    joined = join(ends[: len(starts)], starts)
    joined[::length] = starts[::length]  # these runs are whole blocks
    return joined


def statuses(
    columns: dict[str, np.ndarray],
    facts: Yardsticks,
    request: Request,
    hedged: bool,
    offered: np.ndarray | None = None,
) -> np.ndarray:
    """A status for each origin and horizon. A `hedged` portfolio's risk may rightly be tiny.

    `columns` has var and es by origin, horizon and level; and by origin, the next day's mean and
    the fit's status. `offered` marks the horizons and levels of a model that has no law, and maybe
    no ES.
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
    # Beyond one day, a few simulated paths whose variance explodes can make up the whole ES.
    es_limit = limit * np.where(days > 1, 1, np.where(ran_away, 2, _ONE_DAY_SHORTFALL))
    with np.errstate(invalid="ignore"):
        absurd = ~(np.abs(var - days * centre) <= limit) | ~(
            outwards * (es - var) >= -1e-6 * deviation
        )
        absurd |= (np.isfinite(es) | ran_away) & ~(np.abs(es - days * centre) <= es_limit)
        depth = outwards * (var - mean[..., None, None])
        stale = facts.status[..., None, None] == Status.STALE_DATA
        tiny = (depth < _LEAST_DEVIATIONS * deviation) | (stale & (outwards * var <= 0))
        if offered is not None:
            tiny |= outwards * var < _LEAST_DEVIATIONS_WITHOUT_A_LAW * deviation
    if not hedged:
        absurd |= tiny & (levels <= 0.1) & ((days == 1) | stale)
    if offered is not None:
        absurd &= offered
    status = np.maximum(columns["status"], facts.status)[..., None]
    status = np.maximum(status, np.isinf(es).any(axis=-1) * Status.ES_UNDEFINED)
    return np.maximum(status, absurd.any(axis=-1) * Status.IMPLAUSIBLE)
