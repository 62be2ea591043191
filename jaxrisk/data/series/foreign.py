"""Tables and columns of polars and Arrow, as those of pandas."""

import sys
from typing import Any

import pandas as pd


def as_pandas(data: Any) -> Any:
    """A table or a column of polars or Arrow as that of pandas, with its names. Others pass.

    A table's one column of dates becomes its index.
    """
    if _is(data, "polars", "LazyFrame"):
        data = data.collect()
    if _is(data, "polars", "Series"):
        return data.to_pandas().rename(data.name or None)
    if not (_is(data, "polars", "DataFrame") or _is(data, "pyarrow", "Table")):
        return data
    table = data.to_pandas(date_as_object=False)
    dated = [name for name in table if pd.api.types.is_datetime64_any_dtype(table[name])]
    return table.set_index(dated[0]) if len(dated) == 1 else table


def with_text_names(table: pd.DataFrame) -> pd.DataFrame:
    """Name each column by one string. A name of two levels becomes the text of its tuple."""
    return table.set_axis([str(name) for name in table.columns], axis=1)


def _is(data: Any, module: str, name: str) -> bool:
    """Tell whether `data` is an instance of a module's class, without importing the module."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))
