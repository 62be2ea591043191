"""The calendar that a series keeps: its next dates, and how many of its periods make a year."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.data.indexes import SPELT_DATES, local_times, spelt_dates

TRADING_DAYS = 252
_HOUR, _DAY, _WEEK, _MONTH = (np.timedelta64(1, unit) for unit in ("h", "D", "W", "M"))
_DAYS_IN_YEAR = 365.25
_RECENT = 60


def extended_index(index: pd.Index, steps: int) -> pd.Index:
    """`index` and `steps` dates after it. Those are a guess: holidays are not known."""
    if isinstance(index, pd.DatetimeIndex):
        if index.tz is None:  # `append` takes several times as long
            known, ahead = index.values, _next_dates(index, steps).values
            return pd.DatetimeIndex(np.concatenate([known, ahead], dtype=known.dtype), copy=False)
        return index.append(_next_dates(index, steps).as_unit(index.unit))
    if len(index) > 1 and (dates := spelt_dates(index)) is not None:
        following = _next_dates(dates, steps).strftime(SPELT_DATES[len(str(index[-1]))])
        return index.append(following.astype(index.dtype))
    return index.append(pd.Index(index[-1] + np.arange(1, steps + 1)))


def periods_per_year(index: pd.Index) -> float:
    """252 for trading days or no dates, 365 with weekends, 52 for weeks, 12 for months, etc."""
    dates = index if isinstance(index, pd.DatetimeIndex) else spelt_dates(index)
    if dates is None or len(dates) < 2:
        return TRADING_DAYS
    local = local_times(dates)
    days, bars = np.unique(local.astype("M8[D]"), return_counts=True)
    spacing = np.median(np.diff(local)) / _DAY
    if spacing > 27:
        return 12 / round(12 * spacing / _DAYS_IN_YEAR)
    if spacing >= 3:
        return round(_DAYS_IN_YEAR / spacing)
    counts = np.bincount(days.astype(int) % 7)
    weekdays = int((counts > counts.max() / 4).sum())
    open_days = 365 if weekdays == 7 else TRADING_DAYS * weekdays / 5
    return open_days * float(np.median(bars))


def _next_dates(index: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex:
    local = local_times(index)
    spacing, dates = _after_recent_dates(local[-_RECENT:].tobytes(), local.dtype, steps)
    if dates is None:
        following = _next_in_sessions(local[local > local[-1] - 5 * _WEEK], spacing, steps)
        if following is None:
            return index[[-1] * steps] + spacing * np.arange(1, steps + 1)
        dates = pd.DatetimeIndex(following)
    if index.tz is None:
        return dates
    return dates.tz_localize(index.tz, np.zeros(steps, bool), "shift_forward")


@functools.lru_cache(32)  # most of a sweep's series end on the same dates
def _after_recent_dates(
    content: bytes, kind: np.dtype, steps: int
) -> tuple[Any, pd.DatetimeIndex | None]:
    """The spacing of these dates, and the next ones unless they are intraday."""
    recent = np.frombuffer(content, kind)
    spacing = np.median(np.diff(recent)) if len(recent) > 1 else _DAY
    if spacing <= 20 * _HOUR:
        return spacing, None
    days, ahead = recent.astype("M8[D]"), np.arange(1, steps + 1)
    following = _next_days(days, spacing / _DAY, ahead) + (recent[-1] - days[-1])
    return spacing, pd.DatetimeIndex(following)


def _next_days(days: np.ndarray, spacing: float, ahead: np.ndarray) -> np.ndarray:
    weekdays = (days.astype(int) + 3) % 7  # from Monday; 1 January 1970 was a Thursday
    counts = np.bincount(weekdays, minlength=7)
    if spacing < 3:
        # One special session on a Saturday does not open all Saturdays.
        open_days = (counts > counts.max() / 4).tolist()
        return np.busday_offset(days[-1], ahead, "backward", open_days)
    if spacing > 27:
        return _next_months(pd.DatetimeIndex(days), round(12 * spacing / _DAYS_IN_YEAR) * ahead)
    if spacing % 7 == 0:
        # A holiday may have moved the last date off the usual weekday.
        usual = days[-1] + ((counts.argmax() - weekdays[-1] + 3) % 7 - 3) * _DAY
        return usual + int(spacing) * ahead * _DAY
    dates = pd.DatetimeIndex(days)
    for offset in (pd.offsets.SemiMonthEnd(), pd.offsets.SemiMonthBegin()):
        if all(map(offset.is_on_offset, dates)):
            return np.array([dates[-1] + offset * int(k) for k in ahead], "M8[D]")
    return days[-1] + round(spacing) * ahead * _DAY


def _next_months(dates: pd.DatetimeIndex, ahead: np.ndarray) -> np.ndarray:
    months = dates.to_numpy()[-1].astype("M8[M]") + ahead * _MONTH
    first, last = months.astype("M8[D]"), (months + _MONTH).astype("M8[D]") - _DAY
    day = dates.day.to_numpy()
    left = dates.days_in_month.to_numpy() - day
    # The last row may be of a month that is not over, so most of the rows decide.
    if np.mean(left == 0) > 0.9:
        return last
    if np.mean(day == np.median(day)) <= 0.9:
        if np.mean(left <= 4) > 0.9 and np.mean(dates.day_of_week < 5) > 0.9:
            return np.busday_offset(last, 0, "backward")
        if np.mean(day <= 5) > 0.9:
            return np.busday_offset(first, 0, "forward")
        if dates.day_of_week.nunique() == 1 and np.ptp((day - 1) // 7) == 0:  # such as 3rd Fridays
            weekday = [d == dates[-1].day_of_week for d in range(7)]
            return np.busday_offset(first, (day[-1] - 1) // 7, "forward", weekday)
    return np.minimum(first + (int(np.median(day)) - 1) * _DAY, last)


def _next_in_sessions(times: np.ndarray, spacing: Any, steps: int) -> np.ndarray | None:
    """The next bars of a market that closes, from the times at which it had bars; else None."""
    if (np.diff(times) <= spacing + _HOUR).all():
        return None
    cycle = _WEEK if times[-1] - times[0] >= 2 * _WEEK else _DAY
    phases = (times - np.datetime64(0, "D")) % cycle
    slots = np.unique(phases)
    if len(slots) > 0.75 * len(times):  # ticks at irregular times
        return None
    cycles = np.arange(2 * (steps // len(slots)) + 5)
    following = (times[-1] - phases[-1] + cycles[:, None] * cycle + slots).ravel()
    if np.is_busday(times.astype("M8[D]")).all():
        following = following[np.is_busday(following.astype("M8[D]"))]
    return following[following > times[-1]][:steps]
