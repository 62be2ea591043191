"""Match inputs to the dates of the returns, with nothing taken from later rows."""

import contextlib
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.data.joining import joinable
from jaxrisk.data.series.checks import label
from jaxrisk.data.series.foreign import as_pandas, with_text_names
from jaxrisk.errors import InputError, JaxriskWarning, unknown

# These inputs are variances, whichever model reads them.
VARIANCES = ("range", "rv")
_DAY = pd.Timedelta(days=1)
# An input whose rows are this many times further apart than the returns has a lower frequency.
_LOWER_FREQUENCY = 1.5
# A value of such an input is overdue after this many of its usual intervals.
_OVERDUE = 1.6


def as_inputs(inputs: Any) -> pd.DataFrame:
    """A table with a named column for each input."""
    inputs = as_pandas(inputs)
    if isinstance(inputs, pd.Series):
        inputs = inputs.to_frame("x" if inputs.name is None else inputs.name)
    elif isinstance(inputs, Mapping | np.ndarray):
        with contextlib.suppress(TypeError, ValueError):
            table = pd.DataFrame(joinable(inputs))
            numbered = isinstance(inputs, np.ndarray)
            inputs = table.rename(columns=lambda k: f"x{k + 1}") if numbered else table
    if not isinstance(inputs, pd.DataFrame):
        raise InputError(
            f"inputs must be a DataFrame with a column for each input; got {inputs!r:.60}"
        )
    table = with_text_names(inputs)
    if table.columns.has_duplicates:
        raise InputError(f"two inputs are called {table.columns[table.columns.duplicated()][0]!r}")
    return table


def by_series(inputs: Any, names: Collection[str]) -> dict[str, pd.DataFrame]:
    """Each series' table of inputs, from one table for all or a dict of tables by series."""
    if isinstance(inputs, Mapping):
        own = {str(name): as_pandas(table) for name, table in inputs.items()}
        if own.keys() & names or any(isinstance(t, pd.DataFrame) for t in own.values()):
            if not own.keys() & names:
                raise unknown("series in the inputs:", next(iter(own)), list(names)[:20])
            return {name: as_inputs(own[name]) for name in names if name in own}
    return dict.fromkeys(names, as_inputs(inputs))


def matched(
    table: pd.DataFrame, returns: pd.Series, names: Collection[str], variances: Collection[str]
) -> pd.DataFrame:
    """The inputs called `names`, with a row for each return: what was known at its close.

    Those among `variances` must not be negative.
    """
    for name in set(names) - set(table):
        raise unknown(f"input of {returns.name}:", name, table.columns)
    known_from, closes = _comparable(table.index, returns)
    order = np.argsort(known_from, kind="stable")
    columns = {}
    for name in names:
        title = f"input {name!r} of {returns.name}"
        values = _numbers(table[name], title)[order]
        columns[name] = _as_of(pd.Series(values, known_from[order]), closes, returns.index, title)
        _check(columns[name], returns.index, title, name in variances or name in VARIANCES)
    return pd.DataFrame(columns, returns.index)


def _comparable(index: pd.Index, returns: pd.Series) -> tuple[pd.Index, pd.Index]:
    """When each row of the inputs is known, and when each return closes, on one clock."""
    closes = returns.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end").normalize()  # known only once the period is over
    elif index.inferred_type in ("date", "datetime", "string"):
        with contextlib.suppress(TypeError, ValueError):
            index = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
    dated = isinstance(closes, pd.DatetimeIndex)
    if not (isinstance(index, pd.DatetimeIndex) if dated else index.dtype.kind in "iu"):
        how = "by date" if dated else "by position"
        raise InputError(f"the inputs of {returns.name} must be indexed {how}, as its returns are")
    if index.hasnans:
        raise InputError(f"a row of the inputs of {returns.name} has no date")
    if index.has_duplicates:
        first = label(index[index.duplicated()][0])
        raise InputError(f"the inputs of {returns.name} have more than one row at {first}")
    return _on_one_clock(index, closes) if dated else (index, closes)


def _on_one_clock(index: Any, closes: Any) -> tuple[pd.Index, pd.Index]:
    whole_days = (index == index.normalize()).all()
    if not whole_days and index.tz is not None and closes.tz is not None:
        index = index.tz_convert(closes.tz)
    index, closes = (dates.tz_localize(None).as_unit("us") for dates in (index, closes))
    if closes.normalize().has_duplicates:
        # A daily row holds what was known at that day's close, which is after its intraday returns.
        return index + _DAY if whole_days else index, closes
    if whole_days or (closes == closes.normalize()).all():
        return index.normalize(), closes.normalize()
    return index, closes


def _numbers(column: pd.Series, title: str) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        if column.dtype.kind not in "mMc":
            return column.to_numpy(float, na_value=np.nan)
    raise InputError(f"{title} must hold numbers; it holds {column.dtype}")


def _as_of(column: pd.Series, closes: pd.Index, dates: pd.Index, title: str) -> np.ndarray:
    """The latest value at each close, with a warning where a newer one was due."""
    present = column.dropna()
    rows = present.index.searchsorted(closes, side="right") - 1
    if rows[0] < 0:
        start = f"begins at {label(present.index[0])}" if len(present) else "has no values"
        raise InputError(
            f"{title} {start}, so it is unknown at {label(dates[0])}, the first return. Nothing is "
            "filled from later rows: start the returns later"
        )
    age = closes - present.index[rows]
    interval, usual = _spacing(present.index), _spacing(closes)
    slower = interval > _LOWER_FREQUENCY * usual
    missing = age > (_OVERDUE if slower else 0) * interval
    if missing.any():
        first = missing.argmax()
        fault = "is NaN" if closes[first] in column.index else "has no row"
        warnings.warn(
            f"{title} {fault} at {label(dates[first])} ({missing.sum():,} dates in all have no "
            "value of their own); the last earlier value is used",
            JaxriskWarning,
            stacklevel=6,
        )
    return present.to_numpy()[rows]


def _spacing(index: pd.Index) -> Any:
    distinct = index.unique()
    return (
        pd.Series(distinct[1:] - distinct[:-1]).median()
        if len(distinct) > 1
        else index[0] - index[0]
    )


def _check(values: np.ndarray, dates: pd.Index, title: str, is_variance: bool) -> None:
    if np.isinf(values).any():
        raise InputError(f"{title} is infinite at {label(dates[np.isinf(values).argmax()])}")
    if is_variance and (values < 0).any():
        first = (values < 0).argmax()
        raise InputError(
            f"{title} is {values[first]:g} at {label(dates[first])}, but it adds to a variance and "
            "must not be negative. For an input of either sign, use egarchx or the mean"
        )
    if (values == values[0]).all():
        raise InputError(
            f"{title} is constant at {values[0]:g} from {label(dates[0])} on, so it cannot be told "
            "from the intercept; leave it out"
        )


def warn_of_constant_windows(inputs: pd.DataFrame, window: int, series: str) -> None:
    rolling = inputs.rolling(window)
    for name, constant in (rolling.max() == rolling.min()).items():
        if constant.any():
            warnings.warn(
                f"input {name!r} of {series} is constant over {constant.sum():,} windows, of which "
                f"the first ends at {label(constant.idxmax())}; it has no effect in those",
                JaxriskWarning,
                stacklevel=5,
            )
