"""Measures of a day's variance from its open, high, low and close, or from intraday prices."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrisk.data.series.checks import label
from jaxrisk.data.series.screening import SPIKE_SIZES, bad_ticks, first_few, typical_sizes
from jaxrisk.errors import InputError, JaxriskWarning

_SAMPLING = pd.Timedelta(minutes=5)  # finer returns are mostly the bounce between bid and ask
_YANG_ZHANG_WEIGHT = 0.34 / 2.34  # their weight of the close-to-open variance, for many days
_ROUNDING = 1e-3  # of a log price
_WRONG_UNIT = np.log(20)  # flash crashes have come near a factor of 10
_NEARBY = 21
_STANDS_IN = "the measure of the day before stands in"
_SPLITS = np.log([2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 50, 100])
# Shares of the days from which a fault is reported, or makes a measure meaningless.
_OFTEN, _MOSTLY = 0.02, 0.5
# The test of whether ranges come after their close: its stretch of days, and its threshold.
_STRETCH, _SHORTEST_STRETCH, _LEAD = 250, 60, 0.25


class Bars(NamedTuple):
    """Log prices by date, each less the log of that date's close."""

    open: pd.Series
    high: pd.Series
    low: pd.Series
    previous: pd.Series  # the close before, adjusted for splits and dividends


def _parkinson(bars: Bars) -> pd.Series:
    return (bars.high - bars.low) ** 2 / np.log(16)


def _gap(bars: Bars) -> pd.Series:
    return (bars.open - bars.previous) ** 2


def _true_range(bars: Bars) -> pd.Series:
    high, low = np.maximum(bars.high, bars.previous), np.minimum(bars.low, bars.previous)
    return (high - low) ** 2 / np.log(16)


def _garman_klass(bars: Bars) -> pd.Series:
    return (bars.high - bars.low) ** 2 / 2 - (np.log(4) - 1) * bars.open**2


def _rogers_satchell(bars: Bars) -> pd.Series:
    return bars.high * (bars.high - bars.open) + bars.low * (bars.low - bars.open)


def _yang_zhang(bars: Bars) -> pd.Series:
    weight = _YANG_ZHANG_WEIGHT
    return _gap(bars) + weight * bars.open**2 + (1 - weight) * _rogers_satchell(bars)


_ALL = ("open", "high", "low", "close")
# Each measure, and the prices that it needs.
FROM_BARS: dict[str, tuple[Callable[[Bars], pd.Series], tuple[str, ...]]] = {
    "range": (_parkinson, ("high", "low")),
    "gap": (_gap, ("open", "close")),
    "true_range": (_true_range, ("high", "low", "close")),
    "garman_klass": (_garman_klass, _ALL),
    "rogers_satchell": (_rogers_satchell, _ALL),
    "yang_zhang": (_yang_zhang, _ALL),
}
MEASURES = (*FROM_BARS, "rv")


def is_intraday(index: pd.Index) -> bool:
    if not isinstance(index, pd.DatetimeIndex) or index.empty:
        return False
    return len(index) >= 1.5 * index.tz_localize(None).normalize().nunique()


def by_day(bars: pd.DataFrame) -> pd.DataFrame:
    """One bar for each calendar day. A day lacks the high or the low that one of its bars lacks."""
    if not is_intraday(bars.index):
        return bars
    bars = bars.dropna(how="all")
    days = pd.DatetimeIndex(bars.index).tz_localize(None).normalize()
    how = {"open": "first", "high": "max", "low": "min"}
    daily = bars.groupby(days).agg({field: how.get(field, "last") for field in bars})
    for field in {"high", "low"} & set(bars):
        daily[field] = daily[field].mask(bars[field].isna().groupby(days).any())
    if {"high", "low"} <= set(bars):
        # A bar whose high is below its low makes its day so, which is named later.
        crossed = bars["high"] < bars["low"]
        daily.update(bars.loc[crossed, ["high", "low"]].groupby(days[crossed]).first())
    return daily


