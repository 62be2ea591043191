"""From a path to grids of cells. The format is told by the content, since names often lie."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.data import options as limits
from jaxrisk.data.cells.clocks import on_one_clock
from jaxrisk.data.cells.grid import Grid
from jaxrisk.data.files.damage import refusing_damage
from jaxrisk.data.files.text import text_grid
from jaxrisk.data.options import ReadOptions, check_bytes, check_shape
from jaxrisk.errors import InputError, unknown

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


def file_stem(path: str | os.PathLike[str]) -> str:
    name = re.sub(r"\.(gz|bz2|xz|zip)$", "", Path(path).name, flags=re.IGNORECASE)
    return "stdin" if name == "-" else Path(name).stem


def _read_bounded(stream: Any) -> bytes:
    blocks, size = [], 0
    while block := stream.read(min(1 << 24, limits.MAX_BYTES + 1)):
        blocks.append(block)
        check_bytes(size := size + len(block))
    return b"".join(blocks)


def _contents(path: str | os.PathLike[str]) -> bytes:
    if path == "-":
        return _read_bounded(sys.stdin.buffer)
    if "\0" in str(path):
        raise InputError("a file's name cannot hold a null character")
    if re.match(r"\w+://", str(path)):
        raise InputError("only local files are read; download it first")
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            check_bytes(os.fstat(stream.fileno()).st_size)
            return _read_bounded(stream)
    except OSError as error:
        raise InputError((error.strerror or str(error)).lower()) from None


def _check_sheet_sizes(archive: zipfile.ZipFile) -> None:
    """Refuse a sheet that is too large, as one stray cell far from the table can make it."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            with archive.open(name) as sheet:
                corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            if corner:
                width = sum((c - 64) * 26**i for i, c in enumerate(reversed(corner[1])))
                check_shape(int(corner[2]), width)


def _unpack(data: bytes) -> bytes:
    for magic, opener in _COMPRESSED.items():
        if data.startswith(magic):
            data = _read_bounded(opener(io.BytesIO(data)))
    if not data.startswith(_ZIP):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_bytes(sum(member.file_size for member in archive.infolist()))
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|\.DS_Store", n)]
    if "[Content_Types].xml" in names or "content.xml" in names:
        _check_sheet_sizes(archive)
        return data
    if len(names) != 1:
        raise InputError(f"the archive holds {len(names)} files; unpack it and name one")
    return archive.read(names[0])


def _sheet_grid(rows: list[list[Any]], options: ReadOptions) -> Grid:
    cells = np.array(
        [[cell.strip() if isinstance(cell, str) else cell for cell in row] for row in rows], object
    )
    columns = list(cells.T) if cells.size else []
    if len(columns) == 1 and all(isinstance(cell, str) for cell in columns[0]):
        # A CSV that was pasted, or opened with the wrong separator, lies in the first column.
        try:
            return text_grid("\n".join(columns[0]).encode(), options)
        except InputError:
            pass
    return Grid(columns)


def _workbook_grids(data: bytes, options: ReadOptions) -> dict[str, Grid]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with refusing_damage("the workbook is damaged or has a password"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if options.sheet is not None:
            numbered = {str(i): name for i, name in enumerate(book.sheet_names, 1)}
            named = {name.casefold(): name for name in book.sheet_names}
            chosen = (numbered | named).get(str(options.sheet).casefold())
            if chosen is None:
                raise unknown("sheet", options.sheet, book.sheet_names)
            names = [chosen]
        sheets = {}
        for name in names:
            sheet = _sheet(book, name)
            check_shape(sheet.height, sheet.width)
            sheets[name] = sheet.to_python(skip_empty_area=False)
    return {name: _sheet_grid(rows, options) for name, rows in sheets.items()}


def _sheet(book: Any, name: str) -> Any:
    try:
        return book.get_sheet_by_name(name, load_merged_cells=False)
    except TypeError:  # that argument came in python-calamine 0.12, which warns without it
        return book.get_sheet_by_name(name)


def _typed_cells(column: pd.Series, periods_end: bool) -> np.ndarray:
    if isinstance(column.dtype, pd.PeriodDtype) and periods_end:
        column = column.dt.end_time.dt.normalize()
    if pd.api.types.is_datetime64_any_dtype(column):
        local = column.dt.tz_localize(None).to_numpy("M8[us]")
        ahead = np.nan_to_num((local - column.to_numpy("M8[us]")) / np.timedelta64(1, "s"))
        return on_one_clock(local, ahead.astype(int))
    if pd.api.types.is_float_dtype(column) or pd.api.types.is_integer_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    cells = column.astype(object).where(column.notna(), "")
    return cells.map(lambda c: c if isinstance(c, dt.date) else str(c).strip()).to_numpy(object)


def _parquet_grid(data: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with refusing_damage("the Parquet file is damaged"):
        file = pq.ParquetFile(pa.BufferReader(data))
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    return frame_grid(frame)


def frame_grid(frame: pd.DataFrame, *, periods_end: bool = False) -> Grid:
    """The cells of a table, with those of its index unless that only numbers the rows."""
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    levels = range(frame.columns.nlevels)
    headings = [[str(name) for name in frame.columns.get_level_values(i)] for i in levels]
    return Grid([_typed_cells(column, periods_end) for _, column in frame.items()], headings)


def open_grids(path: str | os.PathLike[str], options: ReadOptions) -> dict[str, Grid]:
    """The file's grids by the name of their sheet, which is empty outside a workbook."""
    data = _contents(path)
    with refusing_damage("the file is damaged or cut short"):
        data = _unpack(data)
    if data.startswith((_ZIP, _OLD_EXCEL)):
        return _workbook_grids(data, options)
    return {"": _parquet_grid(data) if data.startswith(_PARQUET) else text_grid(data, options)}
