"""From what a caller hands to a plot, to the rows or values that it draws."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.errors import InputError, check_choice
from jaxrisk.evaluation.inputs import as_floats, out_of_sample, require_columns
from jaxrisk.rolling.run import Run

# A plot takes the first of these unless told; a series or a model has no such natural default.
_ORDERED = ("horizon", "level")


def _one_of(key: str, wanted: Any, present: Sequence[Any]) -> Any:
    listed = ", ".join(str(value) for value in present[:8]) + ", ..." * (len(present) > 8)
    if wanted is None:
        if len(present) > 1 and key not in _ORDERED:
            raise InputError(f"choose one with {key}=; there are {listed}")
        return min(present)
    if wanted not in present:
        raise InputError(f"there is no {key} {wanted!r}; there are {listed}")
    return wanted


def narrowed(table: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    """The rows with one value of each key. A table need not have a column for a key."""
    if table.empty:
        raise InputError("the table has no rows to plot")
    for key, value in wanted.items():
        if key in table:
            table = table[table[key] == _one_of(key, value, table[key].drop_duplicates().tolist())]
    return table


def forecast_rows(source: Any, columns: Sequence[str], **wanted: Any) -> pd.DataFrame:
    """Forecasts by date from a Run or a table, with one value of each key in `wanted`."""
    if isinstance(source, Run):
        present = {
            "series": source.series,
            "model": source.models,
            "horizon": source.settings["horizons"],
            "level": source.settings["levels"],
        }
        source = source.select(**{k: _one_of(k, v, present[k]) for k, v in wanted.items()})
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"expected a Run or a table of forecasts; got {type(source).__name__}")
    require_columns(source, list(columns))
    rows = narrowed(source, **wanted)
    rows = out_of_sample(rows) if "realized" in rows else rows
    rows = rows.assign(**{name: as_floats(name, rows[name]) for name in columns})
    return rows.set_index("date") if "date" in rows else rows


def first(rows: pd.DataFrame, column: str) -> Any:
    return rows[column].iloc[0] if column in rows else None


def is_fit(source: Any) -> bool:
    return is_instance(source, "jaxrisk.inference.results.fit", "Fit")


def is_instance(source: Any, module: str, name: str) -> bool:
    """Test for an instance of a module's class, without importing the module and JAX."""
    return module in sys.modules and isinstance(source, getattr(sys.modules[module], name))


def numbers(table: Any, what: str, names: Sequence[str] | str | None = None) -> pd.DataFrame:
    """A DataFrame of floats with something to draw; only the columns in `names`, if given."""
    if isinstance(table, pd.Series):
        table = table.to_frame(what if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{what} must be a DataFrame; got {type(table).__name__}")
    if names is not None:
        names = [names] if isinstance(names, str) else names
        table = table[[check_choice("column", name, table.columns) for name in names]]
    if table.empty:
        raise InputError(f"there are no {what} to plot")
    values = np.column_stack([as_floats(str(name), column) for name, column in table.items()])
    return pd.DataFrame(values, table.index, table.columns)
