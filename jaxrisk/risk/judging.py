"""Checks that keep a bad window or an absurd forecast from passing as `ok`."""

from typing import Any, NamedTuple

import numpy as np

from jaxrisk.risk.doubts import SHORT_HISTORY, with_doubts
from jaxrisk.risk.request import Request
from jaxrisk.risk.stand_in import stand_in
from jaxrisk.segments import Segments
from jaxrisk.status import Status

MEASURES = ("var", "es", "var_low", "var_high", "es_low", "es_high")
STALE_RUN = 25
# A window in which more than this share of the returns are zero says little about a law's shape.
THIN_SHARE = 0.25
# Beyond this share moves come in runs, and even models made for zeros understate several days'
# risk.
_VERY_THIN_SHARE = 0.6
# A return of this many typical sizes is a bad tick. The crash of 1987 was about forty.
_ABSURD_SIZES = 60
# A one-day 1% VaR is absurd if it exceeds both so many of the window's largest return and so many
# standard deviations. It is also absurd if it is closer to the mean than the least deviations.
_LARGEST_RETURNS = 2.5
_DEVIATIONS = 10.0
_LEAST_DEVIATIONS = 0.02
# In the days after a large move, a sound model may put its VaR at this many times that move.
_RECENT_RETURNS = 4.0
# Beyond one day, an ES is not absurd if it lies within this many times a sound VaR.
_LONGER_SHORTFALL = 2.0
# A recursion of the VaR itself may fall almost to zero after one large gain, as no variance does.
_LEAST_DEVIATIONS_WITHOUT_A_LAW = 0.2
# A very heavy fitted tail can rightly put one day's ES this many times beyond the VaR's limit.
_ONE_DAY_SHORTFALL = 4.0
_RECENT_DAYS = 10


class Traits(NamedTuple):
    """What the checks need to know of a model.

    Attributes:
        by_asset: A bad column, or one with gaps, spoils no other.
        levels, forecastable: For a model without a law, the levels that it was fitted at, and which
            of the horizons and levels that were asked for it can forecast.
    """

    by_asset: bool
    levels: tuple[float, ...] | None = None
    forecastable: np.ndarray | None = None
    allows_zeros: bool = False

    def of_windows(self, status: Any) -> Any:
        """The windows' statuses for this model. One that is made for zeros judges them itself."""
        return status * (status != Status.STALE_DATA) if self.allows_zeros else status


class Yardsticks(NamedTuple):
    """For each origin, facts about the window that ends there."""

    centre: np.ndarray
    deviation: np.ndarray
    largest: np.ndarray
    largest_recent: np.ndarray
    status: np.ndarray


@np.errstate(over="ignore", invalid="ignore")
def yardsticks(
    returns: np.ndarray,
    weights: np.ndarray | None,
    window: int,
    expanding: bool = False,
    by_asset: bool = False,
    series: Segments | None = None,
) -> Yardsticks:
    """Measure each origin's window, to judge the forecasts against.

    A portfolio's yardsticks bound what its parts could do together, whatever their correlation.

    The first origin is the end of the first window. `weights` has a row for each return.
    `by_asset` is for a model in which a bad column, or one with gaps, spoils no other. If `returns`
    holds several `series` end to end, so do the results.
    """
    series = series or Segments.of([returns])
    given = np.asarray(returns, float).reshape(len(returns), -1)
    table = np.nan_to_num(given) if by_asset else given
    held = np.ones(1) if weights is None else weights[window - 1 :]

    def over(join: np.ufunc, values: np.ndarray, length: int = window) -> np.ndarray:
        """`join` over each window, of whose rows `values` has the first `length`."""
        if not expanding:
            return series.trimmed(_moving(join, values, length), 0, window - 1)
        each = (values[own.start : own.stop - window + length] for own in series.slices)
        return np.concatenate([join.accumulate(own)[length - 1 :] for own in each])

    low, high = over(np.minimum, table), over(np.maximum, table)
    total, squares = over(np.add, table), over(np.add, table**2)
    count: Any = window
    if expanding:
        count = Segments(series.sizes - window + 1).counting_from(window)[:, None]
    if by_asset:
        count = np.maximum(over(np.add, np.isfinite(given).astype(float)), 1)
    centre = total / count
    squares = np.maximum(squares - total * centre, 0)
    deviation = np.sqrt(squares / np.maximum(count - 1, 1))
    constant = (low == high).all(axis=1) if by_asset else (low == high).any(axis=1)
    status = _marked(constant, Status.CONSTANT_WINDOW)
    if by_asset:
        # A short history may well be calmer than the volatility that the fallback gives it.
        little = (count < SHORT_HISTORY) | (low == high)
        deviation = np.maximum(deviation, little * np.median(deviation, axis=1, keepdims=True))
    run, repeated = min(STALE_RUN, window), given[1:] == given[:-1]
    if np.count_nonzero(repeated) >= run - 1 > 0:
        ends_run = _moving(np.logical_and, repeated, run - 1)
        stale = over(np.logical_or, ends_run, window - run + 1)
        stale = stale & (held != 0) if by_asset else stale
        status = np.maximum(status, _marked(stale.any(axis=1), Status.STALE_DATA))
    largest = np.maximum(high - centre, centre - low)
    days = min(_RECENT_DAYS, window)
    recent = series.trimmed(
        _moving(np.maximum, np.abs(table[window - days :]), days), 0, window - 1
    )
    if weights is None:
        return Yardsticks(centre[:, 0], deviation[:, 0], largest[:, 0], recent[:, 0], status)
    sizes = ((np.abs(held) * a).sum(axis=1) for a in (deviation, largest, recent))
    return Yardsticks((held * centre).sum(axis=1), *sizes, status=status)  # type: ignore[misc]


