"""Long tables, in which each row says which series it belongs to."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxrisk.data.cells.grid import cell_text
from jaxrisk.data.cells.vocabulary import (
    CLOCK_WORDS,
    TICKER_WORDS,
    VAGUE_TICKER_WORDS,
    Role,
    key,
    role_of,
)
from jaxrisk.data.tables.columns import Column, Table


def row_labels(column: Column) -> np.ndarray:
    codes, distinct = pd.factorize(column.cells[column.rows].astype(object), use_na_sentinel=False)
    return np.array([cell_text(cell) for cell in distinct], dtype=object)[codes]


def _is_whole(column: Column) -> bool:
    return all(cell_text(cell).isdecimal() for cell in column.cells[column.rows[:100]])


def _codes(table: Table) -> list[Column]:
    """The columns of whole numbers that are headed as tickers."""
    named = [c for c in table.columns if key(c.heading) in TICKER_WORDS and len(table.columns) > 1]
    return list(filter(_is_whole, named))


def _unnamed_codes(table: Table) -> list[Column]:
    """The columns of whole numbers, under any heading, that tell apart the rows of each date."""
    first = table.columns[0]
    if first.dates is None or len(table.columns) < 2:
        return []
    if pd.Index(first.dates).duplicated().mean() <= 0.1:
        return []
    found = []
    for column in table.columns:
        if role_of(column.heading) or key(column.heading) in CLOCK_WORDS:
            continue
        if column.rows is first.rows and _is_whole(column):
            pairs = pd.DataFrame({"date": first.dates, "code": row_labels(column)})
            if pairs.duplicated().mean() < 0.01 and pairs["code"].nunique() <= len(pairs) / 3:
                found.append(column)
    return found


def without_codes(table: Table) -> Table:
    """A table of one instrument, without a column that only repeats its numeric ticker."""

    def is_ticker(column: Column) -> bool:
        text = cell_text(column.cells[column.rows[0]]) if len(column.rows) else ""
        looks_so = key(column.heading) in TICKER_WORDS or (len(text) > 3 and text[0] == "0")
        return looks_so and text.isdecimal() and len(set(row_labels(column))) == 1

    kept = [column for column in table.columns if not is_ticker(column)]
    return replace(table, columns=kept or table.columns)


def series_keys(table: Table) -> list[Column]:
    """The columns that say which series a row belongs to; none, unless the table is long."""
    first = table.columns[0]
    coded = list(dict.fromkeys([*_codes(table), *_unnamed_codes(table)]))
    candidates = [c for c in [*table.labels, *coded] if c.rows is first.rows]
    candidates.sort(key=lambda c: key(c.heading) not in TICKER_WORDS)
    labels = {c: pd.factorize(row_labels(c))[0] for c in candidates}
    labels = {c: codes for c, codes in labels.items() if 0 < codes.max(initial=0) < len(codes) / 2}
    vague = [c for c in coded if key(c.heading) in VAGUE_TICKER_WORDS]
    keys = [c for c in labels if key(c.heading) in TICKER_WORDS and c not in vague][:1]
    if first.dates is None:
        return keys

    def repeats(columns: list[Column]) -> int:
        parts = [first.dates, *(labels[c] for c in columns)]
        return int(pd.DataFrame(dict(enumerate(parts))).duplicated().sum())

    while labels and (before := repeats(keys)) > len(first.rows) / 10:
        best = min(labels, key=lambda c: repeats([*keys, c]))
        if repeats([*keys, best]) > 0.9 * before:
            break
        keys.append(best)
    return keys


def widened(table: Table, keys: list[Column]) -> Table:
    """A long table with a column for each series."""
    labels = [row_labels(column) for column in keys]
    # With one value on each row, a key column may name the field: Open, Close and so on.
    holds_fields = [any(role_of(text) >= Role.CLOSE for text in set(found)) for found in labels]
    identifiers = [*keys, *_codes(table), *_unnamed_codes(table)]
    values = [column for column in table.columns if column not in identifiers]
    groups = pd.DataFrame(dict(enumerate(labels))).groupby(list(range(len(keys))), sort=False)
    columns = []
    for label, positions in groups.indices.items():
        parts = list(zip(label if isinstance(label, tuple) else [label], holds_fields, strict=True))
        instrument = " ".join(str(text) for text, is_field in parts if not is_field)
        heading = " ".join(str(text) for text, is_field in parts if is_field)
        rows = keys[0].rows[positions]
        dates = None if keys[0].dates is None else keys[0].dates[positions]
        columns += [
            Column(instrument, heading or column.heading, column.cells, rows, dates)
            for column in values
        ]
    return replace(table, columns=columns, labels=[])
