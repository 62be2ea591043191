"""Tables from Python that hold their dates in a column, or several series one under another."""

import functools
from typing import Any

import pandas as pd

from jaxrisk.data.cells.vocabulary import TICKER_WORDS, VAGUE_TICKER_WORDS, is_date_word, key
from jaxrisk.data.indexes import refuse_mistyped_dates, to_dates
from jaxrisk.errors import InputError

# Libraries for forecasting call a long table's column of names so.
_NAME_WORDS = (TICKER_WORDS - VAGUE_TICKER_WORDS) | {"uniqueid", "itemid", "seriesid", "id"}


def unstacked(data: Any) -> Any:
    """A long table as a dict with a table for each series, in date order.

    Any other table is indexed by its column of dates, if it has one. Other data passes.
    """
    if not isinstance(data, pd.Series | pd.DataFrame):
        return data
    if data.index.nlevels == 1 and (isinstance(data, pd.Series) or _is_wide(data)):
        return data
    table = data.to_frame() if isinstance(data, pd.Series) else data
    levels = [pd.Series(table.index.get_level_values(k)) for k in range(table.index.nlevels)]
    columns = [column.reset_index(drop=True) for _, column in table.items()]
    dates = _dates_among(levels, columns)
    names = [each for each in levels[: len(levels) * (len(levels) > 1)] if each is not dates]
    if dates is None:
        dates = next((each for each in reversed(names) if each.dtype.kind in "iu"), None)
        names = [each for each in names if each is not dates]
        if all(each.dtype.kind in "iuf" and not _is_name_word(each) for each in names):
            names, dates = [], None  # such as years and months, which only order the rows
    others = columns if len(levels) > 1 else [*levels, *columns]
    names += [each for each in others if each is not dates and _holds_names(each, dates)]
    kept = [not any(each is used for used in (dates, *names)) for each in columns]
    values = table.loc[:, kept] if dates is None else table.loc[:, kept].set_axis(_index(dates))
    if not names:
        return values.iloc[:, 0].rename(data.name) if isinstance(data, pd.Series) else values
    return _by_name(values.reset_index(drop=True) if dates is None else values, names, dates)


def _is_wide(table: pd.DataFrame) -> bool:
    if any(dtype.kind not in "iuf" for dtype in set(table.dtypes)):
        return False
    whole = table.columns[[dtype.kind in "iu" for dtype in table.dtypes]]
    return not any(is_date_word(str(name)) or key(str(name)) in _NAME_WORDS for name in whole)


def _index(dates: pd.Series) -> pd.Index:
    index = pd.Index(dates)
    return index if (found := to_dates(index)) is None else found


def _is_name_word(column: pd.Series) -> bool:
    return key(str(column.name)) in _NAME_WORDS


def _dates_among(levels: list[pd.Series], columns: list[pd.Series]) -> pd.Series | None:
    """The level of the index, or else the column, that dates the rows."""

    def holds_dates(column: pd.Series) -> bool:
        sample = pd.Index(column.dropna()[:20])
        # Tickers such as "1301" would pass for years.
        if sample.inferred_type == "string" and sample.str.fullmatch(r"\d{1,7}").all():
            return is_date_word(str(column.name))
        return len(sample) > 0 and to_dates(sample) is not None

    for level in filter(holds_dates, levels):
        return level
    headed = [each for each in (*levels, *columns) if is_date_word(str(each.name))]
    dated = [each for each in columns if each.dtype.kind not in "iuf" and holds_dates(each)]
    found = [each for each in dated if is_date_word(str(each.name))] or dated
    if len(found) > 1:
        raise InputError(
            f"both {found[0].name!r} and {found[1].name!r} hold dates; make one the index, and "
            "drop the other"
        )
    for column in headed if not found else ():
        if column.dtype.kind in "iu":
            return column
        if column.dtype.kind != "f":
            refuse_mistyped_dates(pd.Index(column), f"the column {column.name!r}")
            raise InputError(
                f"the column {column.name!r} holds text such as {column.iloc[0]!r}; convert it "
                "with pd.to_datetime"
            )
    return found[0] if found else None


def _holds_names(column: pd.Series, dates: pd.Series | None) -> bool:
    """Text that is no number, or codes under a ticker's heading, which many rows repeat."""
    if column.dtype.kind in "fcbmM" or column.nunique() > len(column) / 2:
        return False
    if _is_name_word(column):
        return True
    is_text = pd.to_numeric(column[:100].astype(object), errors="coerce").isna().all()
    return bool(is_text) and dates is not None and dates.duplicated().any()


def _by_name(
    values: pd.DataFrame, names: list[pd.Series], dates: pd.Series | None
) -> dict[str, pd.DataFrame]:
    # A column such as the sector repeats what the ticker says, and is left out of the name.
    names = sorted(names, key=lambda each: (not _is_name_word(each), -each.nunique()))
    keys = pd.DataFrame({0: names[0]})
    for more in names[1:] if dates is not None else ():
        if keys.assign(date=dates).duplicated().any():
            keys[keys.shape[1]] = more
    if (blank := keys.isna().any(axis=1)).any():
        raise InputError(f"row {blank.argmax() + 1} of the long table names no series")
    labels = functools.reduce(lambda a, b: a + " " + b, (keys[k].astype(str) for k in keys))
    parts = values.groupby(labels.to_numpy(), sort=False)
    return {
        str(name): part.reset_index(drop=True) if dates is None else part.sort_index(kind="stable")
        for name, part in parts
    }
