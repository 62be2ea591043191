"""The way in for returns: check them, in any container, and give them one shape."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.data.cells.vocabulary import Role, key, role_of
from jaxrisk.data.indexes import dates_or_positions
from jaxrisk.data.indexes import label as label
from jaxrisk.data.joining import on_one_index, side_by_side
from jaxrisk.data.series.foreign import as_pandas
from jaxrisk.data.series.screening import doubts_of_returns, warn_of
from jaxrisk.data.series.stacked import unstacked
from jaxrisk.errors import BadCell, InputError, JaxriskWarning, listing

MAX_OBSERVATIONS = 5_000_000
MAX_SERIES = 200_000


def as_returns(data: Any) -> pd.Series | pd.DataFrame | dict[str, Any]:
    """Any container of returns as one series, a wide table or a dict of series, still unchecked."""
    data = unstacked(given := as_pandas(data))
    if isinstance(data, Mapping) and not isinstance(given, Mapping):
        column = _column_of_returns(next(iter(data.values())))
        return {name: _present(part[column], name).rename(name) for name, part in data.items()}
    if isinstance(data, pd.Series | pd.DataFrame | Mapping):
        return data  # type: ignore[return-value]
    if isinstance(data, str) or np.ndim(data) not in (1, 2):
        hint = "; read a file with jaxrisk.read, a bundled series with jaxrisk.load"
        raise InputError(
            f"returns must be a Series, a DataFrame or an array; got {data!r:.60}"
            + hint * isinstance(data, str)
        )
    return (pd.Series if np.ndim(data) == 1 else pd.DataFrame)(np.asarray(data))


def _column_of_returns(part: pd.DataFrame) -> Any:
    named = [c for c in part if role_of(str(c)) == Role.RETURN or key(str(c)) in ("y", "target")]
    if len(found := named or list(part.columns)) != 1:
        raise InputError(
            f"the long table has {listing(map(str, part.columns)) or 'no column'} beside its names "
            "and dates; keep only the column of returns"
        )
    if others := [str(column) for column in part if column != found[0]]:
        message = f"the long table's returns are its column {found[0]!r}, and not {listing(others)}"
        warnings.warn(message, JaxriskWarning, stacklevel=6)
    return found[0]


def as_columns(data: Any) -> dict[str, Any]:
    """Each series by its name, usable or not."""
    data = as_returns(data)
    if isinstance(data, pd.Series):
        return {"returns" if data.name is None else str(data.name): data}
    names = pd.Index([str(name) for name in data])
    if names.has_duplicates:
        raise InputError(f"duplicate column {names[names.duplicated()][0]!r}; names must differ")
    if not 0 < len(names) <= MAX_SERIES:
        raise InputError(f"expected 1 to {MAX_SERIES:,} series; got {len(names):,}")
    return {str(name): column for name, column in data.items()}


def as_series(data: Any) -> pd.Series:
    """One series of finite returns in date order. An array is indexed by position.

    NaN before the first return, as `diff` leaves, is dropped. Doubtful values get a warning.
    """
    name, column = _only(as_columns(data))
    series = _finite(_indexed(column, name))
    _screen([series])
    return series


def _only(columns: dict[str, Any]) -> tuple[str, Any]:
    if len(columns) != 1:
        raise InputError(
            f"expected one series; got {len(columns)}: {listing(columns)}. Pick one, or use a "
            "portfolio model; jaxrisk.forecast and jaxrisk.backtest take many"
        )
    return next(iter(columns.items()))


def as_many(data: Any) -> tuple[dict[str, pd.Series], dict[str, InputError]]:
    """Each usable series by name, and what is wrong with each of the others.

    In a table, NaN marks a date on which a series has no return.
    """
    data = as_returns(data)
    if isinstance(data, pd.Series):
        series = as_series(data)
        return {str(series.name): series}, {}
    if padded := isinstance(data, pd.DataFrame):
        data = data.set_axis(_checked_index(data.index, "the table"))
    usable, problems = {}, {}
    for name, column in as_columns(data).items():
        try:
            series = _present(column.rename(name), name) if padded else _indexed(column, name)
            usable[name] = _finite(series)
        except InputError as problem:
            problems[name] = problem
    _screen(usable.values())
    return usable, problems


def as_table(data: Any, gaps: bool = False) -> pd.DataFrame:
    """Several series on the same dates, as a portfolio model needs them.

    With `gaps`, what is not a finite number is missing, and a date without any return is dropped.
    """
    data = as_returns(data)
    if isinstance(data, pd.DataFrame):
        table = data.set_axis(list(as_columns(data)), axis=1)
        table = table.set_axis(_checked_index(table.index, "the table"))
    else:
        table = _joined({name: _indexed(each, name) for name, each in as_columns(data).items()})
    if gaps:
        return _with_gaps(table)
    columns = {name: _finite(column) for name, column in table.items()}
    first = next(iter(columns.values()))
    for column in (c for c in columns.values() if len(c) != len(first)):
        raise InputError(
            f"{first.name} and {column.name} have different dates, or one begins with more NaN; "
            "keep the dates that they share, or read them together with align=True"
        )
    _screen(columns.values())
    return pd.DataFrame(columns)


def _joined(series: dict[str, pd.Series]) -> pd.DataFrame:
    by_position = {len(each): name for name, each in series.items() if is_positional(each.index)}
    if len(by_position) > 1:
        (few, short), *_, (many, long) = sorted(by_position.items())
        raise InputError(
            f"{short} has {few:,} returns and {long} has {many:,}, and without dates they cannot "
            "be matched; give them dates, or one length"
        )
    return side_by_side(on_one_index(series))


def is_positional(index: pd.Index) -> bool:
    """Whether the index only counts the rows, as that of an array does."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _with_gaps(table: pd.DataFrame) -> pd.DataFrame:
    columns, notes, index = {}, [], table.index
    for name, column in table.items():
        values = np.full(len(column), np.nan)
        if column.dtype.kind not in "mMcb":
            values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
            values = np.where(np.isfinite(values), values, np.nan)
        if (bad := np.isnan(values) & column.notna().to_numpy()).any():
            notes.append(
                f"{name} holds {column.iloc[bad.argmax()]!s:.20} at {label(index[bad.argmax()])}; "
                f"what is not a finite number counts as missing ({bad.sum():,} in all)"
            )
        columns[name] = values
        notes += doubts_of_returns(pd.Series(values, index, name=name).dropna())
    warn_of(notes)
    return pd.DataFrame(columns, index).dropna(how="all")


