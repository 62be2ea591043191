"""Arrow tables from NumPy columns, in which names, dates and statuses are numbers."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from jaxrisk.rolling.guards import Columns
from jaxrisk.status import Status

_STATUSES = pa.array([status.name.lower() for status in Status])


class Rows:
    """A table's rows, gathered as stretches of columns that hold several series.

    Its series, models and statuses are dictionary columns, which are small and quick to write.
    """

    def __init__(self) -> None:
        self._labels: list[tuple[str, str, int]] = []
        self._stretches: list[tuple[Columns, slice]] = []

    def add(self, series: str, model: str, columns: Columns, rows: slice) -> None:
        self._labels.append((series, model, rows.stop - rows.start))
        last, before = self._stretches[-1] if self._stretches else (None, rows)
        if last is columns and before.stop == rows.start:  # one stretch need not be copied
            rows = slice(self._stretches.pop()[1].start, rows.stop)
        self._stretches.append((columns, rows))

    def table(self, meanings: Mapping[str, pa.Array]) -> pa.Table:
        """Build the table. The columns named in `meanings` hold places in those arrays.

        A row is null in a column that its stretch lacks.
        """
        series, models, lengths = zip(*self._labels, strict=True)
        arrays = {"series": _repeated(series, lengths), "model": _repeated(models, lengths)}
        for name in dict.fromkeys(name for columns, _ in self._stretches for name in columns):
            values = self._stacked(name)
            if name == "status":
                arrays[name] = _coded(values.astype(np.int8), _STATUSES)
            elif name in meanings:
                places = np.nan_to_num(values).astype(int) if values.dtype.kind == "f" else values
                arrays[name] = meanings[name].take(places)
            else:
                arrays[name] = _nullable(values)
        return pa.table(arrays)

    def _stacked(self, name: str) -> np.ndarray:
        pieces = [
            columns[name][rows] if name in columns else np.full(rows.stop - rows.start, np.nan)
            for columns, rows in self._stretches
        ]
        return np.concatenate(pieces) if len(pieces) > 1 else np.ascontiguousarray(pieces[0])


def plain_schema(schema: pa.Schema) -> pa.Schema:
    """The schema that users see, with text in place of dictionary columns."""
    fields = (
        f.with_type(f.type.value_type) if pa.types.is_dictionary(f.type) else f for f in schema
    )
    return pa.schema(fields, schema.metadata)


def plain(table: pa.Table) -> pa.Table:
    return table.cast(plain_schema(table.schema))


def _coded(codes: np.ndarray, names: pa.Array) -> pa.Array:
    return pa.DictionaryArray.from_arrays(codes, names, safe=False)


def _repeated(names: tuple[str, ...], lengths: tuple[int, ...]) -> pa.Array:
    codes = {name: code for code, name in enumerate(dict.fromkeys(names))}
    repeated = np.array([codes[name] for name in names], np.int32).repeat(lengths)
    return _coded(repeated, pa.array(list(codes), pa.string()))


def _nullable(values: np.ndarray) -> pa.Array:
    """The values, with null for NaN. This is several times as fast as Arrow's own conversion."""
    if values.dtype.kind != "f" or not (missing := np.isnan(values)).any():
        return pa.array(values)
    buffers = [pa.py_buffer(np.packbits(~missing, bitorder="little")), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)
