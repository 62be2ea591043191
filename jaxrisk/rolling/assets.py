"""What a portfolio's backtest says about each asset."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxrisk.models import core
from jaxrisk.models.panels.data import warn_of_fallbacks
from jaxrisk.rolling.guards import carried_forward
from jaxrisk.rolling.parts import Parts, forecast_key
from jaxrisk.rolling.plan import Job


def note_fallbacks(job: Job, parts: Parts) -> None:
    """Name the assets that went without a model of their own."""
    model, settings = job.group.first_stage, job.layout.settings
    if not isinstance(model, core.TakesGaps):
        return
    (source,) = job.sources
    parameters = parts.results(0, len(source.returns))["parameters"]
    seen = source.returns.notna()
    counts = seen.cumsum() if settings.expanding else seen.rolling(settings.window).sum()
    observations = counts.to_numpy()[settings.window - 1 :: settings.refit_every]
    fallbacks = model.fallbacks(observations, parameters)
    warn_of_fallbacks(job.group.models[0].name, list(source.returns), fallbacks)


def contribution_table(jobs: Sequence[Job], stores: Sequence[Parts], order: list[str]) -> pa.Table:
    """A row for each portfolio, model, origin, horizon, level and asset that is held."""
    (source,), settings = jobs[0].sources, jobs[0].layout.settings
    origins, request = source.returns.index[settings.window - 1 :], settings.request
    tables = {}
    for job, parts in zip(jobs, stores, strict=True):
        results = parts.results(0, len(source.returns))
        for m, model in enumerate(job.group.models):
            for p, (position, weights) in enumerate(source.positions.items()):
                status, values = (
                    np.concatenate(results[forecast_key(m, p, name)])[: len(origins)]
                    for name in ("status", "contributions")
                )
                # Where an earlier forecast stands, so do its parts and the weights behind them.
                standing = carried_forward(status)
                held = np.asarray(weights)[settings.window - 1 :][standing]
                shown = (held != 0) & (standing >= 0)[:, None]
                day, horizon, level, asset = np.nonzero(
                    np.broadcast_to(shown[:, None, None], values[:, 0].shape)
                )
                var, es = values[standing[day], :, horizon, level, asset].astype(float).T
                columns = {
                    "series": position,
                    "model": model.name,
                    "origin": origins[day],
                    "horizon": np.array(request.horizons)[horizon],
                    "level": np.array(request.levels)[level],
                    "asset": source.returns.columns[asset],
                    "weight": held[day, asset],
                    "var": var,
                    "es": es,
                }
                tables[p, order.index(model.name)] = pd.DataFrame(columns)
    whole = pd.concat([tables[key] for key in sorted(tables)], ignore_index=True)
    return pa.Table.from_pandas(whole, preserve_index=False, nthreads=1)