def _share_of_zeros(returns: np.ndarray, window: int, expanding: bool) -> np.ndarray:
    zeros = np.pad(np.cumsum(np.ravel(returns) == 0), (1, 0))
    if expanding:
        return zeros[window:] / np.arange(window, len(zeros))
    return (zeros[window:] - zeros[:-window]) / window


def constant_windows(
    returns: np.ndarray, window: int, expanding: bool, by_asset: bool
) -> np.ndarray:
    """For each origin, whether some series is constant in the window; or all, if `by_asset`."""
    table = returns.reshape(len(returns), -1)
    table = table if np.isfinite(table).all() else np.nan_to_num(table)
    changes = np.zeros(table.shape, int)
    (table[1:] != table[:-1]).cumsum(axis=0, out=changes[1:])
    still = changes[window - 1 :] == (0 if expanding else changes[: len(table) - window + 1])
    return still.all(axis=1) if by_asset else still.any(axis=1)


def window_status(returns: np.ndarray) -> Status:
    """Why one series' window should not shape other series' forecasts; `OK` if it may."""
    moves = np.abs(returns[returns != 0])
    if np.ptp(returns) == 0:
        return Status.CONSTANT_WINDOW
    # Prices that were passed as returns have a mean far above their deviation.
    if moves.max() > _ABSURD_SIZES * np.median(moves) or abs(returns.mean()) > 2 * returns.std():
        return Status.IMPLAUSIBLE
    longest_run = np.diff(np.flatnonzero(np.r_[True, returns[1:] != returns[:-1], True])).max()
    thin = len(moves) < (1 - THIN_SHARE) * len(returns)
    return Status.STALE_DATA if thin or longest_run >= STALE_RUN else Status.OK


