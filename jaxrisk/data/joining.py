"""Put dated series side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd


def side_by_side(parts: Sequence[Any] | Mapping[str, pd.Series]) -> pd.DataFrame:
    """Series or tables as the columns of one table, on all their dates, in order."""
    plain = joinable(parts) if isinstance(parts, Mapping) else list(map(joinable, parts))
    return pd.concat(plain, axis=1, sort=True)


def joinable(data: Any) -> Any:
    """A series, a table or a mapping of them, without its dates' `freq`. Anything else passes.

    pandas 2 makes up dates when it joins two regular ranges that are not in nanoseconds.
    """
    if isinstance(data, Mapping):
        return {name: joinable(part) for name, part in data.items()}
    index = getattr(data, "index", None)
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        return data.set_axis(pd.DatetimeIndex(index, freq=None))
    return data
