"""Where the table lies in a grid: its first row of data, its headings and its kinds of column."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrisk.data.cells.grid import Grid, Kind, is_filled, kind_of, spread
from jaxrisk.data.cells.numerals import is_garbled
from jaxrisk.data.cells.vocabulary import TICKER_WORDS, Role, is_date_word, key, role_of
from jaxrisk.data.options import flag
from jaxrisk.data.tables.blocks import first_block
from jaxrisk.errors import InputError

_MOST_TITLE_ROWS = 500


@dataclass
class Layout:
    grid: Grid
    first_row: int
    kinds: list[Kind]  # of each column
    headings: list[str]
    instruments: list[str]  # from a second row of headings; empty strings without one

    def columns_of(self, kind: Kind) -> list[int]:
        return [j for j, found in enumerate(self.kinds) if found is kind]


def _sample(grid: Grid, first_row: int = 0) -> np.ndarray:
    most = max(40, min(200, 2_000 // len(grid.columns)))
    return grid.kinds(first_row + spread(len(grid) - first_row, most))


def _upright(grid: Grid) -> Grid:
    """`grid`, transposed if its dates run along a row."""
    if grid.headings is not None or len(grid.columns) < 4:
        return grid
    across = (grid.kinds(range(min(len(grid), 12))) == Kind.DATE).sum(axis=1).max()
    down = (_sample(grid) == Kind.DATE).sum(axis=0).max()
    if across < max(3, 0.6 * len(grid.columns)) or down > 2:
        return grid
    return Grid(list(np.stack(grid.columns).T), remarks=grid.remarks, row_word="column")


def column_kinds(grid: Grid, first_row: int) -> list[Kind]:
    kinds = []
    for cells, sample in zip(grid.columns, _sample(grid, first_row).T, strict=True):
        counts = np.bincount(sample, minlength=len(Kind))
        if counts[Kind.NUMBER :].sum() < 10:  # the sampled rows may miss a sparse column
            filled = cells[first_row:][is_filled(cells[first_row:])]
            found = [kind_of(cell) for cell in filled[spread(len(filled), 1000)].tolist()]
            counts = np.bincount(np.array(found, int), minlength=len(Kind))
        kind = max((Kind.DATE, Kind.NUMBER, Kind.WORD), key=lambda k: counts[k])
        kinds.append(kind if counts[kind] else Kind.EMPTY)
    return kinds


def _first_data_row(grid: Grid) -> int:
    sample = _sample(grid)
    dates, numbers = (sample == Kind.DATE), (sample == Kind.NUMBER)
    records = numbers.any(axis=1)
    if not records.any():
        raise InputError("there are no rows of numbers")
    dated = np.flatnonzero(2 * dates[records].sum(axis=0) > records.sum())
    numeric = numbers[records].sum(axis=0) > (sample[records] == Kind.WORD).sum(axis=0)

    def is_record(row: int) -> bool:
        kinds = grid.kinds([row])[0]
        if len(dated):
            return Kind.DATE in kinds[dated] and Kind.NUMBER in kinds
        texts = grid.texts(row)
        if any(is_date_word(text) for text in texts) or _is_default_heading(texts):
            return False
        return bool((kinds[numeric] == Kind.NUMBER).sum() > (kinds[numeric] >= Kind.DATE).sum())

    def is_empty_record(row: int) -> bool:
        kinds = grid.kinds([row])[0]
        if len(dated):
            return Kind.DATE in kinds[dated] or not kinds.any()
        spoilt = numeric & (kinds == Kind.WORD) & [is_garbled(text) for text in grid.texts(row)]
        is_missing = (kinds[numeric] <= Kind.MISSING).all() and Kind.MISSING in kinds[numeric]
        return bool(is_missing or (spoilt.any() and (kinds[numeric & ~spoilt] < Kind.DATE).all()))

    first = next((row for row in range(len(grid)) if is_record(row)), None)
    if first is None:
        raise InputError("there are no rows of numbers")
    # Export details such as "Rows,40" can pass for data, but come before the headings.
    for row in range(first + 1, min(first + 20, len(grid) - 1)):
        texts = grid.texts(row)
        if any(map(is_date_word, texts)) and Kind.NUMBER not in grid.kinds([row]):
            if not any(any(map(is_date_word, grid.texts(r))) for r in range(first)):
                first = next((r for r in range(row, len(grid)) if is_record(r)), first)
            break
    while first > 0 and is_empty_record(first - 1):
        first -= 1
    return first


def _is_default_heading(texts: list[str]) -> bool:
    """Whether this is the row ",0,1" that pandas writes above unnamed columns."""
    return len(texts) > 1 and texts == ["", *map(str, range(len(texts) - 1))]


def _fill_right(texts: list[str]) -> list[str]:
    """Fill empty cells from the left, as a merged cell is stored in its first column only."""
    filled: list[str] = []
    for text in texts:
        filled.append(text or (filled[-1] if filled else ""))
    return filled


def _heading_row(rows: dict[int, list[str]], values: list[int]) -> int | None:
    def merit(row: int) -> tuple[bool, int, bool, int, bool, int]:
        names = [rows[row][j] for j in values if rows[row][j]]
        known = len({name for name in names if role_of(name)})
        dated = any(map(is_date_word, rows[row]))
        is_full = 2 * len(names) >= len(values) or known > 1
        in_words = all(kind_of(name) is Kind.WORD for name in names)
        return is_full, known, dated, len(set(names)), in_words, row

    return max((r for r in rows if any(rows[r][j] for j in values)), key=merit, default=None)


def _instruments(rows: list[list[str]], headings: list[str], values: list[int]) -> list[str]:
    """Each column's ticker, from a row labelled Ticker or one that tells equal headings apart."""
    twins = len({headings[j] for j in values}) < len(values)
    for texts in sorted(reversed(rows), key=lambda texts: key(texts[0]) not in TICKER_WORDS):
        filled = _fill_right(texts)
        distinct = len({(filled[j], headings[j]) for j in values}) == len(values)
        if distinct and (twins or (key(texts[0]) in TICKER_WORDS and all(texts[1:]))):
            return filled
    return [""] * len(headings)


