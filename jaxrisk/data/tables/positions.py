"""The positions in a table of holdings: each one's asset, its date and the cell of its size."""

import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxrisk.data.cells import vocabulary
from jaxrisk.data.cells.dates import parse_dates
from jaxrisk.data.cells.grid import Kind, cell_text, kind_of
from jaxrisk.data.cells.numerals import is_garbled
from jaxrisk.data.cells.vocabulary import Role, fold, is_date_word, is_weight_word, key, role_of
from jaxrisk.data.options import ReadOptions
from jaxrisk.data.tables import calendars
from jaxrisk.data.tables.holdings import Holdings, names_assets
from jaxrisk.data.tables.selection import listing
from jaxrisk.errors import InputError, JaxriskWarning

_OF_THE_SECURITY = re.compile("matur|expir|purchase|acqui|issue|coupon|accrual|settle")


@dataclass(frozen=True)
class Positions:
    """The positions of a table, as arrays in the file's order. The cells are not yet parsed."""

    holdings: Holdings
    names: np.ndarray
    dates: np.ndarray | None
    cells: np.ndarray
    rows: np.ndarray  # of the holdings, whose other columns describe the position
    heading: str | None  # of the cells, if they are one column

    def __getitem__(self, chosen: np.ndarray) -> "Positions":
        dates = None if self.dates is None else self.dates[chosen]
        names, cells, rows = self.names[chosen], self.cells[chosen], self.rows[chosen]
        return replace(self, names=names, dates=dates, cells=cells, rows=rows)

    def with_cells_of(self, column: int) -> "Positions":
        """The same positions, with the cells of another column."""
        return replace(self, cells=self.holdings.layout.grid.columns[column][self.rows])

    def place(self, at: int) -> str:
        return f"{self.holdings.place(self.rows[at])}, {self.names[at]!r}"


def _date_columns(holdings: Holdings, assets: Collection[str], options: ReadOptions) -> list[int]:
    """The column of dates, or those of year, month and day. A bond's maturity is neither."""
    layout = holdings.layout
    if Kind.DATE not in layout.kinds and (split := calendars.split_date_columns(layout)):
        return split
    kinds = [
        Kind.EMPTY if h in assets or _OF_THE_SECURITY.search(key(h)) or is_weight_word(h) else kind
        for h, kind in zip(layout.headings, layout.kinds, strict=True)
    ]
    found = calendars.date_columns(replace(layout, kinds=kinds), options)[:1]
    # Market values and codes can look like dates that are stored as numbers.
    return [j for j in found if j == 0 or kinds[j] is Kind.DATE or is_date_word(layout.headings[j])]


def _dates(cells: np.ndarray, options: ReadOptions, place: Callable[[int], str]) -> np.ndarray:
    dates = parse_dates(cells, options, place)
    for at in np.flatnonzero(np.isnat(dates))[:1].tolist():
        raise InputError(f"{cell_text(cells[at])!r} ({place(at)}) is not a date; correct it")
    return dates


def _name_column(holdings: Holdings, columns: list[int], assets: Collection[str]) -> int | None:
    """The column that names most of `assets`; or else that of tickers, or the first of text."""
    headings, kinds = holdings.layout.headings, holdings.layout.kinds

    def merit(j: int) -> tuple[int, bool, bool, bool]:
        is_text, word = kinds[j] is Kind.WORD, key(headings[j])
        may_name = is_text or names_assets(word) or (j == 0 and not word and len(columns) < 3)
        held = len({text for text in holdings.texts(j) if text in assets}) if may_name else 0
        return held, word in ("ticker", "symbol"), names_assets(word), is_text

    merits = {j: merit(j) for j in columns if headings[j] not in assets}
    return max((j for j in merits if any(merits[j])), key=merits.__getitem__, default=None)


def _weight_column(holdings: Holdings, columns: list[int]) -> int:
    headings, kinds = holdings.layout.headings, holdings.layout.kinds
    found = (
        [j for j in columns if key(headings[j]) in vocabulary.WEIGHT_WORDS]
        or [j for j in columns if is_weight_word(headings[j])]
        or [j for j in columns if kinds[j] is Kind.NUMBER]
        or columns
    )
    if not found:
        raise InputError("there is no column of weights")
    if len(found) > 1:
        names = listing([headings[j] or f"column {j + 1}" for j in found])
        raise InputError(f"which column holds the weights? Of {names}, head only that one Weight")
    heading = headings[found[0]]
    if role_of(heading) >= Role.PRICE or key(heading) in vocabulary.QUANTITY_WORDS:
        message = f"the column {heading!r} is taken as the weights; no prices are applied to it"
        warnings.warn(message, JaxriskWarning, 2)
    return found[0]