def warn_of_gaps(table: pd.DataFrame) -> None:
    """Name the first return that is missing between two others of its series."""
    seen = table.notna()
    inside = (~seen & seen.cummax() & seen[::-1].cummax()[::-1]).to_numpy()
    for date, asset in np.argwhere(inside)[:1]:
        message = (
            f"{table.columns[asset]} has no return at {label(table.index[date])}; the table's "
            f"{inside.sum():,} missing returns are taken as gaps"
        )
        warnings.warn(message, JaxriskWarning, stacklevel=4)


def _screen(series: Iterable[pd.Series]) -> None:
    warn_of([doubt for returns in series for doubt in doubts_of_returns(returns)])


def _indexed(column: Any, name: str) -> pd.Series:
    series = as_returns(column)
    if not isinstance(series, pd.Series):
        series = _only(as_columns(series))[1]
    return pd.Series(series.array, _checked_index(series.index, name), name=name, copy=False)


def _finite(series: pd.Series) -> pd.Series:
    name = series.name
    if len(series) > MAX_OBSERVATIONS:
        raise InputError(f"{name} has {len(series):,} returns; the limit is {MAX_OBSERVATIONS:,}")
    values, index = as_numbers(series, str(name)), series.index
    if not np.isfinite(values).all():
        first = int(np.isnan(values).argmin())
        values, index = values[first:], index[first:]
        for kind, bad in (("NaN", np.isnan(values)), ("an infinite value", np.isinf(values))):
            if bad.any():
                raise BadCell(
                    f"{name} has {kind} at {label(index[bad.argmax()])} ({bad.sum()} in all); "
                    "returns must be finite, so drop or mend those rows",
                    pd.Series(values, index, name=name).iloc[: np.isfinite(values).argmin()],
                )
    return pd.Series(values, index, name=name)


def check_varies(series: pd.Series) -> None:
    if len(series) and ((values := series.to_numpy()) == values[0]).all():
        raise InputError(
            f"{series.name} is constant (every return is {series.iloc[0]:g}), so it has no "
            "variance to model"
        )


def _present(column: pd.Series, name: str) -> pd.Series:
    present = np.flatnonzero(pd.notna(column.to_numpy()))
    if len(present) == len(column):
        return column
    if len(present) and (gaps := present[-1] - present[0] + 1 - len(present)):
        first = column.index[present[np.argmax(np.diff(present) > 1)] + 1]
        message = f"{name} has NaN on {gaps:,} dates, first at {label(first)}; they are skipped"
        warnings.warn(message, JaxriskWarning, stacklevel=6)
    return column.iloc[present]


def as_numbers(column: pd.Series, title: str, refused: str = "mMcb") -> np.ndarray:
    """The column as floats. An error names the first cell that is no number.

    `refused` holds NumPy's letters for the kinds of column that are not converted.
    """
    bad = np.ones(len(column), bool)
    if column.dtype.kind not in refused:
        try:
            return column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            bad = (pd.to_numeric(column.astype(str), errors="coerce").isna() & column.notna()).array
    row = int(np.argmax(bad))
    raise InputError(
        f"{title} must hold numbers; it holds {column.iloc[row]!r:.40} at "
        f"{label(column.index[row])}"
    )


def _checked_index(index: pd.Index, name: str) -> pd.Index:
    found = dates_or_positions(index, name)
    if found is None and index.inferred_type == "string":
        raise InputError(
            f"{name} is indexed by text such as {index[0]!r}; convert it with pd.to_datetime"
        )
    if not (index if found is None else found).is_monotonic_increasing:
        raise InputError(f"{name} is not in date order, oldest first; use .sort_index()")
    return pd.RangeIndex(len(index)) if found is None else found
