"""Judge a backtest's raw forecasts, by the same checks as those of a single fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrisk.risk import judging
from jaxrisk.risk.judging import Traits, Yardsticks
from jaxrisk.risk.request import Request
from jaxrisk.risk.training_dates import TrainingDates
from jaxrisk.rolling.source import Source
from jaxrisk.rolling.start import position_of
from jaxrisk.status import Status

Columns = dict[str, np.ndarray]
# Marks the refits of formats 1 and 2, whose statuses were final when they were stored.
JUDGED = "judged"


class Forecaster(NamedTuple):
    """What the tables need to know of a model. It holds no JAX object.

    Attributes:
        estimation, number: Which estimation fits the model, and which of its models this is.
        parameters: The names of what that estimation estimates.
        trained: For a frozen fit, the data that it has seen.
    """

    name: str
    estimation: int
    number: int
    traits: Traits
    parameters: list[str]
    trained: TrainingDates | None = None


class Windows(NamedTuple):
    """Where a backtest's windows lie, and what is forecast from each."""

    request: Request
    window: int
    expanding: bool
    refit_every: int
    start: pd.Timestamp | int | None = None

    def skipped(self, index: pd.Index) -> int:
        """How many of a series' first origins forecast a date before `start`."""
        return 0 if self.start is None else max(position_of(self.start, index) - self.window, 0)

    def yardsticks(self, source: Source, position: int, by_asset: bool) -> Yardsticks:
        returns, weights = source.returns.to_numpy(), list(source.positions.values())[position]
        return judging.yardsticks(returns, weights, self.window, self.expanding, by_asset)


def forecast_key(model: int, position: int, column: str) -> str:
    return f"forecast/{model}/{position}/{column}"


def under(arrays: Columns, prefix: str) -> Columns:
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def judged_forecasts(
    results: Columns,
    model: Forecaster,
    source: Source,
    position: int,
    windows: Windows,
    facts: Yardsticks | None = None,
) -> Columns:
    """The model's forecasts by origin, each with its final status.

    `standing` tells, for each origin, whose forecast it holds: its own, unless an earlier release
    repeated an older one.
    """
    origins = len(source.returns) - windows.window + 1
    columns = {
        name: values.reshape(-1, *values.shape[2:])[:origins]
        for name, values in under(results, forecast_key(model.number, position, "")).items()
        if not name.startswith("later/")
    }
    refit, own = np.arange(origins) // windows.refit_every, columns["status"]
    if "level_status" in results:
        levels = np.array(model.traits.levels)
        places = levels.searchsorted(windows.request.levels) % len(levels)
        own = np.maximum(own[:, None], results["level_status"][refit][:, places])[:, None]
    returns, weights = source.returns.to_numpy(), list(source.positions.values())[position]
    rule = (windows.request, windows.window, windows.expanding, facts)
    found = judging.guarded(model.traits, columns | {"status": own}, returns, weights, *rule)
    found["standing"] = np.arange(origins)
    if results[JUDGED].any():
        return _as_first_stored(found, columns, results[JUDGED][refit])
    return found


def _as_first_stored(found: Columns, raw: Columns, stored: np.ndarray) -> Columns:
    """Restore what runs of formats 1 and 2 recorded: the last good forecast, repeated."""
    usable = np.where(raw["status"] < Status.IMPLAUSIBLE, np.arange(len(stored)), -1)
    standing = np.where(stored, np.maximum.accumulate(usable), found["standing"])
    result = found | {"standing": standing}
    for name in found.keys() & {*judging.MEASURES, "contributions"}:
        result[name] = found[name].astype(float)
        result[name][stored] = raw[name][standing[stored]]
        result[name][standing < 0] = np.nan
    old = raw["status"][:, None, None]
    return result | {"status": np.where(stored[:, None, None], old, found["status"])}


def fit_statuses(results: Columns, model: Forecaster, of_windows: np.ndarray | int) -> np.ndarray:
    """For each refit, the status of its estimates and of its window, whatever is forecast."""
    status = np.maximum(
        results[forecast_key(model.number, 0, "status")][:, 0], model.traits.of_windows(of_windows)
    )
    if "level_status" in results:
        return np.maximum(status, results["level_status"].max(axis=1))
    return status
