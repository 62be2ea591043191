"""Where a table ends, in a file that has another below it."""

import re
import warnings
from dataclasses import replace

import numpy as np

from jaxrisk.data.cells.dates import spelling
from jaxrisk.data.cells.grid import Grid, Kind, cell_text, kind_of
from jaxrisk.data.cells.vocabulary import fold
from jaxrisk.data.tables.blank_lines import Gap, meaning_of
from jaxrisk.errors import InputError, JaxriskWarning

_DIGIT = re.compile(r"\d")
_PERIODS = {
    "year": re.compile(r"(1[7-9]|2[01])\d\d"),
    "month": re.compile(r"(1[7-9]|2[01])\d\d(0[1-9]|1[0-2])"),
}
_FINE = ("day", "month")  # a number that spells one of these is seldom a price
_MOST_BLOCKS = 3


def period_of(cell: object) -> str | None:
    """Whether the cell names a "day", "month", "quarter" or "year"; None if it is no date."""
    text = cell_text(cell)
    if parts := spelling(text):
        return next((period for period in ("month", "quarter") if period in parts.kind), "day")
    return next((period for period, form in _PERIODS.items() if form.fullmatch(text)), None)


def first_block(grid: Grid, first_row: int) -> Grid:
    """`grid` without any further table below the first. A remark names what is left out."""
    start = grid.kinds([first_row])[0].tolist()
    spelt = (j for j, cells in enumerate(grid.columns) if period_of(cells[first_row]) in _FINE)
    key = start.index(Kind.DATE) if Kind.DATE in start else next(spelt, 0)
    gaps = _gaps(grid, first_row, key)
    is_undated = Kind.DATE not in start and period_of(grid.columns[key][first_row]) not in _FINE
    inner = [gap for gap in gaps if gap.stop < len(grid)]
    for number, gap in enumerate(inner):
        end = gaps[number + 1].start if number + 1 < len(gaps) else len(grid)
        if _starts_another_table(grid, first_row, gap, key):
            return _cut(grid, first_row, gap, end)
        # Many gaps are missing values, page breaks or double spacing.
        if is_undated and len(inner) <= _MOST_BLOCKS:
            meaning = meaning_of(grid, range(first_row, gap.start), range(gap.stop, end))
            if meaning is Gap.NEW_TABLE:
                block = _cut(grid, first_row, gap, end)
                warnings.warn(block.remarks[-1], JaxriskWarning, 2)
                return block
            if meaning is Gap.UNCLEAR:
                warnings.warn(
                    f"{grid.row_word} {gap.start + 1} is blank, and is taken as a missing value; "
                    "if another table begins below it, remove that table",
                    JaxriskWarning,
                    2,
                )
    return grid


def _cut(grid: Grid, first_row: int, gap: range, end: int) -> Grid:
    """`grid` down to `gap`, unless the table from there to `end` is much the longer."""
    title = next((text for row in gap for text in grid.texts(row) if text), "")
    where = f"from {grid.row_word} {gap.stop + 1}" + f" ({title[:60]!r})" * bool(title)
    if end - gap.stop > 2 * (gap.start - first_row):
        raise InputError(
            f"there are several tables: a short one from {grid.row_word} {first_row + 1}, and "
            f"a longer one {where}; keep only the one to read"
        )
    return replace(
        grid,
        columns=[cells[: gap.start] for cells in grid.columns],
        widths=None if grid.widths is None else grid.widths[: gap.start],
        remarks=[*grid.remarks, f"the block {where} is another table, and is left out"],
    )


def _gaps(grid: Grid, first_row: int, key: int) -> list[range]:
    """The runs of rows with neither a date nor a number: blank lines, titles and headings."""
    beside = min(key + 1, len(grid.columns) - 1)
    pairs = zip(*(grid.columns[j][first_row:].tolist() for j in (key, beside)), strict=True)
    rows = [
        row
        for row, (label, value) in enumerate(pairs, first_row)
        # The search for digits only spares most rows the slower tests.
        if not (_DIGIT.search(str(label)) and _DIGIT.search(str(value)))
        and kind_of(label) not in (Kind.DATE, Kind.NUMBER)
        and Kind.NUMBER not in grid.kinds([row])
    ]
    runs = np.split(np.array(rows, int), np.flatnonzero(np.diff(rows) > 1) + 1)
    return [range(run[0], run[-1] + 1) for run in runs if len(run) and run[0] > first_row]


def _starts_another_table(grid: Grid, first_row: int, gap: range, key: int) -> bool:
    """A page break, or the join of two downloads, repeats the headings and is no new table."""
    labels = grid.columns[key]
    first, before, after = (labels[row] for row in (first_row, gap.start - 1, gap.stop))
    is_dated = len(grid.columns) > 1 and period_of(first) is not None
    if is_dated and period_of(after) and period_of(first) == period_of(before) != period_of(after):
        return True
    above = {_folded(grid, row) for row in range(max(0, first_row - 20), first_row)}
    numeric = grid.kinds([gap.stop])[0] == Kind.NUMBER
    numeric[key] &= len(grid.columns) == 1
    written = [row for row in gap if Kind.WORD in grid.kinds([row])]
    # A lone word in a single column may stand for a missing value, so it needs a blank line too.
    if not written or not numeric.any() or (len(grid.columns) == 1 and len(written) == len(gap)):
        return False
    headings = [row for row in written if (grid.kinds([row])[0][numeric] == Kind.WORD).all()]
    if headings and above and not any(_folded(grid, row) in above for row in headings):
        return is_dated or len(gap) > 1 or kind_of(labels[gap.start]) is Kind.WORD
    has_title = any(row not in headings and _folded(grid, row) not in above for row in written)
    restarts = cell_text(after) == cell_text(first)
    return has_title and restarts if is_dated else bool(headings) and (has_title or restarts)


def _folded(grid: Grid, row: int) -> tuple[str, ...]:
    return tuple(map(fold, grid.texts(row)))
