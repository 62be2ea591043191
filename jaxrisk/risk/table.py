"""The forecasts from one state, as a table."""

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxrisk.models.core import Inputs, Model, State
from jaxrisk.risk.measures import multi_day_risk, offered, one_day_risk
from jaxrisk.risk.request import Request
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled

MEASURES = ("var", "es", "var_low", "var_high", "es_low", "es_high")

_one_day, _multi_day = compiled(one_day_risk), compiled(multi_day_risk)


def forecast_table(
    model: Model,
    state: State,
    weights: np.ndarray | None,
    request: Request,
    key: PRNGKeyArray,
    x: Inputs,
) -> pd.DataFrame:
    """A row for each horizon and level that the model can forecast."""
    parts = []
    if 1 in request.horizons:
        parts.append(to_host(_one_day(model, state, weights, request, key)))
    if request.longer_horizons:
        parts.append(to_host(_multi_day(model, state, weights, request, key, x)))
    rows = pd.MultiIndex.from_product(
        [request.horizons, request.levels], names=["horizon", "level"]
    )
    names = [name for name in MEASURES if name in parts[0]]
    columns = {name: np.concatenate([part[name] for part in parts]).ravel() for name in names}
    return pd.DataFrame(columns, rows)[offered(model, request).ravel()].reset_index()
