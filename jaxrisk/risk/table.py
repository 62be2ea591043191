"""The forecasts from one state, as a table."""

import itertools
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrisk.data.series.frequency import extended_index
from jaxrisk.models import core
from jaxrisk.models.core import HasAlternatives, Inputs, Model, State
from jaxrisk.risk import judging
from jaxrisk.risk.doubts import explained
from jaxrisk.risk.judging import MEASURES
from jaxrisk.risk.measures import (
    Measures,
    Weights,
    multi_day_risk,
    offered,
    one_day_risk,
    predictive_law,
    risk_of_totals,
    simulates,
    traits_of,
)
from jaxrisk.risk.moments import sum_moments
from jaxrisk.risk.request import Request
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.status import Status, status_names

_MOMENTS = ("mean", "volatility")

_LEVELS_AT_ONCE = 8
_USUAL_HORIZONS, _MOST_PADDED_PATHS = (10, 25), 200_000

_multi_day = compiled(multi_day_risk)


def _with_moments(
    model: Model, state: State, weights: Weights, request: Request, key: PRNGKeyArray
) -> Measures:
    found = one_day_risk(model, state, weights, request, key)
    if not core.has_law(model):
        return found
    law = predictive_law(model, state, weights, request, key)
    return found | {"mean": jnp.atleast_1d(law.mean), "volatility": jnp.atleast_1d(law.spread)}


_one_day = compiled(_with_moments)


def _one_day_at(
    model: Model, state: State, levels: Float[Array, " level"], side: str, key: PRNGKeyArray
) -> Measures:
    request = Request(cast(Any, levels), (1,), side, 0)
    return _with_moments(model, state, None, request, key)


_one_law, _many_laws = compiled(_one_day_at, brief=True), compiled(_one_day_at)


def _tomorrow(
    model: Model, state: State, weights: np.ndarray | None, request: Request, key: PRNGKeyArray
) -> dict[str, np.ndarray]:
    """Forecast one day. For one series the levels are data, so others need no new program."""
    if weights is not None or not core.has_law(model):
        return to_host(_one_day(model, state, weights, request, key))
    count = len(request.levels)
    levels = np.pad(request.levels, (0, -count % _LEVELS_AT_ONCE), "edge")
    program = _many_laws if isinstance(model, HasAlternatives) else _one_law
    found = to_host(program(model, state, levels, request.side, key))
    return {
        name: values[:, :count] if name in MEASURES else values for name, values in found.items()
    }


@compiled
def _every_horizon(
    model: Model, state: State, key: PRNGKeyArray, days: int, paths: int, x: Inputs
) -> tuple[Float[Array, "day path"], Measures, list[Any]]:
    returns = core.sample_paths(model, state, key, days, paths, x)
    totals = jnp.stack(list(itertools.accumulate(returns)))
    moments = sum_moments(model, state, np.arange(1, days + 1), totals, returns[0])
    return totals, moments, [core.has_shortfall(model, state, upper) for upper in (False, True)]


def _further(
    model: Model,
    state: State,
    weights: np.ndarray | None,
    request: Request,
    key: PRNGKeyArray,
    x: Inputs,
) -> dict[str, np.ndarray]:
    """Forecast beyond one day. One program serves a series' usual horizons and levels."""
    days = next((days for days in _USUAL_HORIZONS if days >= request.horizons[-1]), None)
    usual = weights is None and simulates(model) and not isinstance(model, HasAlternatives)
    if not (usual and days and request.paths <= _MOST_PADDED_PATHS):
        return to_host(_multi_day(model, state, weights, request, key, x, True))
    padded: Any = x and {
        name: np.pad(values, (0, days - len(values)), "edge") for name, values in x.items()
    }
    totals, moments, has_shortfall = to_host(
        _every_horizon(model, state, key, days, request.paths, padded)
    )
    rows = np.array(request.longer_horizons) - 1
    var, es = risk_of_totals(totals[rows], request, has_shortfall[request.upper])
    return {"var": var, "es": es} | {name: values[rows] for name, values in moments.items()}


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
        parts.append(_tomorrow(model, state, weights, request, key))
    if request.longer_horizons:
        parts.append(_further(model, state, weights, request, key, x))
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    found = {name: np.full(len(request.horizons), np.nan) for name in _MOMENTS} | found
    found |= guarded_forecast(model, found, weights, request, returns.to_numpy(), status)
    own = found["status"] < Status.IMPLAUSIBLE
    horizon = np.repeat(request.horizons, len(request.levels))
    dates = extended_index(returns.index, request.horizons[-1])
    columns = {"horizon": horizon, "level": np.tile(request.levels, len(request.horizons))}
    columns |= {name: found[name].ravel() for name in MEASURES if name in found}
    last = np.full_like(horizon, len(returns) - 1)
    moments = {name: np.where(own, found[name][:, None], np.nan).ravel() for name in _MOMENTS}
    table = pd.DataFrame(columns).assign(
        origin=dates[last],
        date=dates[last + horizon],
        **moments,
        status=status_names(found["status"].ravel()),
    )
    if weights is not None:
        table = explained(table, returns, weights, request)  # type: ignore[arg-type]
    return table[offered(model, request).ravel()].reset_index(drop=True)


def guarded_forecast(
    model: Model,
    found: dict[str, np.ndarray],
    weights: np.ndarray | None,
    request: Request,
    returns: np.ndarray,
    status: Status,
) -> dict[str, np.ndarray]:
    """The measures and their statuses, as in a backtest whose window is the whole sample."""
    held = None if weights is None else np.broadcast_to(weights, returns.shape)
    columns = {name: values[None] for name, values in found.items() if name not in _MOMENTS}
    columns |= {"mean": found["mean"][:1], "status": np.array([status])}
    judged = judging.guarded(
        traits_of(model, request), columns, returns, held, request, len(returns)
    )
    return {name: values[0] for name, values in judged.items() if name != "mean"}
