"""Check the returns and the inputs of a portfolio model. Some models take tables with gaps."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.data.joining import joinable
from jaxrisk.data.series.checks import as_series, as_table, label, series_names
from jaxrisk.data.series.foreign import as_pandas
from jaxrisk.data.series.inputs import by_series, matched
from jaxrisk.data.series.screening import doubts_of_returns, warn_of
from jaxrisk.errors import InputError, JaxriskWarning
from jaxrisk.models import core
from jaxrisk.models.core import Model
from jaxrisk.parameters.inputs import input_names, variance_inputs

_MOST_NAMED = 8


def listing(names: Iterable[str]) -> str:
    """The first few, and a count of the rest."""
    names = list(names)
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {rest:,} more" * (rest > 0)


def table_shape(data: Any) -> tuple[int, int]:
    """The numbers of dates and of assets, before the data is checked."""
    data = as_pandas(data)
    if isinstance(data, Mapping):
        return max(map(np.size, data.values()), default=0), len(data)
    return np.shape(data) if np.ndim(data) == 2 else (np.size(data), 1)  # type: ignore[return-value]


def portfolio_table(data: Any, models: Sequence[Model]) -> pd.DataFrame:
    """A column for each asset. It may have gaps if all the models take them."""
    if all(map(core.takes_gaps, models)):
        return _with_gaps(data)
    try:
        return as_table(data)
    except InputError as error:
        if "NaN" not in str(error):
            raise
        raise InputError(f"{error}. The models fhs and dcc@composite take gaps") from None


def _with_gaps(data: Any) -> pd.DataFrame:
    """What is not a finite number is missing. A date on which all returns are is dropped."""
    data = as_pandas(data)
    if not (isinstance(data, Mapping) or np.ndim(data) == 2):
        return as_table(data)
    names = series_names(data)
    try:
        frame = pd.DataFrame(joinable(data)).set_axis(names, axis=1)
    except ValueError:
        raise InputError("the series must have one length, or dates that each occur once") from None
    index = as_series(pd.Series(0.0, frame.index), "the table").index
    columns, notes = {}, []
    for name, column in frame.items():
        values = _numbers(column)
        if (bad := np.isnan(values) & column.notna().to_numpy()).any():
            notes.append(
                f"{name} holds {column.iloc[bad.argmax()]!s:.20} at {label(index[bad.argmax()])}; "
                f"what is not a finite number counts as missing ({bad.sum():,} in all)"
            )
        columns[name] = values
        notes += doubts_of_returns(pd.Series(values, index, name=name).dropna())
    warn_of(notes)
    return pd.DataFrame(columns, index).dropna(how="all")


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "mMcb":
        return np.full(len(column), np.nan)
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def available_inputs(inputs: Any, table: pd.DataFrame) -> list[str]:
    tables = {} if inputs is None else by_series(inputs, list(table))
    return list(dict.fromkeys(name for own in tables.values() for name in own))


def inputs_by_asset(
    models: Sequence[Model], inputs: Any, table: pd.DataFrame
) -> pd.DataFrame | None:
    """A column for each input and asset, with NaN where the asset has no return.

    An asset whose inputs cannot be used gets a warning and NaN throughout, and so the fallback.
    """
    if not (names := input_names(models)):
        return None
    tables, variances = by_series(inputs, list(table)), variance_inputs(models)
    values, problems = np.full((len(table), len(names), table.shape[1]), np.nan), []
    for place, (asset, column) in enumerate(table.items()):
        try:
            if asset not in tables:
                raise InputError(f"{asset} has no inputs; it needs {', '.join(names)}")
            if (seen := column.notna().to_numpy()).sum() > 1:
                values[seen, :, place] = matched(tables[asset], column[seen], names, variances)
        except InputError as problem:
            problems.append(problem)
    if problems and np.isnan(values).all():
        raise problems[0]
    warn_of([f"one asset has the fallback: {problem}" for problem in problems])
    columns = pd.MultiIndex.from_product([names, table.columns])
    return pd.DataFrame(values.reshape(len(table), -1), table.index, columns)


def warn_of_fallbacks(model: str, columns: Sequence[str], fallbacks: np.ndarray) -> None:
    """`fallbacks` has a row for each refit of a backtest, and a column for each asset."""
    counts = pd.Series(fallbacks.sum(axis=0), columns).sort_values(ascending=False, kind="stable")
    if counts.any():
        assets = listing(f"{name} ({count:,})" for name, count in counts[counts > 0].items())
        warnings.warn(
            f"{model}: in some of the {len(fallbacks):,} refits, these assets had too few returns "
            f"or no sound fit, and took their volatility from the others': {assets}",
            JaxriskWarning,
            stacklevel=2,
        )
