"""`jaxrisk.read_inputs`, and the inputs that `--input NAME=FILE` takes from another file."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxrisk.data.derived_inputs import derived
from jaxrisk.data.gathering import gather
from jaxrisk.data.input_columns import joined
from jaxrisk.data.joining import side_by_side
from jaxrisk.data.options import ReadOptions
from jaxrisk.data.series.quotes import Quotes
from jaxrisk.data.series.ranges import MEASURES
from jaxrisk.errors import InputError, check_choice, unknown


def read_inputs(
    source: str | os.PathLike[str] | pd.DataFrame | pd.Series,
    names: str | Sequence[str] = "range",
    column: str | Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """Inputs from a source of prices, as `--input` gives them, for `inputs=`.

    Args:
        source: A file or a bundled series; or one instrument's prices, indexed by date: a
            DataFrame with headings such as Open, High, Low, Close and Adj Close, or a Series.
        names: Columns of the source, or variances to compute from its prices: "range"
            (Parkinson's), "gap" (overnight), "true_range", "garman_klass", "rogers_satchell",
            "yang_zhang", or from intraday prices "rv". They are in the squared unit of the returns.
        column: A ticker, a list of them or "all", as for `jaxrisk.read`.
        **options: Those of `jaxrisk.read` that describe the file, such as `day_first`.

    Returns:
        A DataFrame with a column for each name; for several series, a dict of them.

    Raises:
        InputError: If a price that is needed is absent, or the ranges would look ahead. Among
            several series, such a one is left out with a warning.

    Example:
        >>> jaxrisk.read_inputs("sp500", ["range", "gap"]).loc["2018-12-31"].round(2).tolist()
        [0.4, 0.28]
    """
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError("names must hold at least one input, such as 'range'")
    known = [field.name for field in dataclasses.fields(ReadOptions)]
    for name in options.keys() - set(known):
        raise unknown("argument", name, known)
    if isinstance(source, pd.DataFrame | pd.Series):
        if column is not None or options:
            raise InputError("column and the options describe a file, and the source is a table")
        return _of_frame(source, names)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be a file or a table of prices; got {type(source).__name__}")
    wanted = [column] if isinstance(column, str) else column
    settings = ReadOptions(**options)
    (reading,) = gather([str(source)], wanted, settings, many=True, skip_bad=True, inputs=names)
    found = {quotes.name: by_return(quotes) for quotes in reading.series}
    several = len(found) > 1 or column == "all" or not isinstance(column, str | None)
    return found if several else next(iter(found.values()))


def by_return(quotes: Quotes) -> pd.DataFrame | None:
    """A series' inputs. Without dates, each belongs to the return of its own row."""
    if quotes.inputs is None or quotes.is_dated:
        return quotes.inputs
    return quotes.inputs.reindex(quotes.returns().index).reset_index(drop=True)


def _of_frame(prices: pd.DataFrame | pd.Series, names: list[str]) -> pd.DataFrame:
    table = prices.to_frame("close") if isinstance(prices, pd.Series) else prices
    if table.index.has_duplicates or table.columns.has_duplicates:
        raise InputError("the prices repeat a date or a heading; pass one instrument at a time")
    table = table.sort_index()

    def numbers(heading: Any) -> pd.Series:
        try:
            return table[heading].astype(float)
        except (TypeError, ValueError):
            raise InputError(f"the column {heading!r} must hold numbers") from None

    parts: list[Any] = [numbers(name) for name in names if name in table]
    if rest := [check_choice("input", name, MEASURES) for name in names if name not in table]:
        columns: Any = {str(heading): lambda h=heading: numbers(h) for heading in table}
        parts.append(derived(columns, rest, "the table"))
    return side_by_side(parts)[names]


def with_measures(
    found: Sequence[Quotes], specs: Sequence[str], options: ReadOptions
) -> list[Quotes]:
    """Each series with the inputs NAME=FILE. A file of several series gives each its own."""
    result = list(found)
    options = ReadOptions(day_first=options.day_first, duplicates=options.duplicates)
    for name, _, path in (spec.partition("=") for spec in specs):
        (reading,) = gather([path], None, options, many=True, skip_bad=True, inputs=[name])
        own: dict[str, Any] = {quotes.name: quotes.inputs for quotes in reading.series}
        if len(own) == 1 and not own.keys() & {quotes.name for quotes in found}:
            own = dict.fromkeys((quotes.name for quotes in found), reading.series[0].inputs)
        result = [joined(q, dict(own[q.name].items())) if q.name in own else q for q in result]
    return result
