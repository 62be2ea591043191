"""Turn any index that a user passes into dates or positions."""

from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.errors import InputError

DAY = pd.Timedelta(days=1)
# Whole numbers that spell dates, such as 20240131 and 202401, by their length.
SPELT_DATES = {8: "%Y%m%d", 6: "%Y%m"}
# A change of clocks can put two daily rows this close together, and on one date.
_SHORTEST_DAY = pd.Timedelta(hours=22)
# If no more than this share of the rows repeat a day, the data is daily and those rows are stray.
_STRAY_SHARE = 0.05


def label(date: Any) -> str:
    """A date or a position, as a message should show it."""
    if isinstance(date, pd.Timestamp):
        return str(date.date()) if date == date.normalize() else str(date)
    return f"position {date}"


def to_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """The dates that an index of any type holds, or None if it holds something else.

    A period is dated at its end, since only then is its value known.
    """
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.MultiIndex):
        return to_dates(index.get_level_values(0)) if index.nlevels == 1 else None
    if isinstance(index, pd.CategoricalIndex):
        return to_dates(pd.Index(np.asarray(index), name=index.name))
    if isinstance(index, pd.IntervalIndex):
        return to_dates(index.right)
    if index.inferred_type == "period":
        periods = pd.PeriodIndex(index)
        ends = periods.to_timestamp(how="end")
        whole_days = (ends - periods.to_timestamp() > _SHORTEST_DAY).any()
        return ends.normalize() if whole_days else ends.ceil("s")
    if index.dtype.kind not in "MOUT" or index.dropna().inferred_type in ("integer", "floating"):
        return None
    values = index.astype(object)
    try:
        return pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601"), name=index.name)
    except (TypeError, ValueError):
        return _in_local_time(values)


def _in_local_time(values: pd.Index) -> pd.DatetimeIndex | None:
    """Parse dates with differing UTC offsets, each in its local time; None if that fails."""
    try:
        each = [pd.to_datetime(value, format="ISO8601").tz_localize(None) for value in values]
    except (AttributeError, TypeError, ValueError):
        return None
    return pd.DatetimeIndex(each, name=values.name)


def dates_or_positions(index: pd.Index, title: str) -> pd.Index | None:
    """The index as dates or whole numbers, each of which occurs once; None if it holds neither.

    `title` names the data in errors.
    """
    found = index if index.dtype.kind in "iu" else to_dates(index)
    if found is None:
        refuse_mistyped_dates(index, title)
        return None
    if isinstance(found, pd.DatetimeIndex) and _is_plainly_daily(found):
        return found
    if found.hasnans:
        raise InputError(f"a row of {title} has no date")
    # NumPy would join unsigned numbers with other whole numbers as floats.
    if found.dtype.kind == "u" or not isinstance(found.dtype, np.dtype | pd.DatetimeTZDtype):
        found = found.astype(np.int64)
    if found.has_duplicates:
        raise InputError(f"more than one row at {label(found[found.duplicated()][0])} in {title}")
    if isinstance(found, pd.DatetimeIndex):
        _refuse_stray_rows(found, title)
    return found


def refuse_mistyped_dates(index: pd.Index, title: str) -> None:
    """Name the first text that is no date, if most of the others are."""
    if index.inferred_type != "string":
        return
    dates = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)
    readable = dates.notna() & (index.str.len() >= len("yyyy-mm"))
    if 0.5 < readable.mean() < 1:
        raise InputError(
            f"{index[readable.argmin()]!r:.40}, among the dates of {title}, is no date"
        )


def local_times(dates: pd.DatetimeIndex) -> np.ndarray:
    """The dates on their own clock, as NumPy's."""
    return (dates if dates.tz is None else dates.tz_localize(None)).values


def _is_plainly_daily(dates: pd.DatetimeIndex) -> bool:
    """Whether each date is a day or more after the last. The usual index needs no other check."""
    local = local_times(dates)
    return len(local) > 1 and bool((local[1:] - local[:-1]).min() >= _SHORTEST_DAY.to_numpy())


def _repeats(dates: pd.DatetimeIndex) -> np.ndarray:
    """For each of these sorted dates but the first, whether it shares its day with the last."""
    local = local_times(dates)
    if not (close := np.diff(local) < _SHORTEST_DAY.to_numpy()).any():
        return close
    days = local.astype("M8[D]")
    return (days[1:] == days[:-1]) & close


def _refuse_stray_rows(dates: pd.DatetimeIndex, title: str) -> None:
    dates = dates if dates.is_monotonic_increasing else dates.sort_values()
    repeats = _repeats(dates)
    if 0 < repeats.sum() <= _STRAY_SHARE * len(dates):
        row = int(repeats.argmax())
        raise InputError(
            f"the row at {dates[row + 1]} repeats the day of the row before it in {title}, whose "
            "other rows are daily; keep one row for each day"
        )


def is_intraday(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex) and bool(_repeats(index.sort_values()).any())


def local_days(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Each date's day on its own clock, with neither a zone nor a time."""
    return pd.DatetimeIndex(dates.tz_localize(None).normalize(), freq=None)


def spelt_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """The dates that whole numbers such as 20240131 spell, or None if they spell none."""
    if index.dtype.kind not in "iu" or not len(index) or isinstance(index, pd.RangeIndex):
        return None
    if not (form := SPELT_DATES.get(len(str(index[-1])))):
        return None
    dates = pd.DatetimeIndex(pd.to_datetime(index.astype(str), format=form, errors="coerce"))
    return None if dates.hasnans or not 1680 < dates[-1].year < 2200 else dates
