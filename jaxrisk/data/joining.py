"""The one join: it matches returns with each other, and with inputs, weights and forecasts.

Daily data is matched by its day, whatever its zone or clock time. Intraday data is matched by the
instant, and undated data by its labels.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxrisk.data.indexes import DAY, is_intraday, label, local_days, spelt_dates
from jaxrisk.errors import InputError

# Two calendars are a day out of step if moving one matches this much more of its rows. With five
# trading days in a week, a true shift gains a fifth.
_CLEAR_GAIN = 0.08
# Hours of the day. A local time between the first two is a market's close. A time in UTC after the
# third may be the next midnight of a zone further east.
_EARLIEST_CLOSE, _LATEST_CLOSE, _FIRST_MIDNIGHT = 7, 18, 11
_LEAST_HOLIDAYS = 3
_REMEDY = "convert it to its market's own zone with tz_convert, or index it by plain dates"


class Rows(NamedTuple):
    """The checked index of some data, and what errors call that data."""

    index: Any
    title: str


def comparable(first: Rows, second: Rows, may_lag: bool = False) -> tuple[pd.Index, pd.Index]:
    """Both indexes on one clock, on which rows that belong together are equal.

    Args:
        may_lag: The second's rows are carried forward, so it may have another frequency than the
            first, or come a day late. A daily row reaches intraday data on the next day.
    """
    if first.index.equals(second.index):
        return first.index, first.index
    first, second = _dated_like(first, second), _dated_like(second, first)
    if not isinstance(first.index, pd.DatetimeIndex):
        return first.index, second.index
    intraday = is_intraday(first.index), is_intraday(second.index)
    if not any(intraday):
        return _by_day(first, second, may_lag)
    own, other = first.index, second.index
    if not all(intraday) and not may_lag:
        finer, daily = (first, second) if intraday[0] else (second, first)
        raise InputError(
            f"{finer.title} has several rows a day and {daily.title} has one, so they are out of "
            "step; give both the same frequency"
        )
    if not may_lag and (own.tz is None) != (other.tz is None):
        zoned, plain = (first, second) if other.tz is None else (second, first)
        raise InputError(
            f"{zoned.title} has the zone {zoned.index.tz} and {plain.title} has none, so their "
            "times cannot be matched; give it one with tz_localize"
        )
    if intraday[0] and (other == other.normalize()).all():
        return _in_one_unit(own.tz_localize(None), local_days(other) + DAY)
    if own.tz is not None and other.tz is not None and intraday[0]:
        return _in_one_unit(own.tz_convert("UTC"), other.tz_convert("UTC"))
    if intraday[0]:
        return _in_one_unit(own.tz_localize(None), other.tz_localize(None))
    if own.tz is not None and other.tz is not None and not _is_utc(own):
        other = other.tz_convert(own.tz)
    return _in_one_unit(local_days(own), local_days(other))


def _dated_like(rows: Rows, other: Rows) -> Rows:
    if isinstance(rows.index, pd.DatetimeIndex) or not isinstance(other.index, pd.DatetimeIndex):
        return rows
    if (dates := spelt_dates(rows.index)) is None:
        raise InputError(
            f"{rows.title} must be indexed by date, as {other.title} is; or give neither any dates"
        )
    monthly = len(str(rows.index[-1])) < len("yyyymmdd")
    return rows._replace(index=dates + pd.offsets.MonthEnd(0) if monthly else dates)


def _in_one_unit(first: Any, second: Any) -> tuple[pd.Index, pd.Index]:
    unit = "ns" if "ns" in (first.unit, second.unit) else "us"
    return first.as_unit(unit), second.as_unit(unit)


def _is_utc(dates: pd.DatetimeIndex) -> bool:
    return str(dates.tz).upper() in ("UTC", "ETC/UTC", "GMT", "TZUTC()", "UTC+00:00", "+00:00")


def _hours(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates.tz_localize(None) - local_days(dates)) / pd.Timedelta(hours=1))


def _by_day(first: Rows, second: Rows, may_lag: bool) -> tuple[pd.Index, pd.Index]:
    if first.index.tz is not None and second.index.tz is not None:
        first = _in_zone_of_its_midnight(first, second)
        second = _in_zone_of_its_midnight(second, first)
    days = _in_one_unit(local_days(first.index), local_days(second.index))
    clocks = [(str(rows.index.tz), set(_hours(rows.index))) for rows in (first, second)]
    # Rows that are stamped alike are on the same day, whichever day that is.
    if clocks[0][0] != clocks[1][0] or not clocks[1][1] <= clocks[0][1]:
        _check_clock(first, days[0], second.title, days[1])
        _check_clock(second, days[1], first.title, days[0])
    for shift in (1,) if may_lag else (1, -1):
        if _has_the_same_holidays(days[0], days[1] + shift * DAY):
            raise _out_of_step(second, first.title, shift)
    for rows, own in zip((first, second), days, strict=True):
        if own.has_duplicates:
            day = label(own[own.duplicated()][0])
            raise InputError(f"{rows.title} has two rows on {day}; {_REMEDY}")
    return days


def _in_zone_of_its_midnight(rows: Rows, other: Rows) -> Rows:
    """Convert midnights back to the other data's zone, if that is where they came from."""
    converted = rows.index.tz_convert(other.index.tz)
    is_copy = _hours(rows.index).any() and not _hours(converted).any()
    return rows._replace(index=converted) if is_copy and not _hours(other.index).any() else rows