def check_widths(grid: Grid, first_row: int, heading_width: int) -> None:
    """Refuse a line with more fields than headings, as an unquoted 1,234.5 gives."""
    assert grid.widths is not None
    slid = np.zeros(len(grid), bool)
    for cells in grid.columns[heading_width:]:
        slid |= is_filled(cells)
    if grid.separator == " ":
        slid |= (grid.widths > 1) & (grid.widths < heading_width)
    for row in (first_row + np.flatnonzero(slid[first_row:])).tolist():
        kinds = grid.kinds([row])[0]
        is_footnote = kinds[0] == Kind.WORD and kind_of(grid.columns[0][first_row]) is not Kind.WORD
        if Kind.NUMBER in kinds and not is_footnote:
            raise InputError(
                f"line {row + 1} has {grid.widths[row]} fields where {heading_width} are expected; "
                f"put quotes around values that contain {grid.separator!r}, or name the separator "
                f"with {flag('separator')}"
            )


def _fit_to_lines(grid: Grid, first_row: int, row: int | None, headings: list[str]) -> list[str]:
    if grid.widths is None:
        return headings
    body = grid.widths[first_row:]
    usual = int(np.bincount(body[body > 0]).argmax())
    width = usual if row is None else int(grid.widths[row])
    # R writes no heading above its row names.
    named_rows = width == usual - 1 and is_filled(grid.columns[width][first_row:]).any()
    starts = [cells[first_row] for cells in grid.columns[:2]]
    if named_rows and (
        starts[0] == "1"
        or (kind_of(starts[0]) is Kind.DATE and role_of(headings[0]))
        or (kind_of(starts[0]) is Kind.DATE and not is_date_word(headings[0]) and "." in starts[1])
    ):
        headings, width = ["", *headings[:-1]], usual
    check_widths(grid, first_row, width)
    return headings


def _doubt_row_below_headings(grid: Grid, row: int, values: list[int]) -> None:
    """Note a skipped row that has digits, as it may be a garbled first observation."""
    texts = grid.texts(row)
    has_digits = [any(map(str.isdigit, texts[j])) for j in values]
    if values and (all(has_digits) or Kind.NUMBER in grid.kinds([row])[0, values]):
        grid.remarks.append(f"{grid.row_word} {row + 1} ({texts[0]!r}) skipped as a heading")


def _doubt_headings(grid: Grid, row: int, kinds: list[Kind], values: list[int]) -> None:
    """Note a row of headings that may really be a first observation with a mistyped date."""
    texts, found = grid.texts(row), grid.kinds([row])[0]
    dates = [texts[j] for j, kind in enumerate(kinds) if kind is Kind.DATE]
    if dates and not is_date_word(dates[0]) and values and (found[values] == Kind.NUMBER).all():
        grid.remarks.append(f"{grid.row_word} {row + 1} ({dates[0]!r}) skipped as a heading")


def find_layout(grid: Grid) -> Layout:
    if not len(grid):
        raise InputError("there are no rows of numbers")
    grid = _upright(grid)
    first_row = 0 if grid.headings is not None else _first_data_row(grid)
    grid = grid if grid.headings is not None else first_block(grid, first_row)
    kinds = column_kinds(grid, first_row)
    values = [j for j, kind in enumerate(kinds) if kind is Kind.NUMBER]
    above = range(max(0, first_row - _MOST_TITLE_ROWS), first_row)
    rows = dict(enumerate(grid.headings)) if grid.headings else {r: grid.texts(r) for r in above}
    row = _heading_row(rows, values)
    headings = [""] * len(kinds) if row is None else list(rows.pop(row))
    headings = _fit_to_lines(grid, first_row, row, headings)
    for j, kind in enumerate(kinds):
        if not is_date_word(headings[j]) and (kind is Kind.DATE or not headings[j]):
            below = (texts[j] for texts in rows.values() if is_date_word(texts[j]))
            headings[j] = next(below, headings[j])
        if kind is Kind.WORD and role_of(headings[j]) >= Role.CLOSE:
            kinds[j] = Kind.NUMBER  # text in a column of closes is then an error, not a label
    values = [j for j in values if not is_date_word(headings[j])]
    others = list(rows.values())
    if row is not None and not grid.headings and not any(_instruments(others, headings, values)):
        _doubt_headings(grid, row, kinds, values)
        for between in range(row + 1, first_row):
            _doubt_row_below_headings(grid, between, values)
    layout = Layout(grid, first_row, kinds, headings, _instruments(others, headings, values))
    if row is not None and not any(layout.instruments) and _has_merged_fields(headings, values):
        merged = _fill_right(headings)
        instruments = _instruments(others, merged, values)
        if any(instruments):
            return replace(layout, headings=merged, instruments=instruments)
    return layout


def _has_merged_fields(headings: list[str], values: list[int]) -> bool:
    return any(not headings[j] for j in values) and any(role_of(headings[j]) for j in values)
