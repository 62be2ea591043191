"""Judge a backtest's raw forecasts, by the same checks as those of a single fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrisk.risk import judging
from jaxrisk.risk.judging import Traits, Yardsticks
from jaxrisk.risk.request import Request
from jaxrisk.risk.training_dates import TrainingDates
from jaxrisk.rolling.source import Source
from jaxrisk.rolling.start import position_of
from jaxrisk.segments import Segments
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


class Joined:
    """Some sources end to end, so that their rows are made together. A table is always alone.

    Attributes:
        days, origins, refits: Where each source's lie.
        refit: For each origin, the refit that it forecasts from.
        weights: Those of each position.
    """

    def __init__(self, sources: Sequence[Source], windows: Windows) -> None:
        values, every = [source.returns.to_numpy() for source in sources], windows.refit_every
        self.sources, self.windows = sources, windows
        self.returns = np.concatenate(values) if len(values) > 1 else values[0]
        self.weights = list(sources[0].positions.values())
        self.days = Segments.of(values)
        self.origins = Segments(self.days.sizes - windows.window + 1)
        self.refits = Segments(-(-self.origins.sizes // every))
        self.refit = self.origins.counting_from(self.refits.starts * every) // every
        self._yardsticks: dict[tuple[int, bool], Yardsticks] = {}

    def yardsticks(self, position: int, by_asset: bool) -> Yardsticks:
        if (position, by_asset) not in self._yardsticks:
            rule = (self.windows.window, self.windows.expanding, by_asset, self.days)
            found = judging.yardsticks(self.returns, self.weights[position], *rule)
            self._yardsticks[position, by_asset] = found
        return self._yardsticks[position, by_asset]

    def by_origin(self, values: np.ndarray) -> np.ndarray:
        """Turn values by refit and day into values by origin."""
        days, flat = values.shape[1], values.reshape(-1, *values.shape[2:])
        if days == 1:
            return flat
        stretches = zip(self.refits.starts * days, self.origins.sizes, strict=True)
        return np.concatenate([flat[start : start + size] for start, size in stretches])


def forecast_key(model: int, position: int, column: str) -> str:
    return f"forecast/{model}/{position}/{column}"


def under(arrays: Columns, prefix: str) -> Columns:
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def judged_forecasts(results: Columns, model: Forecaster, data: Joined, position: int) -> Columns:
    """The model's forecasts by origin, each with its final status.

    `standing` tells, for each origin, whose forecast it holds: its own, unless an earlier release
    repeated an older one.
    """
    columns = {
        name: data.by_origin(values)
        for name, values in under(results, forecast_key(model.number, position, "")).items()
        if not name.startswith("later/")
    }
    windows, refit, own = data.windows, data.refit, columns["status"]
    if "level_status" in results:
        levels = np.array(model.traits.levels)
        places = levels.searchsorted(windows.request.levels) % len(levels)
        own = np.maximum(own[:, None], results["level_status"][refit][:, places])[:, None]
    facts = data.yardsticks(position, model.traits.by_asset)
    rule = (windows.request, windows.window, windows.expanding, facts, data.days)
    held = data.weights[position]
    found = judging.guarded(model.traits, columns | {"status": own}, data.returns, held, *rule)
    found["standing"] = np.arange(len(refit))
    if results[JUDGED].any():
        return _as_first_stored(found, columns, results[JUDGED][refit], data.origins)
    return found


def _as_first_stored(
    found: Columns, raw: Columns, stored: np.ndarray, origins: Segments
) -> Columns:
    """Restore what runs of formats 1 and 2 recorded: the last good forecast, repeated."""
    usable = np.where(raw["status"] < Status.IMPLAUSIBLE, np.arange(len(stored)), -1)
    latest = np.concatenate([np.maximum.accumulate(usable[own]) for own in origins.slices])
    standing = np.where(stored, latest, found["standing"])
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
