"""What a portfolio's backtest says about each asset."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxrisk.errors import JaxriskWarning, listing
from jaxrisk.models import core
from jaxrisk.rolling.guards import Joined, judged_forecasts
from jaxrisk.rolling.parts import Parts
from jaxrisk.rolling.plan import Estimation
from jaxrisk.rolling.recipe import RECOMMENDED
from jaxrisk.rolling.source import Source
from jaxrisk.rolling.tables import Rules


def note_fallbacks(estimation: Estimation, parts: Parts) -> None:
    """Name the assets that went without a model of their own."""
    model, settings = estimation.group.first_stage, estimation.layout.settings
    if not core.takes_gaps(model):
        return
    (source,) = estimation.sources
    parameters = parts.results({0: len(source.returns)})["parameters"]
    seen = source.returns.notna()
    counts = seen.cumsum() if settings.expanding else seen.rolling(settings.window).sum()
    observations = counts.to_numpy()[settings.window - 1 :: settings.refit_every]
    days = settings.window + settings.expanding * settings.refit_every * np.arange(len(parameters))
    fallbacks = model.fallbacks(observations, days, parameters)  # type: ignore[attr-defined]
    counts = pd.Series(fallbacks.sum(axis=0), list(source.returns))
    counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
    if len(counts):
        warnings.warn(
            f"{estimation.group.models[0].name}: in some of the {len(fallbacks):,} refits, these "
            "assets had too few returns or no sound fit, and took their volatility from the "
            "others': " + listing(f"{name} ({count:,})" for name, count in counts.items()),
            JaxriskWarning,
            stacklevel=2,
        )


def contribution_table(source: Source, stores: Sequence[Parts], rules: Rules) -> pa.Table:
    """A row for each portfolio, model, origin, horizon, level and asset that is held."""
    first, request = rules.windows.window - 1, rules.windows.request
    results = [parts.results({0: len(source.returns)}) for parts in stores]
    data, tables = Joined([source], rules.windows), []
    for position, (name, weights) in enumerate(source.positions.items()):
        found = {
            model.name: judged_forecasts(results[model.estimation], model, data, position)
            for model in rules.models
        }
        if rules.recipe:
            found[RECOMMENDED] = found[rules.recipe.names[0]]  # a portfolio's recipe has one member
        for model in rules.shown:
            values, standing = found[model.name]["contributions"], found[model.name]["standing"]
            # Where an earlier forecast stands, so do its parts and the weights behind them.
            held = np.asarray(weights)[first:][standing]
            shown = (held != 0) & (standing >= 0)[:, None]
            shown[: rules.windows.skipped(source.returns.index)] = False
            day, horizon, level, asset = np.nonzero(
                np.broadcast_to(shown[:, None, None], values[:, 0].shape)
            )
            var, es = values[day, :, horizon, level, asset].astype(float).T
            columns = {
                "series": name,
                "model": model.name,
                "origin": source.returns.index[first + day],
                "horizon": np.array(request.horizons)[horizon],
                "level": np.array(request.levels)[level],
                "asset": source.returns.columns[asset],
                "weight": held[day, asset],
                "var": var,
                "es": es,
            }
            tables.append(pd.DataFrame(columns))
    whole = pd.concat(tables, ignore_index=True)
    return pa.Table.from_pandas(whole, preserve_index=False, nthreads=1)
