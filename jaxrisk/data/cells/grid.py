"""A grid of cells, as every file format is reduced to, and the kind of each cell."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from itertools import islice

import numpy as np

from jaxrisk.data.cells.dates import ISO_DATE, spelling
from jaxrisk.data.cells.numerals import is_missing, is_typed_number, readings
from jaxrisk.data.options import check_shape

TEXT = np.dtypes.StringDType()
_SIMPLE_NUMBER = re.compile(r"-?\d+(\.\d+)?")


class Kind(IntEnum):
    EMPTY = 0
    MISSING = 1
    NUMBER = 2
    DATE = 3
    WORD = 4


@dataclass
class Grid:
    """Columns of equal length: text from a CSV, objects from a workbook, or typed arrays."""

    columns: list[np.ndarray]
    headings: list[list[str]] | None = None  # where the format stores them apart from the rows
    widths: np.ndarray | None = None  # of each line of a text file, before it was padded
    separator: str | None = None
    remarks: list[str] = field(default_factory=list)
    row_word: str = "row"

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def texts(self, row: int) -> list[str]:
        return [cell_text(column[row]) for column in self.columns]

    def kinds(self, rows: Sequence[int] | np.ndarray) -> np.ndarray:
        """The kind of each cell of `rows`, rows by columns."""
        chosen = np.asarray(rows, dtype=int)
        return np.array([[kind_of(c) for c in cells[chosen].tolist()] for cells in self.columns]).T


def cell_text(cell: object) -> str:
    if cell is None or cell != cell:
        return ""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else " ".join(str(cell).split())


@lru_cache(maxsize=4096)
def _kind_of_text(text: str) -> Kind:
    if not text:
        return Kind.EMPTY
    if ISO_DATE.fullmatch(text):
        return Kind.DATE
    if _SIMPLE_NUMBER.fullmatch(text) or readings(text):
        return Kind.NUMBER
    if is_missing(text):
        return Kind.MISSING
    return Kind.DATE if spelling(text) else Kind.WORD


def kind_of(cell: object) -> Kind:
    if isinstance(cell, str):
        return _kind_of_text(cell)
    if cell is None or cell != cell:
        return Kind.EMPTY
    if is_typed_number(cell):
        return Kind.NUMBER
    return Kind.DATE if isinstance(cell, dt.date) else Kind.WORD


def is_filled(cells: np.ndarray) -> np.ndarray:
    return cells != "" if cells.dtype.kind in "TO" else cells == cells


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` positions, evenly spread over `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def grid_of_text(rows: Iterable[list[str]]) -> Grid:
    """Packs the rows a block at a time, since Python strings take four times the memory."""
    rows = iter(rows)
    blocks: list[np.ndarray] = []
    widths: list[int] = []
    width = 1
    while block := list(islice(rows, 500)):
        widths += map(len, block)
        width = max(width, *map(len, block))
        check_shape(len(widths), width)
        padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in block]
        blocks.append(np.strings.strip(np.array(padded, dtype=TEXT)))
    columns = [
        np.concatenate([b[:, j] if j < b.shape[1] else np.full(len(b), "", TEXT) for b in blocks])
        for j in range(width if blocks else 0)
    ]
    return Grid(columns, widths=np.array(widths), row_word="line")