def from_bars(prices: pd.DataFrame, names: Sequence[str], series: str) -> pd.DataFrame:
    """These measures, in percent squared, from the columns open, high, low, close and adjusted."""
    for name in names:
        if missing := [field for field in FROM_BARS[name][1] if field not in prices]:
            raise InputError(
                f"the input {name!r} needs the {' and '.join(missing)} of {series}, and there is "
                "no such column"
            )
    needed = {field for name in names for field in FROM_BARS[name][1]}
    prices = _without_impossible_rows(prices, sorted(needed), series)
    logs = np.log(prices.where(prices > 0)).reindex(columns=[*_ALL, "adjusted"])
    logs = _without_wild_ticks(logs, sorted(needed - {"close"}), series)
    if "high" in needed:
        _check_ranges(logs, "close" in needed, series)
    if {"gap", "yang_zhang"} & set(names):
        _check_opens(logs, series)
    close = logs["close"] if "close" in needed else logs["low"]
    opening, high, low = (logs[field] - close for field in _ALL[:3])
    # Some exchanges give an adjusted close only on the days of an adjustment.
    adjusted = logs["adjusted"].count() > _MOSTLY * logs["close"].count()
    previous = -logs["adjusted" if adjusted else "close"].dropna().diff().reindex(logs.index)
    if not adjusted and {"gap", "true_range", "yang_zhang"} & set(names):
        previous = _across_splits(previous, opening.fillna(0), series)
    bars = Bars(opening, high, low, previous)
    # An open or a close outside the range can make an estimate negative.
    found = {name: 1e4 * FROM_BARS[name][0](bars).clip(lower=0) for name in names}
    return pd.DataFrame(found).ffill()


def _warn(series: str, message: str) -> None:
    warnings.warn(f"{series}: {message}", JaxriskWarning, stacklevel=5)


def _days(faulty: pd.Series) -> str:
    count = int(faulty.sum())
    share = f" ({faulty.mean():.0%})" * bool(faulty.mean() >= _OFTEN)
    return f"on {count:,} day{'s' * (count != 1)}{share}, first at {label(faulty.idxmax())}"


def _without_impossible_rows(prices: pd.DataFrame, fields: list[str], series: str) -> pd.DataFrame:
    faults = {f"the {field} is missing": prices[field].isna() for field in fields}
    faults |= {f"the {field} is at or below zero": prices[field] <= 0 for field in fields}
    if "high" in fields:
        faults["the high is below the low"] = prices["high"] < prices["low"]
    prices = prices.copy()
    for fault, rows in faults.items():
        if rows.mean() > _MOSTLY:
            raise InputError(f"{series}: {fault} {_days(rows)}, so its ranges cannot be used")
        if rows.any():
            _warn(series, f"{fault} {_days(rows)}; {_STANDS_IN}")
            prices.loc[rows, [field for field in fields if field != "close"]] = np.nan
    return prices


def _without_wild_ticks(logs: pd.DataFrame, fields: list[str], series: str) -> pd.DataFrame:
    """Name each open, high or low that lies far from the closes around it.

    A market can do that too, so it is kept, unless it is so far off that its unit must be wrong.
    """
    high, low, close = logs["high"], logs["low"], logs["close"]
    # Where the close is absent or adjusted otherwise, the range's other end takes its place.
    outside = (close > high + _ROUNDING) | (close < low - _ROUNDING) | close.isna()
    differs = outside.rolling(_NEARBY, min_periods=1).mean() > _MOSTLY
    ends = {"high": low, "low": high, "open": (high + low) / 2}
    sizes = np.fmax(high - low, close.diff().abs()).to_numpy()
    typical = typical_sizes(sizes, np.ones(len(sizes), bool))
    logs = logs.copy()
    for field in fields:
        own = close.mask(differs, ends[field])
        around = own, own.ffill().shift()
        above, below = logs[field] - np.fmax(*around), np.fmin(*around) - logs[field]
        beyond = {"high": above, "low": below}.get(field, np.fmax(above, below))
        far = beyond > SPIKE_SIZES * typical
        wild = (beyond > _WRONG_UNIT) & ~differs
        for rows, fate in ((far & ~wild, "kept as it is"), (wild, _STANDS_IN)):
            if rows.any():
                _warn(series, f"the {field} is likely a bad tick {_every_day(rows)}; {fate}")
        logs.loc[wild, field] = np.nan
    return logs


def _every_day(faulty: pd.Series) -> str:
    return "at " + first_few([label(date) for date in faulty.index[faulty]])


