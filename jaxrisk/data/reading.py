"""From a file to returns."""

import difflib
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxrisk.data.cells.dates import show_date
from jaxrisk.data.cells.vocabulary import Role
from jaxrisk.data.options import ReadOptions
from jaxrisk.data.series import quotes as quoted
from jaxrisk.data.series.quotes import Quotes
from jaxrisk.data.series.screening import doubts, warn_of
from jaxrisk.data.tables.columns import Table
from jaxrisk.data.tables.finding import naming, open_table
from jaxrisk.data.tables.selection import (
    Choice,
    default_series,
    listing,
    named_series,
    names_in,
    which_column,
)
from jaxrisk.errors import InputError, JaxriskWarning, unknown


@dataclass(frozen=True)
class Reading:
    """What one source gave."""

    source: str
    series: list[Quotes]
    remarks: Sequence[str] = ()

    def note(self) -> str:
        """One line: the columns, their dates, prices or returns, and what was skipped."""
        returns = [quotes.returns() for quotes in self.series]
        several = len(returns) > 1
        headings = listing([quotes.heading for quotes in self.series], most=5)
        counts = sorted({len(series) for series in returns})
        count = f"{counts[0]}" if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        dates = "without dates"
        if self.series[0].is_dated:
            first, last = min(r.index[0] for r in returns), max(r.index[-1] for r in returns)
            dates = f"from {show_date(first)} to {show_date(last)}"
        prices = sum(quotes.are_prices for quotes in self.series)
        kind = {0: "returns", len(returns): "prices"}.get(prices, f"prices ({prices}) and returns")
        skipped = sum(quotes.skipped for quotes in self.series)
        parts = [
            f"{len(returns)} columns ({headings})" if several else f"column {headings}",
            f"read as {kind}",
            f"{count} {'percent log ' * (kind == 'prices')}return{'s' * (count != '1')} {dates}",
            f"{skipped} {'value' if several else 'row'}{'s' * (skipped != 1)} skipped"
            + " (missing, repeated or not data)" * (skipped > 0),
        ]
        return "; ".join([f"{self.source}: {', '.join(parts)}", *self.remarks])


def _quotes(table: Table, choice: Choice) -> Quotes:
    column, options = choice.column, table.options
    values = quoted.without_missing_codes(table.series(column))
    if values.empty:
        raise InputError(f"column {column.name!r} holds no numbers")
    if options.returns is None:
        prices = quoted.are_prices(values, column.heading, choice.role)
    else:
        prices = not options.returns
        if options.returns and choice.role >= Role.PRICE and (values > 0).all():
            message = f"{column.name!r} is read as returns, as asked, but it looks like prices"
            warnings.warn(message, JaxriskWarning, 2)
    skipped = column.rows_passed_over + len(column.rows) - len(values)
    return quoted.usable(Quotes(values, prices, column.name, skipped), options).renamed(choice.name)


def read_choices(
    source: str, table: Table, choices: list[Choice], *, skip_bad: bool = False
) -> Reading:
    """Read the chosen series.

    With `skip_bad`, a series that cannot be read is left out with a warning, if others can.
    """
    found, errors = [], []
    for choice in choices:
        try:
            found.append(_quotes(table, choice))
        except InputError as error:
            if not skip_bad:
                raise
            errors.append((choice.name, error))
    if not found:
        raise errors[0][1]
    for name, reason in errors:
        warnings.warn(f"{source}: {name!r} is left out: {reason}", JaxriskWarning, 2)
    return Reading(source, found, [*table.omissions(), *table.remarks])


def choose(table: Table, names: Sequence[str] | None) -> list[Choice]:
    """The series that `names` ask for, each once; all of them without `names`."""
    chosen: dict[int, Choice] = {}
    for name in ["all"] if names is None else names:
        found = [] if names is None or name == "all" else named_series(table, name)
        if not found and name not in ("all", table.stem):
            raise unknown_column(name, names_in(table))
        chosen |= {id(c.column): c for c in found or default_series(table)}
    return list(chosen.values())


def unknown_column(name: str, names: list[str]) -> InputError:
    # A table may have thousands of columns; show those most like the name.
    shown = names if len(names) <= 40 else difflib.get_close_matches(name, names, 20, cutoff=0)
    return unknown("column", name, shown)