def _moving(join: np.ufunc, values: np.ndarray, length: int) -> np.ndarray:
    """`join` over each run of `length` rows, put together from runs of 1, 2, 4 and so on.

    Unlike differences of a running sum, this lets no huge value spoil the runs after it, and a
    run's rounding does not depend on its place.
    """
    if len(values) == length:
        return join.reduce(values, keepdims=True)
    runs, joined = len(values) - length + 1, None
    for width in (1 << power for power in range(int(length).bit_length())):
        if width > 1:
            values = join(values[: -width // 2], values[width // 2 :])
        if length & width:
            piece = values[length % width :][:runs]
            joined = piece if joined is None else join(joined, piece)
    return joined  # type: ignore[return-value]


def statuses(
    columns: dict[str, np.ndarray],
    facts: Yardsticks,
    request: Request,
    hedged: bool,
    forecastable: np.ndarray | None = None,
) -> np.ndarray:
    """A status for each origin, horizon and level, which depends on no other of them.

    `columns` has var and es by origin, horizon and level; the next day's mean by origin; and the
    fit's status by origin, or by all three. A `hedged` portfolio's risk may rightly be tiny.
    `forecastable` marks the horizons and levels of a model that has no law, and maybe no ES.
    """
    # Origins go last, as NumPy is slow along a short axis.
    var, es, mean, own = (
        np.ascontiguousarray(np.moveaxis(columns[name], 0, -1))
        for name in ("var", "es", "mean", "status")
    )
    if forecastable is not None:
        es, mean = np.where(np.isnan(es), var, es), facts.centre
    outwards = 1 if request.upper else -1
    days, levels = np.array(request.horizons)[:, None, None], np.array(request.levels)[:, None]
    centre, deviation, largest, recent, of_window = facts
    # An old bad tick makes a variance run away, and must not also excuse the result.
    ran_away = own == Status.VARIANCE_CEILING
    moves = np.maximum(_LARGEST_RETURNS * largest, _RECENT_RETURNS * recent)
    limit = np.maximum(
        np.where(ran_away, _LARGEST_RETURNS * recent, moves), _DEVIATIONS * deviation
    )
    # Laws without a variance spread faster than the square root, in time and in the tail.
    limit = limit * days**0.75 * np.maximum(0.01 / levels, 1) ** 0.75
    drift, longer = days * centre, request.horizons[-1] > 1
    with np.errstate(invalid="ignore"):
        distance, es_distance = np.abs(var - drift), np.abs(es - drift)
        es_limit = limit * np.where(ran_away, 2, _ONE_DAY_SHORTFALL)
        if longer:  # a few simulated paths whose variance explodes can then make up the whole ES
            beyond = np.maximum(limit, _LONGER_SHORTFALL * distance * ~ran_away)
            es_limit, mean = np.where(days > 1, beyond, es_limit), np.where(days > 1, drift, mean)
        further, depth = (es - var, var - mean) if request.upper else (var - es, mean - var)
        absurd = ~(distance <= limit) | ~(further >= -1e-6 * deviation)
        absurd |= (np.isfinite(es) | ran_away) & ~(es_distance <= es_limit)
        stale = of_window == Status.STALE_DATA
        tiny = (depth < _LEAST_DEVIATIONS * deviation) | (stale & (outwards * var <= 0))
        if forecastable is not None:
            tiny |= outwards * var < _LEAST_DEVIATIONS_WITHOUT_A_LAW * deviation
    if not hedged:
        absurd |= tiny & (levels <= 0.1) & ((days == 1) | stale)
    if forecastable is not None:
        absurd &= forecastable[..., None]
    status = np.maximum(np.maximum(own, of_window), _marked(np.isinf(es), Status.ES_UNDEFINED))
    return np.moveaxis(np.maximum(status, _marked(absurd, Status.IMPLAUSIBLE)), -1, 0)


def _marked(where: Any, status: Status) -> np.ndarray:
    """The status where it holds, and `OK` elsewhere, in one byte each."""
    return where * np.int8(status)


def guarded(
    traits: Traits,
    columns: dict[str, np.ndarray],
    returns: np.ndarray,
    weights: np.ndarray | None,
    request: Request,
    window: int,
    expanding: bool = False,
    facts: Yardsticks | None = None,
    series: Segments | None = None,
) -> dict[str, np.ndarray]:
    """Add the `statuses` to `columns`, and put the stand-in wherever a number is unusable.

    The first origin is the end of the first window. `weights` has a row for each return. The
    arrays may hold several `series` end to end.
    """
    series = series or Segments.of([returns])
    facts = facts or yardsticks(returns, weights, window, expanding, traits.by_asset, series)
    facts, may_be_tiny = (
        facts._replace(status=traits.of_windows(facts.status)),
        weights is not None or traits.allows_zeros,
    )
    status = statuses(columns, facts, request, may_be_tiny, traits.forecastable)
    if returns.ndim == 1 and request.horizons[-1] > 1:
        longer = np.array(request.horizons)[:, None] > 1
        shares = [_share_of_zeros(returns[own], window, expanding) for own in series.slices]
        very_thin = np.concatenate(shares)[:, None, None] > _VERY_THIN_SHARE
        status = np.maximum(status, _marked(very_thin & longer, Status.STALE_DATA))
    result = columns | {"status": status}
    unusable = status >= Status.IMPLAUSIBLE
    origins = np.flatnonzero(unusable.any(axis=(1, 2)) if unusable.any() else ())
    for name in result.keys() & {*MEASURES, "contributions"} if len(origins) else ():
        where = unusable[:, None, ..., None] if name == "contributions" else unusable
        result[name] = np.where(where, np.nan, result[name].astype(float))
    owners = Segments(series.sizes - window + 1).ends.searchsorted(origins, "right")
    for origin, owner in zip(origins.tolist(), owners.tolist(), strict=True):
        stop, rows = origin + owner * (window - 1) + window, unusable[origin]
        known, held = (
            returns[series.starts[owner] : stop],
            None if weights is None else weights[stop - 1],
        )
        parts = stand_in(known, len(known) if expanding else window, held, request)[:, rows]
        result["var"][origin, rows], result["es"][origin, rows] = parts.sum(axis=-1)
        if "contributions" in result:
            result["contributions"][origin][:, rows] = parts
    if weights is None:
        return result
    return with_doubts(result, returns, weights, request, window, expanding)