def _only_labels_rows(holdings: Holdings, column: int, assets: Collection[str]) -> bool:
    """Whether the column is a counter, or the name of a portfolio's only row."""
    heading = holdings.layout.headings[column]
    if column > 0 or heading in assets or len(holdings.layout.headings) < 2:
        return False
    texts = holdings.texts(column).tolist()
    if len(texts) == 1 and (is_weight_word(texts[0]) or fold(heading) in ("portfolio", "fund")):
        return True
    counts = any(texts == [str(n + first) for n in range(len(texts))] for first in (0, 1))
    if fold(heading) not in vocabulary.COUNTER_WORDS or (heading.isupper() and len(texts) == 1):
        return False
    has_names = Kind.WORD in holdings.layout.kinds[1:] or Kind.DATE in holdings.layout.kinds
    if len(texts) == 1:
        return texts[0] not in assets and len(holdings.layout.kinds) > 2 and not heading
    return counts and has_names


def _is_wide(holdings: Holdings, columns: list[int], named: int, assets: Collection[str]) -> bool:
    """Whether the headings are the assets, although the column `named` holds text."""
    headings = [holdings.layout.headings[j] for j in columns]
    if any(text in assets for text in holdings.texts(named)):
        return False
    if any(heading in assets for heading in headings):
        return True
    familiar = any(not h or is_weight_word(h) or names_assets(h) for h in headings)
    return len(holdings.lines) == 1 and not familiar


def _holds_remarks(holdings: Holdings, column: int, assets: Collection[str]) -> bool:
    layout = holdings.layout
    if layout.kinds[column] is not Kind.WORD or layout.headings[column] in assets:
        return False
    return not any(text in assets or is_garbled(text) for text in holdings.texts(column))


def _stacked(holdings: Holdings, columns: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells of these columns, row by row, with each one's row and its place in `columns`."""
    parts = [holdings.layout.grid.columns[j] for j in columns]
    if len({cells.dtype for cells in parts}) > 1:
        parts = [cells.astype(object) for cells in parts]
    cells = np.stack(parts, axis=1).ravel()
    return cells, *np.divmod(np.arange(len(cells)), len(columns))


def find_positions(
    holdings: Holdings,
    assets: Collection[str],
    options: ReadOptions,
    size_column: Callable[[Holdings, list[int]], int] = _weight_column,
) -> Positions:
    """The positions, whether the assets run down a column or along the headings."""
    layout = holdings.layout
    headings = np.array(layout.headings, object)
    dated_by, dates = _date_columns(holdings, assets, options), None
    clock = calendars.time_column(layout) if dated_by else None
    if dated_by:
        cells = layout.grid.columns[dated_by[0]]
        cells = calendars.joined_dates(layout, dated_by) if len(dated_by) > 1 else cells
        dates = calendars.with_times(layout, _dates(cells, options, holdings.place))
        dates = calendars.without_idle_times(pd.DatetimeIndex(dates)).to_numpy()
    columns = [j for j in range(len(headings)) if j not in (*dated_by, clock)]
    columns = [j for j in columns if not _only_labels_rows(holdings, j, assets)]
    if any(heading in assets for heading in headings):
        for j in [j for j in columns if _holds_remarks(holdings, j, assets)]:
            layout.grid.remarks.append(f"the column of text {headings[j]!r} is left out")
            columns.remove(j)
    named = _name_column(holdings, [j for j in columns if not is_weight_word(headings[j])], assets)
    if named is not None and not _is_wide(holdings, columns, named, assets):
        names, others = holdings.texts(named), [j for j in columns if j != named]
        if dates is None and others and all(kind_of(h) is Kind.DATE for h in headings[others]):
            cells, rows, across = _stacked(holdings, others)
            dates = _dates(headings[others], options, lambda _: "a heading")[across]
            return Positions(holdings, names[rows], dates, cells, rows, None)
        sized = size_column(holdings, others)
        cells, rows = layout.grid.columns[sized], np.arange(len(names))
        return Positions(holdings, names, dates, cells, rows, headings[sized])
    are_names = [h in assets or (h and not is_weight_word(h)) for h in headings[columns]]
    if not columns or not all(are_names) or (dates is None and len(holdings.lines) > 1):
        raise InputError(
            "the weights need a column for each asset, headed by its name, with one row or a "
            "column of dates; or a column of names and one of weights"
        )
    cells, rows, across = _stacked(holdings, columns)
    names = headings[columns][across]
    return Positions(holdings, names, None if dates is None else dates[rows], cells, rows, None)
