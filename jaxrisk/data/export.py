"""CSV that a spreadsheet can open safely."""

import os
import re
from typing import IO

import pandas as pd

_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # csv may leave a lone \r unquoted
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def _safe_labels(labels: pd.Index) -> pd.Index:
    names = [_as_text(name) for name in labels.names]
    if isinstance(labels, pd.MultiIndex):
        levels = [_safe_labels(labels.get_level_values(i)) for i in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays(levels, names=names)
    return (labels.map(_as_text) if labels.dtype.kind in "OU" else labels).set_names(names)


def write_csv(
    frame: pd.DataFrame,
    target: str | os.PathLike[str] | IO[str],
    *,
    index: bool | None = None,
    header: bool = True,
) -> None:
    """Write `frame` as UTF-8 with full precision; by default with its index if that has a name."""
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text).array)
        elif dtype == "float64":  # Python spells a float as NumPy does, in a third of the time
            safe.isetitem(position, frame.iloc[:, position].astype(object))
    safe.index, safe.columns = _safe_labels(frame.index), _safe_labels(frame.columns)
    if index is None:
        index = any(name is not None for name in frame.index.names)
    safe.to_csv(target, index=index, header=header, lineterminator="\n")
