"""The forecasts from one state, as a table."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxrisk.data.series.frequency import extended_index
from jaxrisk.models import core
from jaxrisk.models.core import Inputs, Model, State
from jaxrisk.risk import judging
from jaxrisk.risk.measures import (
    Measures,
    Weights,
    multi_day_risk,
    offered,
    one_day_risk,
    predictive_law,
)
from jaxrisk.risk.request import Request
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.status import Status, status_names

MEASURES = ("var", "es", "var_low", "var_high", "es_low", "es_high")
_MOMENTS = ("mean", "volatility")

_multi_day = compiled(multi_day_risk)


@compiled
def _one_day(
    model: Model, state: State, weights: Weights, request: Request, key: PRNGKeyArray
) -> Measures:
    found = one_day_risk(model, state, weights, request, key)
    if not core.has_law(model):
        return found
    law = predictive_law(model, state, weights, request, key)
    return found | {"mean": jnp.atleast_1d(law.mean), "volatility": jnp.atleast_1d(law.spread)}


def forecast_table(
    model: Model,
    state: State,
    weights: np.ndarray | None,
    request: Request,
    key: PRNGKeyArray,
    x: Inputs,
    returns: pd.Series | pd.DataFrame,
    status: Status,
) -> pd.DataFrame:
    """A row for each horizon and level that the model can forecast.

    `returns` led to `state`, and `status` is that of the fit.
    """
    parts = []
    if 1 in request.horizons:
        parts.append(to_host(_one_day(model, state, weights, request, key)))
    if request.longer_horizons:
        parts.append(to_host(_multi_day(model, state, weights, request, key, x, True)))
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    found = {name: np.full(len(request.horizons), np.nan) for name in _MOMENTS} | found
    codes = _judged(model, found, weights, request, returns.to_numpy(), status)
    horizon = np.repeat(request.horizons, len(request.levels))
    dates = extended_index(returns.index, request.horizons[-1])
    columns = {"horizon": horizon, "level": np.tile(request.levels, len(request.horizons))}
    columns |= {name: found[name].ravel() for name in MEASURES if name in found}
    last = np.full_like(horizon, len(returns) - 1)
    by_horizon = {name: found[name] for name in _MOMENTS} | {"status": status_names(codes)}
    table = pd.DataFrame(columns).assign(
        origin=dates[last],
        date=dates[last + horizon],
        **{name: np.repeat(values, len(request.levels)) for name, values in by_horizon.items()},
    )
    return table[offered(model, request).ravel()].reset_index(drop=True)


def _judged(
    model: Model,
    found: dict[str, np.ndarray],
    weights: np.ndarray | None,
    request: Request,
    returns: np.ndarray,
    status: Status,
) -> np.ndarray:
    """Each horizon's status, by the checks of a backtest whose window is the whole sample."""
    held = None if weights is None else np.broadcast_to(weights, returns.shape)
    facts = judging.yardsticks(returns, held, len(returns))
    columns = {name: found[name][None] for name in ("var", "es")}
    columns |= {"mean": found["mean"][:1] / request.horizons[0], "status": np.array([status])}
    partial = None if core.has_law(model) else offered(model, request)
    return judging.statuses(columns, facts, request, weights is not None, partial)[0]