def _check_clock(rows: Rows, days: pd.Index, other: str, other_days: pd.Index) -> None:
    """Refuse times that a change of zone has moved to another day, or may have."""
    hours = _hours(rows.index)
    for shift in (1, -1) if rows.index.tz is not None and hours.all() else ():
        if _has_the_same_holidays(other_days, days + shift * DAY):
            raise _out_of_step(rows, other, shift)
    converted = _is_utc(rows.index) or _keeps_another_zones_time(rows.index)
    odd = (hours > 0) & (converted | (hours < _EARLIEST_CLOSE) | (hours > _LATEST_CLOSE))
    odd &= (days >= other_days.min() - DAY) & (days <= other_days.max())
    if not odd.any():
        return
    matches = {shift: (days[odd] + shift * DAY).isin(other_days).mean() for shift in (-1, 0, 1)}
    best = max((1, -1), key=matches.__getitem__)
    if (matches[best] - matches[0]) * odd.sum() >= max(_CLEAR_GAIN * odd.sum(), 3):
        raise _out_of_step(rows._replace(index=rows.index[odd]), other, best)
    if rows.index.tz is None or matches[0] - matches[1] >= _CLEAR_GAIN:
        return
    in_utc = _hours(rows.index[odd].tz_convert("UTC"))
    midnights = (in_utc == 0) | (converted & (in_utc >= _FIRST_MIDNIGHT) & (in_utc % 0.25 == 0))
    if midnights.all():
        raise InputError(
            f"the zone of {rows.title} leaves its days in doubt: {rows.index[odd][0]} may be that "
            f"day's close, or the next day's midnight in another zone; {_REMEDY}"
        )


def _keeps_another_zones_time(dates: pd.DatetimeIndex) -> bool:
    """Tell whether the times stay fixed in UTC when clocks change, as converted ones do."""
    if dates.tz is None:
        return False
    local, in_utc = _hours(dates), _hours(dates.tz_convert("UTC"))
    clocks_change = np.diff(((local - in_utc) % 24).round(3)) != 0
    return bool(clocks_change.any() and (np.diff(in_utc)[clocks_change] == 0).all())


def _has_the_same_holidays(days: pd.Index, moved: pd.Index) -> bool:
    """Tell whether two calendars share their holidays, as a shifted copy would."""
    start, end = max(days.min(), moved.min()), min(days.max(), moved.max())
    own, other = (each[(each >= start) & (each <= end)].sort_values() for each in (days, moved))
    if len(own) < 2 or not own.equals(other):
        return False
    open_days = np.isin(np.arange(7), own.day_of_week)  # type: ignore[attr-defined]
    span = np.busday_count(start.date(), (end + DAY).date(), open_days.tolist())
    return bool(_LEAST_HOLIDAYS <= span - len(own) < len(own) / 5)


def _out_of_step(rows: Rows, other: str, shift: int) -> InputError:
    zone = "" if rows.index.tz is None else f" in the zone {rows.index.tz}"
    return InputError(
        f"{rows.title} and {other} are a day out of step: the rows of the first{zone}, such as "
        f"{label(rows.index[0])}, fall a day {'early' if shift > 0 else 'late'}; {_REMEDY}"
    )


def latest_rows(known_from: pd.Index, closes: pd.Index) -> np.ndarray:
    """For each close, the last of the sorted rows that was known by then; -1 if there is none."""
    return known_from.searchsorted(closes, side="right") - 1


def on_one_index(series: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """Checked series, relabelled where need be so that the rows of one date have one label."""
    longest = max(series, key=lambda name: len(series[name]))
    first = Rows(series[longest].index, longest)
    pairs = {
        name: comparable(first, Rows(each.index, name))
        for name, each in series.items()
        if len(each) and not each.index.equals(first.index)
    }
    if not pairs or len({_stamp(each.index) for each in series.values() if len(each)}) == 1:
        return dict(series)
    reference = next(iter(pairs.values()))[0]
    return {
        name: each.set_axis(pairs[name][1] if name in pairs else reference[: len(each)])
        for name, each in series.items()
    }


def _stamp(index: pd.Index) -> tuple:
    """Indexes that have the same stamp give the same label to the same date."""
    if not isinstance(index, pd.DatetimeIndex):
        return ()
    hours = () if is_intraday(index) else np.unique(_hours(index))
    return str(index.tz), id(index) if len(hours) > 1 else tuple(hours)


def side_by_side(parts: Sequence[Any] | Mapping[str, pd.Series]) -> pd.DataFrame:
    """Series or tables as the columns of one table, on all their dates, in order."""
    plain = joinable(parts) if isinstance(parts, Mapping) else list(map(joinable, parts))
    return pd.concat(plain, axis=1, sort=True)


def joinable(data: Any) -> Any:
    """A series, a table or a mapping of them, without its dates' `freq`. Anything else passes.

    pandas 2 makes up dates when it joins two regular ranges that are not in nanoseconds.
    """
    if isinstance(data, Mapping):
        return {name: joinable(part) for name, part in data.items()}
    index = getattr(data, "index", None)
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        return data.set_axis(pd.DatetimeIndex(index, freq=None))
    return data
