"""From a source's raw results to its rows of the forecasts and fits tables."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxrisk.data.series.checks import extended_index
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.risk.measures import offered
from jaxrisk.risk.table import MEASURES
from jaxrisk.rolling.combination import combined
from jaxrisk.rolling.guards import carried_forward
from jaxrisk.rolling.parts import Parts, forecast_key
from jaxrisk.rolling.plan import Job, Settings, Source
from jaxrisk.status import status_names

_PREDICTIVE = ("mean", "volatility")


class Tables:
    """Builds the rows of one source at a time, so that a sweep need never be in memory whole."""

    def __init__(self, jobs: Sequence[Job], stores: Sequence[Parts], order: Sequence[str]) -> None:
        self._jobs, self._stores, self._order = jobs, stores, order
        self._settings = jobs[0].layout.settings
        self._names = [ParameterSpace(job.group.first_stage).names for job in jobs]
        self._models = {model.name: model for job in jobs for model in job.group.models}

    def _offered(self, model: str, rows: int) -> np.ndarray:
        """Which of a model's rows it has a forecast for."""
        return np.resize(offered(self._models[model], self._settings.request).ravel(), rows)

    def __iter__(self) -> Iterator[tuple[pd.DataFrame, pa.Table]]:
        for index, source in enumerate(self._jobs[0].sources):
            yield self._of_source(index, source)

    def _of_source(self, index: int, source: Source) -> tuple[pd.DataFrame, pa.Table]:
        settings = self._settings
        frames = [_frame(source, weights, settings) for weights in source.positions.values()]
        origins = source.returns.index[settings.window - 1 :: settings.refit_every]
        forecasts, fits, parameters = {}, {}, {}
        for job, parts, names in zip(self._jobs, self._stores, self._names, strict=True):
            results = parts.results(index, len(source.returns))
            for m, model in enumerate(job.group.models):
                for p, position in enumerate(source.positions):
                    columns = _under(results, forecast_key(m, p, ""))
                    rows = _forecast_rows(frames[p], columns, settings)
                    forecasts[position, model.name] = _labelled(rows, position, model.name)
                columns = _under(results, forecast_key(m, 0, ""))
                fit = {
                    "origin": origins,
                    "loglik": results["loglik"].astype(float),
                    "status": status_names(columns["status"][:, 0]),
                    "evaluations": results["evaluations"].astype(np.int64),
                }
                fits[model.name] = _labelled(pd.DataFrame(fit), source.name, model.name)
                estimates = dict(zip(names, results["parameters"].T, strict=True))
                parameters[model.name] = pd.DataFrame(
                    estimates | _under(columns, "later/"), range(len(origins)), dtype=float
                )
        ordered = []
        for position in source.positions:
            rows = pd.concat([forecasts[position, name] for name in self._order])
            ordered += [
                rows[np.concatenate([self._offered(name, len(frames[0])) for name in self._order])],
                *(combined(rows, how, settings.request.side) for how in settings.combine),
            ]
        table = pa.Table.from_pandas(
            pd.concat([fits[name] for name in self._order]), preserve_index=False
        )
        values = pd.concat([parameters[name] for name in self._order])
        return pd.concat(ordered, ignore_index=True), table.append_column(
            "parameters", _as_struct(values)
        )


def _under(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def _labelled(rows: pd.DataFrame, series: str, model: str) -> pd.DataFrame:
    rows.insert(0, "series", series)
    rows.insert(1, "model", model)
    return rows


def _as_struct(values: pd.DataFrame) -> pa.Array:
    """A field for each parameter of any model, null where a row's model has none."""
    if not len(values.columns):
        return pa.nulls(len(values))
    fields = [pa.array(column.to_numpy(), from_pandas=True) for _, column in values.items()]
    return pa.StructArray.from_arrays(fields, list(values.columns))


def _frame(source: Source, weights: np.ndarray | None, settings: Settings) -> pd.DataFrame:
    """What every model's rows have in common. They run by origin, then horizon, then level."""
    horizons, levels = np.array(settings.request.horizons), np.array(settings.request.levels)
    values = source.returns.to_numpy()
    origins = np.arange(settings.window - 1, len(values))
    padded = np.concatenate([values, np.full((horizons[-1], *values.shape[1:]), np.nan)])
    total, realized = np.zeros_like(values[origins]), []
    for day in range(1, horizons[-1] + 1):
        total = total + padded[origins + day]
        if day in horizons:
            realized.append(total if weights is None else (total * weights[origins]).sum(axis=1))
    origin, horizon, level = (
        a.ravel() for a in np.meshgrid(origins, horizons, levels, indexing="ij")
    )
    dates = extended_index(source.returns.index, horizons[-1])
    columns = {
        "origin": dates[origin],
        "date": dates[origin + horizon],
        "horizon": horizon,
        "level": level,
    }
    return pd.DataFrame(
        columns | {"realized": np.repeat(np.stack(realized, 1).ravel(), len(levels))}
    )


def _forecast_rows(
    frame: pd.DataFrame, columns: dict[str, np.ndarray], settings: Settings
) -> pd.DataFrame:
    each = len(settings.request.horizons) * len(settings.request.levels)
    daily = {
        name: values.reshape(-1, *values.shape[2:])[: len(frame) // each]
        for name, values in columns.items()
        if not name.startswith("later/")
    }
    status = daily.pop("status")
    standing = carried_forward(status)
    own, one_day = standing == np.arange(len(status)), frame["horizon"].to_numpy() == 1

    def risk(name: str) -> np.ndarray:
        return (
            np.where(standing[:, None, None] >= 0, daily[name][standing], np.nan)
            .astype(float)
            .ravel()
        )

    def about_tomorrow(name: str) -> np.ndarray:
        known = one_day if name in _PREDICTIVE else one_day & frame["realized"].notna().to_numpy()
        return np.where(known, np.repeat(np.where(own, daily[name], np.nan), each), np.nan).astype(
            float
        )

    scores = sorted(name for name in daily if name.startswith("crps"))
    return pd.DataFrame(
        {name: frame[name] for name in ("origin", "date", "horizon", "level")}
        | {name: risk(name) for name in MEASURES[:2]}
        | {"realized": frame["realized"], "status": np.repeat(status_names(status), each)}
        | {name: risk(name) for name in MEASURES[2:] if name in daily}
        | {name: about_tomorrow(name) for name in (*_PREDICTIVE, "pit", "log_score", *scores)}
    )
