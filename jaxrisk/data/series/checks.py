"""Check returns that are passed in from Python, and give them one shape."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.errors import InputError, JaxriskWarning

MAX_OBSERVATIONS = 5_000_000
MAX_SERIES = 200_000


def as_series(data: Any, name: str | None = None) -> pd.Series:
    """One series of finite returns in date order. An array is indexed by position."""
    if isinstance(data, pd.DataFrame | Mapping) or np.ndim(data) == 2:
        columns = _columns(data)
        if len(columns) != 1:
            raise InputError(
                f"expected one series; got {len(columns)}: {', '.join(list(columns)[:8])}. Pick a "
                "column, or use a portfolio model"
            )
        ((name, data),) = columns.items()
    if isinstance(data, str) or np.ndim(data) != 1:
        hint = "; read a file with jaxrisk.read, a bundled series with jaxrisk.load" * isinstance(
            data, str
        )
        raise InputError(
            f"returns must be a Series, a DataFrame or an array; got {data!r:.60}{hint}"
        )
    series = data if isinstance(data, pd.Series) else pd.Series(np.asarray(data))
    name = name or ("returns" if series.name is None else str(series.name))
    if len(series) > MAX_OBSERVATIONS:
        raise InputError(f"{name} has {len(series):,} returns; the limit is {MAX_OBSERVATIONS:,}")
    series = pd.Series(_numbers(series, name), _checked_index(series.index, name), name=name)
    for kind, bad in (("NaN", series.isna()), ("an infinite value", np.isinf(series))):
        if bad.any():
            raise InputError(
                f"{name} has {kind} at {label(series.index[bad.argmax()])} ({bad.sum()} in all); "
                "returns must be finite, so drop or mend those rows"
            )
    return series


def as_many(data: Any) -> tuple[dict[str, pd.Series], list[InputError]]:
    """Each usable series by name, and what is wrong with the others.

    In a table of several, NaN marks a date on which a series has no return, as others do.
    """
    if not (isinstance(data, pd.DataFrame | Mapping) or np.ndim(data) == 2):
        series = as_series(data)
        return {str(series.name): series}, []
    columns = _columns(data)
    padded = len(columns) > 1 and not isinstance(data, Mapping)
    usable, problems = {}, []
    for name, column in columns.items():
        try:
            usable[name] = as_series(_present(column, name) if padded else column, name)
        except InputError as problem:
            problems.append(problem)
    return usable, problems


def as_table(data: Any) -> pd.DataFrame:
    """Several series on the same dates, as a portfolio model needs them."""
    columns = {name: as_series(column, name) for name, column in _columns(data).items()}
    first = next(iter(columns.values()))
    if not all(column.index.equals(first.index) for column in columns.values()):
        raise InputError("the series have different dates; read them together with align=True")
    return pd.DataFrame(columns)


def series_names(data: Any) -> list[str]:
    """Of all the series in what `as_many` takes, usable or not."""
    several = isinstance(data, Mapping) or np.ndim(data) == 2
    return list(_columns(data)) if several else [str(getattr(data, "name", None) or "returns")]


def check_varies(series: pd.Series) -> None:
    if len(series) and (series.to_numpy() == series.iloc[0]).all():
        raise InputError(
            f"{series.name} is constant (every return is {series.iloc[0]:g}), so it has no "
            "variance to model"
        )


def label(date: Any) -> str:
    """A date or a position, as a message should show it."""
    if isinstance(date, pd.Timestamp):
        return str(date.date()) if date == date.normalize() else str(date)
    return f"position {date}"


def extended_index(index: pd.Index, steps: int) -> pd.Index:
    """`index` and `steps` dates after it. Those are a guess: holidays are not known."""
    if not isinstance(index, pd.DatetimeIndex):
        return index.append(pd.Index(index[-1] + np.arange(1, steps + 1)))
    recent = index[-60:]
    spacing = (recent[1:] - recent[:-1]).median()
    offset: Any = spacing
    if pd.Timedelta(hours=20) < spacing < pd.Timedelta(days=3):
        offset = pd.offsets.CustomBusinessDay(weekmask=[d in recent.day_of_week for d in range(7)])
    elif pd.Timedelta(days=27) < spacing < pd.Timedelta(days=32):
        offset = pd.offsets.MonthEnd() if recent.is_month_end.all() else pd.DateOffset(months=1)
    return index.append(
        pd.DatetimeIndex([index[-1] + offset * k for k in range(1, steps + 1)]).as_unit(index.unit)
    )


def _columns(data: Any) -> dict[str, Any]:
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame | Mapping):
        data = pd.DataFrame(np.asarray(data))
    names = pd.Index([str(name) for name in data])
    if names.has_duplicates:
        raise InputError(f"duplicate column {names[names.duplicated()][0]!r}; names must differ")
    if not 0 < len(names) <= MAX_SERIES:
        raise InputError(f"expected 1 to {MAX_SERIES:,} series; got {len(names):,}")
    return {str(name): column for name, column in data.items()}


def _present(column: pd.Series, name: str) -> pd.Series:
    present = np.flatnonzero(column.notna())
    if len(present) and (gaps := present[-1] - present[0] + 1 - len(present)):
        first = column.index[present[np.argmax(np.diff(present) > 1)] + 1]
        message = f"{name} has NaN on {gaps:,} dates, first at {label(first)}; they are skipped"
        warnings.warn(message, JaxriskWarning, stacklevel=6)
    return column.iloc[present]


def _numbers(series: pd.Series, name: str) -> np.ndarray:
    try:
        if series.dtype.kind not in "mMcb":
            return series.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} must hold numbers; it holds {series.dtype}, such as {series.iloc[0]!r}"
    )


def _checked_index(index: pd.Index, name: str) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime", "string"):
        try:
            index = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
        except (TypeError, ValueError):
            raise InputError(
                f"{name} is indexed by text such as {index[0]!r}; convert it with pd.to_datetime"
            ) from None
    if not isinstance(index, pd.DatetimeIndex) and index.dtype.kind not in "iu":
        return pd.RangeIndex(len(index))
    if index.has_duplicates:
        raise InputError(
            f"{name} has more than one return at {label(index[index.duplicated()][0])}"
        )
    if not index.is_monotonic_increasing:
        raise InputError(f"{name} is not in date order, oldest first; use .sort_index()")
    return index
