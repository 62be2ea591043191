"""Which columns of a table hold its dates, and the date of each row."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxrisk.data.cells import vocabulary
from jaxrisk.data.cells.dates import (
    as_number,
    from_numbers,
    is_ordered,
    of_usual_length,
    parse_dates,
    time_of_day,
)
from jaxrisk.data.cells.grid import Kind, cell_text, is_filled, spread
from jaxrisk.data.cells.vocabulary import fold, is_date_word, key, role_of
from jaxrisk.data.options import ReadOptions, flag
from jaxrisk.data.tables.layout import Layout
from jaxrisk.errors import InputError, JaxriskWarning, unknown

_OF_TIME = re.compile(r"\b(time|timestamp|date|datetime|epoch|unix|ts|t)\b")


def column_named(layout: Layout, name: str, kind: str) -> int:
    """The column with this heading, or at this position from 1."""
    for j, heading in enumerate(layout.headings):
        if heading and fold(heading) == fold(str(name)):
            return j
    if str(name).isdecimal() and 1 <= float(name) <= len(layout.headings):
        return int(name) - 1
    raise unknown(kind, name, filter(None, layout.headings))


def _numbers(layout: Layout, column: int) -> np.ndarray:
    cells = layout.grid.columns[column][layout.first_row :]
    found = map(as_number, cells[spread(len(cells), 500)].tolist())
    return np.array([number for number in found if number is not None])


def is_counter(layout: Layout, column: int) -> bool:
    """Whether the column only numbers the rows, or places them in time without dates."""
    heading = layout.headings[column]
    is_named = key(heading) in vocabulary.COUNTER_WORDS and (bool(heading) or column == 0)
    is_time = is_date_word(heading) or key(heading) in vocabulary.YEAR_WORDS
    if len(layout.columns_of(Kind.NUMBER)) < 2 and Kind.DATE in layout.kinds[:column]:
        return False
    if len(layout.kinds) < 2 or not (is_named or is_time or column == 0) or role_of(heading):
        return False
    numbers = _numbers(layout, column)
    if len(numbers) < 2 or not is_ordered(numbers):
        return False
    if is_time:
        return bool(numbers.max() < 100_000)
    whole = not (numbers % 1).any() and len(set(numbers)) == len(numbers)
    rows = len(layout.grid) - layout.first_row
    return whole and (is_named or rows >= 20) and np.ptp(numbers) < 2 * rows


def _holds_numeric_dates(layout: Layout, column: int) -> bool:
    heading = layout.headings[column]
    if role_of(heading) or len(layout.kinds) < 2:
        return False
    if column > 2 and len(layout.kinds) > 30 and not is_date_word(heading):
        return False
    numbers = _numbers(layout, column)
    numbers = numbers[of_usual_length(numbers)] if len(numbers) else numbers
    if len(numbers) == 0 or (dates := from_numbers(numbers)) is None:
        return False
    if is_date_word(heading):
        return bool(numbers.min() > 3000)
    # With no heading such as Date, they must be YYYYMMDD or YYYYMM, or a sorted first column.
    spelt = 1.6e7 < numbers.min() < 2.2e7 or 1.6e5 < numbers.min() < 2.2e5
    if len(numbers) < 5 or (numbers % 1).any():
        return False
    if spelt or (column == 0 and is_ordered(dates) and len(set(numbers)) > len(numbers) / 50):
        return True
    return numbers.min() > 3e8 and len(set(numbers)) >= 5 and _are_moments(heading, dates)


def _are_moments(heading: str, dates: np.ndarray) -> bool:
    """Whether large numbers are times, and not amounts such as a market's capitalisation."""
    if _OF_TIME.search(fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", heading))):
        return True
    return bool((dates == dates.astype("M8[m]" if is_ordered(dates) else "M8[h]")).all())


def date_columns(layout: Layout, options: ReadOptions) -> list[int]:
    """The column of dates; several where tables stand side by side, each with its own."""
    if options.date_column is not None:
        return [column_named(layout, options.date_column, "date column")]
    headings = layout.headings
    named = [j for j, kind in enumerate(layout.kinds) if kind and is_date_word(headings[j])]
    found = layout.columns_of(Kind.DATE)
    if not found and options.date_format:
        return named[:1] or [0]
    found = found or [j for j in layout.columns_of(Kind.NUMBER) if _holds_numeric_dates(layout, j)]
    if not found:
        return [j for j in named if not is_counter(layout, j)][:1]

    def merit(j: int) -> tuple[bool, bool, int]:
        cells = layout.grid.columns[j][layout.first_row :]
        return key(headings[j]) == "date", j in named, len(set(cells[:2000].tolist()))

    def is_twin(j: int) -> bool:
        words = fold(re.sub(r"\d", " ", headings[j])).split()
        return key(headings[j]) == key(headings[best]) or (
            merit(j)[2] > 1 and any(map(is_date_word, words)) and not named
        )

    best = max(found, key=merit)
    starts = [j for j in found if Kind.NUMBER in layout.kinds[j + 1 : j + 2]]
    twins = [j for j in starts if is_twin(j) or re.fullmatch(r"date\d+", key(headings[j]))]
    return twins if len(twins) > 1 and best in twins else [best]


def split_date_columns(layout: Layout) -> list[int]:
    """The columns of year, month and perhaps day, where the date is spread over them."""
    found = []
    for words in (vocabulary.YEAR_WORDS, vocabulary.MONTH_WORDS, vocabulary.DAY_WORDS):
        matches = [j for j, heading in enumerate(layout.headings) if key(heading) in words]
        if not matches:
            break
        found.append(matches[0])
    return found if len(found) > 1 else []


def joined_dates(layout: Layout, columns: list[int]) -> np.ndarray:
    parts = [map(cell_text, layout.grid.columns[j][layout.first_row :].tolist()) for j in columns]
    days = ["1"] * (len(columns) == 2)
    return np.array(["-".join([*row, *days]) for row in zip(*parts, strict=True)], dtype=object)


def _compact_times(cells: np.ndarray) -> np.ndarray | None:
    """Seconds since midnight, if all the numbers are times such as 0930 or 093000."""
    numbers = np.array([as_number(cell) or 0 for cell in cells.tolist()])
    numbers *= 100 if numbers.max() < 2400 else 1
    hours, minutes, seconds = numbers // 10_000, numbers // 100 % 100, numbers % 100
    are_times = 0 < hours.max() < 24 and max(minutes.max(), seconds.max()) < 60 and hours.min() >= 0
    return 3600 * hours + 60 * minutes + seconds if are_times else None


def time_column(layout: Layout) -> int | None:
    """The column of the times of day, where they have one of their own."""
    for j in layout.columns_of(Kind.WORD):
        cells = layout.grid.columns[j][layout.first_row :]
        if any(time_of_day(cell) is not None for cell in cells[:3]):
            return j
    words = [key(heading) for heading in layout.headings]
    for j in layout.columns_of(Kind.NUMBER):
        cells = layout.grid.columns[j][layout.first_row :]
        is_headed = j > 0 and words[j] == "time" and is_date_word(words[j - 1])
        is_bare = j == 1 and not any(words) and len(words) > 2
        if is_bare:  # without a heading they must be padded, and begin again each day
            texts = [cell_text(cell) for cell in cells[:2000].tolist()]
            days = layout.grid.columns[0][layout.first_row :][:2000].tolist()
            is_bare = all(len(t) == 6 and t.isdecimal() for t in texts)
            is_bare = is_bare and len(set(days)) < len(days) / 2 and len({t[:2] for t in texts}) > 2
        if (is_headed or is_bare) and _compact_times(cells) is not None:
            return j
    return None


def with_times(layout: Layout, dates: np.ndarray) -> np.ndarray:
    if (column := time_column(layout)) is None:
        return dates
    cells = layout.grid.columns[column][layout.first_row :]
    seconds = _compact_times(cells) if layout.kinds[column] is Kind.NUMBER else None
    if seconds is None:
        seconds = np.array([time_of_day(cell) or 0 for cell in cells.tolist()])
    return dates + np.round(seconds * 1e6).astype("m8[us]")


def row_dates(
    layout: Layout,
    cells: np.ndarray,
    values: list[int],
    options: ReadOptions,
    place: Callable[[int], str],
) -> np.ndarray:
    """The date of each row of the body, or NaT for a row that is no observation of `values`."""
    has_values = np.zeros(len(cells), bool)
    for j in values:
        has_values |= is_filled(layout.grid.columns[j][layout.first_row :])
    rows = np.flatnonzero(has_values)
    dates = np.full(len(cells), "NaT", dtype="M8[us]")
    dates[rows] = parse_dates(cells[rows], options, lambda at: place(rows[at]))
    dated = np.flatnonzero(~np.isnat(dates))
    strays = []
    for row in rows[np.isnat(dates[rows])]:
        if Kind.NUMBER not in layout.grid.kinds([layout.first_row + row])[0, values]:
            continue
        text = cell_text(cells[row])
        is_garbled = len(re.findall(r"\d", text)) > len(text) / 3
        if not len(dated) or is_garbled or (re.search(r"\d", text) and row < dated[-1]):
            raise InputError(
                f"{text!r} ({place(row)}) is not a date; correct it, or describe the dates with "
                f"{flag('date_format')} or {flag('date_column')}"
            )
        is_footnote = key(text) in vocabulary.SUMMARY_WORDS or re.search(r"[ :]", text)
        is_last = row == dated[-1] + 1 and not is_footnote
        if not text or row < dated[-1] or is_last or key(text) in vocabulary.TOTAL_WORDS:
            strays.append(f"{place(row)}: {text!r}")
    if strays:
        count = "1 row has" if len(strays) == 1 else f"{len(strays)} rows have"
        warnings.warn(f"skipped: {count} numbers but no date ({strays[0]})", JaxriskWarning, 2)
    return with_times(layout, dates)


def without_idle_times(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Drop the time of day from daily data, so that sources match. Intraday data keeps it."""
    days = dates.normalize()
    return days if dates.nunique() < 1.5 * days.nunique() else dates
