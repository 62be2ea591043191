"""The forecasts from one state, as a table."""

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxrisk.compilation import compiled
from jaxrisk.models.protocol import Model, State
from jaxrisk.risk.measures import multi_day_risk, one_day_risk
from jaxrisk.risk.request import Request
from jaxrisk.runtime import to_host

MEASURES = ("var", "es", "var_low", "var_high", "es_low", "es_high")

_one_day, _multi_day = compiled(one_day_risk), compiled(multi_day_risk)


def forecast_table(
    model: Model, state: State, weights: np.ndarray | None, request: Request, key: PRNGKeyArray
) -> pd.DataFrame:
    wanted = ((_one_day, 1 in request.horizons), (_multi_day, request.longer_horizons))
    parts = [
        to_host(risk(model, state, weights, request, key)) for risk, needed in wanted if needed
    ]
    rows = pd.MultiIndex.from_product(
        [request.horizons, request.levels], names=["horizon", "level"]
    )
    names = [name for name in MEASURES if name in parts[0]]
    columns = {name: np.concatenate([part[name] for part in parts]).ravel() for name in names}
    return pd.DataFrame(columns, rows).reset_index()