def _check_ranges(logs: pd.DataFrame, needs_close: bool, series: str) -> None:
    high, low = logs["high"], logs["low"]
    close = logs["close"] if logs["close"].count() else logs["adjusted"]
    _check_timing(logs["open"], high, low, close, series)
    flat = high == low
    if flat.all():
        raise InputError(f"{series}: the high equals the low on every day, so it has no range")
    if flat.mean() >= _OFTEN:
        _warn(series, f"the high equals the low {_days(flat)}; a range of zero understates risk")
    outside = (logs["close"] > high + _ROUNDING) | (logs["close"] < low - _ROUNDING)
    fault = f"the close lies outside the day's range {_days(outside)}"
    if needs_close and outside.mean() > _MOSTLY:
        raise InputError(
            f"{series}: {fault}, as it does if only the close is adjusted. The input 'range' does "
            "without the close"
        )
    if outside.mean() >= _OFTEN:
        _warn(series, f"{fault}; they are adjusted differently, or are of different hours")


def _check_timing(
    opening: pd.Series, high: pd.Series, low: pd.Series, close: pd.Series, series: str
) -> None:
    """A range that ends at its close holds the close before it more often than the one after."""
    before, after = (close.shift(lag).between(low, high).astype(float) for lag in (1, -1))
    stretch = int(np.clip(len(close), _SHORTEST_STRETCH, _STRETCH))
    lead = (after - before).rolling(stretch).mean()
    # Gaps at night blur the lead, so less of it will do where the close is the row's own open.
    at_open = ((close - opening).abs() < (high - low) / 10).rolling(stretch).mean() > _MOSTLY
    ahead = (lead > _LEAD) | (at_open & (lead > _LEAD / 5))
    if ahead.any():
        first, last = np.flatnonzero(ahead)[[0, -1]]
        raise InputError(
            f"{series}: from about {label(close.index[first - stretch + 1])} to "
            f"{label(close.index[last])}, each row's high and low come after its close: they hold "
            "the next row's close more often than the previous one. Its range would look "
            "ahead; move the highs and lows one row later, or leave the input out"
        )


def _check_opens(logs: pd.DataFrame, series: str) -> None:
    copied = logs["open"] == logs["close"].shift()
    if copied.mean() > _MOSTLY:
        _warn(series, f"the open is the previous close {_days(copied)}, which hides the gap")


def _across_splits(previous: pd.Series, opening: pd.Series, series: str) -> pd.Series:
    """The previous close, divided by the ratio of what looks like a split."""
    jump = (previous - opening).to_numpy()
    nearest = np.copysign(_SPLITS[np.abs(np.abs(jump)[:, None] - _SPLITS).argmin(axis=1)], jump)
    split = pd.Series(np.abs(jump - nearest) < 0.05, previous.index)
    if split.any():
        _warn(
            series,
            f"the price moves overnight by the ratio of a split {_days(split)}; that is taken out "
            "of the inputs, but only an adjusted close takes it out of the returns",
        )
    return previous - np.where(split, nearest, 0)


def realised_variance(prices: pd.Series, opens: pd.Series | None, series: str) -> pd.Series:
    """Each calendar day's sum of squared percent returns, five minutes or more apart.

    A day starts from the open of its first bar, or without `opens` from its first price.
    """
    times = prices.index
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 3 * times.normalize().nunique():
        raise InputError(
            f"the input 'rv' needs a column of that name or intraday prices, and {series} has "
            "neither; name a file of intraday prices as in rv=FILE, or use 'range'"
        )
    if (prices <= 0).any():
        raise InputError(f"the price of {series} is not positive at {label(times[prices <= 0][0])}")
    times = times.tz_localize(None)
    days, logs = times.normalize(), 100 * np.log(prices.to_numpy())
    is_first = ~days.duplicated()
    kept = ~pd.MultiIndex.from_arrays([days, times.ceil(_SAMPLING)]).duplicated("last")
    starts = logs
    if opens is not None:
        opening = 100 * np.log(opens.where(opens > 0).reindex(prices.index)).to_numpy()
        # An open may be absent, or on another basis than an adjusted close.
        if pd.Series(abs(opening - logs)).median() <= 10 * np.abs(np.diff(logs)).mean():
            starts = np.where(np.isnan(opening), logs, opening)
    # The night is left out, and with it any split.
    moves = np.diff(logs[kept], prepend=np.nan)
    moves[~days[kept].duplicated()] = logs[kept][~days[kept].duplicated()] - starts[is_first]
    if doubt := bad_ticks(pd.Series(moves, times[kept]), True):
        _warn(series, f"rv includes {doubt}")
    has_moves = days.duplicated(keep=False)[kept] | (moves != 0)
    return pd.Series(moves**2, days[kept], name="rv")[has_moves].groupby(level=0).sum()
