"""Refuse a fit that cannot work, before anything is compiled."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxrisk.data.series.checks import check_varies
from jaxrisk.errors import InputError
from jaxrisk.models import Model, core
from jaxrisk.parameters.leaves import follow
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.remembering import remembered
from jaxrisk.window import Input, Window

LEAST_OBSERVATIONS = 30
_OBSERVATIONS_PER_PARAMETER = 5
# The demand stops growing here: a network of hundreds of weights is not judged by their number.
_MOST_DEMANDED = 100


class TooShort(InputError):
    """A series has too few returns for a model."""


def check_length(model: Model, observations: int, init: str, what: str) -> None:
    needed = _least_observations(model, init)
    if observations < needed:
        raise TooShort(
            f"too few observations: {model.name} needs at least {needed}, "
            f"and {what} has {observations}"
            + ("; method composite needs 100" if needed > 100 and _has_other_form(model) else "")
        )


@remembered
def _least_observations(model: Model, init: str) -> int:
    free = ParameterSpace(core.first_stage(model)).size
    needed = int(np.clip(_OBSERVATIONS_PER_PARAMETER * free, LEAST_OBSERVATIONS, _MOST_DEMANDED))
    return max(needed, core.least_observations(model)) + core.conditioning(model, init)


def _has_other_form(model: Model) -> bool:
    return core.has_likelihood(model) and core.composite(model) is not None


def check_assets(table: pd.DataFrame, joint: bool) -> None:
    """Refuse a lone series, and for a `joint` density any constant or duplicated column."""
    if table.shape[1] < 2:
        raise InputError(f"a portfolio model needs at least two series; got {table.shape[1]}")
    for _, column in table.items() if joint else ():
        if column.notna().all():
            check_varies(column)
    if not (table.max() > table.min()).any():
        raise InputError("no column holds returns that vary, so there is nothing to model")
    if not joint:
        return
    whole = table.notna().all(axis=None)
    correlation = np.corrcoef(table.to_numpy().T) if whole else table.corr(min_periods=30)
    for i, j in np.argwhere(np.triu(np.abs(correlation), 1) > 1 - 1e-10):
        raise InputError(
            f"columns {table.columns[i]!r} and {table.columns[j]!r} are duplicates (perfectly "
            "correlated); drop one"
        )


def check_fixed(model: Model, values: np.ndarray, inputs: pd.DataFrame | None = None) -> None:
    """Refuse fixed values that are not admissible together, or at the scale of the data."""
    if core.takes_gaps(model):
        # The asset whose variance is the median stands for all.
        spreads = pd.DataFrame(values).std()
        asset = (spreads - spreads[spreads > 0].median()).abs().idxmin()
        own = None if inputs is None else inputs.iloc[:, asset :: values.shape[1]].droplevel(1, 1)
        (margin, *dependence), column = model.steps, values[:, asset]  # type: ignore[attr-defined]
        check_fixed(margin, column[np.isfinite(column)], None if own is None else own.dropna())
        for step in dependence:
            check_fixed(step, np.nan_to_num(values))
        return
    space, fixed = _fixed(model)
    if not fixed:
        return
    moments = (jnp.asarray(values.mean(axis=0)), jnp.asarray(values.var(axis=0)))
    columns = {
        str(name): Input(*map(jnp.asarray, (column[:1], column.mean(), column.var())))
        for name, column in (() if inputs is None else inputs.items())
    }
    window = Window(jnp.asarray(values[:1]), None, *moments, "sample", columns or None)
    for leaf in space.inadmissible(window):
        value = np.asarray(follow(model, leaf.path)).tolist()
        raise InputError(
            f"{leaf.name} is fixed at {value}, outside the range that {model.name} allows for it; "
            "check its units, and that the model stays stationary"
        )


@remembered
def _fixed(model: Model) -> tuple[ParameterSpace, bool]:
    space = ParameterSpace(model)
    return space, bool(space.fixed_leaves)
