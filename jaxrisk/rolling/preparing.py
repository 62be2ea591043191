"""Check a sweep's models and data, and turn them into jobs."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import pandas as pd

from jaxrisk.data.series.checks import as_many, check_varies
from jaxrisk.data.series.inputs import by_series, warn_of_constant_windows
from jaxrisk.errors import InputError, JaxriskWarning
from jaxrisk.inference.checks import check_fixed, check_length, checked_inputs, for_portfolio
from jaxrisk.inference.methods.base import Method
from jaxrisk.inference.methods.names import Candidate, for_size
from jaxrisk.models import Model, core
from jaxrisk.models.panels.data import portfolio_table, table_shape
from jaxrisk.parameters.inputs import for_inputs, takes_inputs
from jaxrisk.risk.measures import offered
from jaxrisk.risk.weights import named_portfolios, weight_path
from jaxrisk.rolling.plan import FitGroup, Job, Layout, Settings, Source
from jaxrisk.runtime.precision import precision


class Prepared(NamedTuple):
    """The models, shaped for the data; the data, as the driver takes it; and the jobs."""

    candidates: list[Candidate]
    sources: list[Source]
    jobs: list[Job]
    too_short: list[str]

    @property
    def names(self) -> list[str]:
        return [each.model.name for each in self.candidates]


def prepared(
    candidates: Sequence[Candidate],
    data: Any,
    inputs: Any,
    weights: Any,
    settings: Settings,
    last_window_only: bool = False,
) -> Prepared:
    models, kept = (
        [each.model for each in candidates],
        slice(-settings.window * last_window_only, None),
    )
    names = pd.Index([model.name for model in models])
    if names.has_duplicates:
        raise InputError(
            f"two models are called {names[names.duplicated()][0]!r}; drop one, or tell model "
            "objects apart with model.named(...)"
        )
    if len(set(map(core.has_assets, models))) > 1:
        raise InputError("portfolio models and models of one series need separate backtests")
    if core.has_assets(models[0]):
        candidates = [for_size(each, settings.window, table_shape(data)[1]) for each in candidates]
        models = [each.model for each in candidates]
        table = portfolio_table(data, models).iloc[kept]
        _check_window("the table", len(table), settings.window)
        models, own = for_portfolio(models, table, inputs)
        sources, too_short = [_portfolios(table, own, weights, settings.window)], list[str]()
    elif weights is not None:
        raise InputError(
            f"weights need a portfolio model, such as 'dcc-gjr-std'; got {models[0].name}"
        )
    else:
        settings.request.check_for_one_series()
        models, sources, too_short = _usable_series(models, data, inputs, settings, kept)
    request = settings.request
    models = [core.for_levels(model, request.levels, request.upper) for model in models]
    with precision():
        for model in models:
            if not offered(model, request).any():
                raise InputError(f"{model.name} is fitted by a loss, so it needs the horizon 1")
            check_length(model, settings.window, settings.init, "the window")
            check_fixed(core.first_stage(model), sources[0].returns.to_numpy(), sources[0].inputs)
    if settings.combine and len(models) < 2:
        raise InputError("a combination needs at least two models")
    candidates = [c._replace(model=model) for c, model in zip(candidates, models, strict=True)]
    jobs = [
        Job(
            group,
            Layout.of(dataclasses.replace(settings, method=method), group.first_stage),
            sources,
        )
        for group, method in _groups(candidates)
    ]
    return Prepared(candidates, sources, jobs, too_short)


def _groups(candidates: Sequence[Candidate]) -> list[tuple[FitGroup, Method]]:
    groups: list[tuple[Model, Method, list[Model]]] = []
    for model, method, _ in candidates:
        stage = core.first_stage(model)
        alike = (g for g in groups if g[1] == method and eqx.tree_equal(g[0], stage))
        if group := next(alike, None):
            group[2].append(model)
        else:
            groups.append((stage, method, [model]))
    return [(FitGroup(stage, tuple(models)), method) for stage, method, models in groups]


def _check_window(name: str, length: int, window: int) -> None:
    if length < window:
        raise InputError(
            f"the window of {window:,} is longer than the data: {name} has {length:,} returns; "
            "choose a shorter window"
        )


def _usable_series(
    models: list[Model], data: Any, inputs: Any, settings: Settings, kept: slice
) -> tuple[list[Model], list[Source], list[str]]:
    """One bad series does not stop a sweep: it gets a warning, and the others go on."""
    usable, problems = as_many(data)
    tables = by_series(inputs, usable) if inputs is not None and takes_inputs(models) else {}
    available = dict.fromkeys(name for table in tables.values() for name in table)
    if usable:
        models = [for_inputs(model, available, model.name) for model in models]
    sources, varying = [], 0
    for name, series in usable.items():
        try:
            _check_window(name, len(series), settings.window)
            own = checked_inputs(models, tables.get(name), series)
            history = Source(name, series, {name: None}, own) if kept.start else None
            if kept.start and len(series) > settings.window:
                series, own = series.iloc[kept], None if own is None else own.iloc[kept]
            if own is not None:
                warn_of_constant_windows(
                    own[: settings.window if settings.expanding else None], settings.window, name
                )
            sources.append(Source(name, series, {name: None}, own, history))
            check_varies(series)  # a constant series stays, so that its status shows
            varying += 1
        except InputError as problem:
            problems.append(problem)
    if not varying:
        raise problems[0]
    for error in problems:
        warnings.warn(f"no forecasts for one series: {error}", JaxriskWarning, stacklevel=5)
    indexes = [source.returns.index for source in sources]
    if len({str(getattr(index, "tz", "no dates")) for index in indexes}) > 1:
        raise InputError(
            "all series of a backtest must have dates in one time zone, or none at all"
        )
    return models, sources, [name for name, y in usable.items() if len(y) < settings.window]


def _portfolios(
    table: pd.DataFrame, inputs: pd.DataFrame | None, weights: Any, window: int
) -> Source:
    portfolios = named_portfolios(weights)
    held = {name: weight_path(each, table, window - 1) for name, each in portfolios.items()}
    return Source(next(iter(held)) if len(held) == 1 else "assets", table, dict(held), inputs)
