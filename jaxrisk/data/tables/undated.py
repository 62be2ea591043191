"""The rows of a table that has no dates, and their order in time."""

import numpy as np

from jaxrisk.data.cells.dates import as_number
from jaxrisk.data.cells.grid import Kind, cell_text, is_filled, kind_of
from jaxrisk.data.cells.numerals import is_garbled
from jaxrisk.data.cells.vocabulary import SUMMARY_WORDS, TOTAL_WORDS, YEAR_WORDS, is_date_word, key
from jaxrisk.data.tables.layout import Layout
from jaxrisk.errors import InputError


def undated_rows(layout: Layout, values: list[int], counters: list[int]) -> np.ndarray:
    """Return the numbers of the data's rows, oldest first, without totals and footnotes.

    `counters` are columns that number the rows.
    """
    last = len(layout.grid) - 1
    while last > layout.first_row and _is_footer(layout, last, values, counters):
        last -= 1
    rows = np.arange(layout.first_row, last + 1)
    for column in counters:
        cells = layout.grid.columns[column]
        # A subtotal or a repeated heading has a word in place of its number.
        rows = rows[[kind_of(cell) is not Kind.WORD for cell in cells[rows].tolist()]]
    for column in sorted(counters, key=lambda j: not _counts_time(layout.headings[j]))[:1]:
        numbers = [as_number(cell) for cell in layout.grid.columns[column][rows].tolist()]
        known = [number for number in numbers if number is not None]
        if known and known[0] > known[-1]:
            if _counts_time(layout.headings[column]):
                return rows[::-1]
            raise InputError(
                f"there are no dates, and column {layout.headings[column] or column + 1!r} counts "
                f"down from {known[0]:g} to {known[-1]:g}, so the oldest row may be the first or "
                "the last; head that column Day if it counts time, or else remove it"
            )
    return rows


def _counts_time(heading: str) -> bool:
    return is_date_word(heading) or key(heading) in YEAR_WORDS or key(heading) == "t"


def _is_footer(layout: Layout, row: int, values: list[int], counters: list[int]) -> bool:
    grid = layout.grid
    texts, kinds = grid.texts(row), grid.kinds([row])[0]
    garbled = any(texts[j].lstrip("-+.")[:1].isdigit() or is_garbled(texts[j]) for j in values)
    if not (Kind.NUMBER in kinds[values] or garbled):
        return True
    if any(key(text) in TOTAL_WORDS for text in texts):
        return True
    if any(kinds[j] != Kind.NUMBER for j in counters):
        return True
    for column in np.flatnonzero(kinds == Kind.WORD):
        above = grid.columns[column][layout.first_row : row]
        # A ticker such as LOW comes on many rows, and the label of a statistic on one.
        if key(texts[column]) in SUMMARY_WORDS and texts[column] not in map(cell_text, above):
            return True
        if column == 0 and column not in values and is_filled(above).sum() < len(above) / 2:
            return True
    return False