def named_after_file(table: Table, choices: list[Choice]) -> list[Choice]:
    if len(choices) == 1 and choices[0].is_generic:
        return [choices[0]._replace(name=table.stem)]
    return choices


def warn_of_doubts(found: list[Quotes]) -> None:
    warn_of([text for quotes in found for text in doubts(quotes.returns(), quotes.are_prices)])


def aligned(found: list[Quotes]) -> tuple[pd.DataFrame, int, str]:
    """Returns on the common dates, the number of dates dropped, and a line that says so."""
    frame, dropped = quoted.on_common_dates(found)
    if any(q.are_prices for q in found):
        for name in (q.name for q in found if not q.are_prices and q.values.std() < 0.1):
            message = f"{name} seems to be in decimals, but the returns of prices are in percent"
            warnings.warn(message, JaxriskWarning, 3)
    note = (
        f"aligned {len(found)} series on their common dates: {len(frame)} returns each, "
        f"{dropped} date{'s' * (dropped != 1)} dropped"
    )
    return frame, dropped, note


def read(
    path: str | os.PathLike[str],
    column: str | Sequence[str] | None = None,
    *,
    returns: bool | None = None,
    align: bool = False,
    start: object = None,
    end: object = None,
    day_first: bool | None = None,
    date_column: str | None = None,
    date_format: str | None = None,
    series_column: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    duplicates: str = "error",
) -> Any:
    """Returns from a CSV, TSV, Excel or Parquet file of prices or returns, oldest first.

    Prices become percent log returns, 100 ln(P[t] / P[t-1]); returns keep their units. A return
    spans missing rows. The layout is worked out from the file, and `attrs["note"]` of the result
    says what was read. What is ambiguous raises `InputError`, which names the argument to pass.

    Args:
        column: A heading or a ticker gives a Series; by default the adjusted close, the close or
            the only series. A list of them, or `"all"`, gives a DataFrame.
        returns: Whether the file holds returns (`True`) or prices (`False`).
        align: Keep only the dates that all columns share, before returns are taken. Otherwise
            each column keeps its own dates, and is NaN on the others.
        start, end: The first and last date of the returns, such as `"2020-03-31"` or `"2020"`.
        day_first: Whether 01/02/2024 is the first of February.
        date_column, series_column: The column of dates, and that of a long table's tickers.
        date_format: A `strptime` format for the dates.
        decimal, separator, encoding: Of the text; the decimal mark is `"."` or `","`.
        sheet: A workbook's sheet, by name or by position from 1.
        duplicates: `"first"` or `"last"` keeps that row of a date that has different values.

    Returns:
        A Series, or a DataFrame for several columns.

    Example:
        >>> prices = pd.Series([100, 110], pd.date_range("2024-01-02", periods=2, name="date"))
        >>> prices.to_frame("close").to_csv("prices.csv")
        >>> jaxrisk.read("prices.csv").round(2).tolist()
        [9.53]
    """
    options = ReadOptions(
        returns=returns,
        start=start,
        end=end,
        day_first=day_first,
        date_column=date_column,
        date_format=date_format,
        series_column=series_column,
        decimal=decimal,
        separator=separator,
        encoding=encoding,
        sheet=sheet,
        duplicates=duplicates,
    )
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {type(path).__name__}")
    is_one = column is None or isinstance(column, str | int)
    names = None if column is None else [str(column)] if is_one else list(map(str, column))
    if names == []:
        raise InputError("column must name at least one column")
    wants_frame = not is_one or column == "all"
    with naming(path):
        table = open_table(path, options)
        choices = choose(table, names)
        if len(choices) > 1 and not wants_frame:
            raise which_column([choice.name for choice in choices])
        reading = read_choices(
            str(path), table, choices if not is_one else named_after_file(table, choices)
        )
        notes = [reading.note()]
        if align:
            frame, dropped, note = aligned(reading.series)
            notes.append(note)
            frame.attrs["dates_dropped"] = dropped
        else:
            frame = quoted.each_on_its_dates(reading.series)
    warn_of_doubts(reading.series)
    result = frame if wants_frame else frame.iloc[:, 0]
    result.attrs["note"] = "; ".join(notes)
    return result
