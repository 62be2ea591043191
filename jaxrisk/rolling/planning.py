"""Check a sweep's models and data, and turn them into estimations."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import pandas as pd

from jaxrisk.data.indexes import is_intraday, local_days
from jaxrisk.data.series.checks import check_varies
from jaxrisk.data.series.inputs import warn_of_constant_windows
from jaxrisk.errors import InputError, JaxriskWarning
from jaxrisk.inference.frozen import Frozen
from jaxrisk.inference.method import Method
from jaxrisk.inference.names import Candidate
from jaxrisk.inference.pooled.method import Pooled
from jaxrisk.inference.preparing import Prepared, check_window, prepared
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.risk.measures import offered
from jaxrisk.risk.weights import named_portfolios, weight_path
from jaxrisk.rolling.plan import Estimation, FitGroup, Layout, Settings, Source, usual_chain_lengths
from jaxrisk.rolling.recipe import RECOMMENDED
from jaxrisk.rolling.start import check_start, from_start


class Plan(NamedTuple):
    """The models, shaped for the data; the data, as the driver takes it; and the estimations.

    Attributes:
        left_out: The status of each series that gets no forecasts.
        given: The names of all the series, in the order in which they were given.
    """

    settings: Settings
    candidates: list[Candidate]
    sources: list[Source]
    estimations: list[Estimation]
    left_out: dict[str, str]
    given: list[str]

    @property
    def groups(self) -> list[list[str]]:
        """The names of each estimation's models."""
        return [[model.name for model in each.group.models] for each in self.estimations]

    @property
    def names(self) -> list[str]:
        return [each.model.name for each in self.candidates]

    def with_series(self, series: dict[str, Source]) -> "Plan":
        """The same plan for other values of the panel's series."""
        sources, panel = [series[source.name] for source in self.sources], list(series.values())
        estimations = [
            dataclasses.replace(estimation, sources=sources, panel=panel)
            for estimation in self.estimations
        ]
        return self._replace(sources=sources, estimations=estimations)


def planned(
    candidates: Sequence[Candidate],
    data: Any,
    inputs: Any,
    weights: Any,
    settings: Settings,
    last_window_only: bool = False,
    platform: str = "cpu",
    stored_groups: Sequence[Sequence[str]] = (),
) -> Plan:
    """Plan a backtest. A `chain_length` of zero asks for what suits the `platform`.

    `stored_groups` names the models that share each estimation of a stored run. They stay together.
    """
    _check_models([each.model for each in candidates], weights, settings)
    sizes: dict[str, Any] = {"window": settings.window, "last_window_only": last_window_only}
    sizes["lenient"] = settings.recipe.names if settings.recipe else ()
    conventions = (settings.init, settings.seed)
    work = prepared(
        candidates, data, inputs, *conventions, many=True, request=settings.request, **sizes
    )
    for model in work.models:
        if not offered(model, settings.request).any():
            raise InputError(f"{model.name} is fitted by a loss, so it needs the horizon 1")
    if core.has_assets(work.models[0]):
        sources = panel = [_portfolios(work.sample, weights, settings.window)]
        left_out = dict[str, str]()
    else:
        sources, panel, left_out = _usable_series(work, settings, last_window_only)
    for model, method, _ in work.candidates:
        if isinstance(method, Frozen):
            method.check(model, sources[0].returns)
    if (start := settings.start) is not None:
        check_start(start, sources, settings.window)
        pools = any(isinstance(each.method, Pooled) for each in candidates)
        if not (pools or settings.expanding or "minimum-score" in settings.combine):
            rule = (start, settings.window, settings.refit_every)
            sources = panel = [from_start(source, *rule) for source in sources]
    if not settings.chain_length:
        origins = sum(len(source.returns) - settings.window + 1 for source in sources)
        usual, scouted = usual_chain_lengths(platform, origins)
        settings = dataclasses.replace(settings, chain_length=usual, scouted_chain_length=scouted)
    by_name = {each.model.name: each for each in work.candidates}
    kept = [[by_name.pop(name) for name in names if name in by_name] for names in stored_groups]
    groups = [group for some in (*kept, list(by_name.values())) for group in _groups(some)]
    estimations = [
        Estimation(
            group,
            Layout.of(dataclasses.replace(settings, method=method), group.first_stage),
            sources,
            panel,
        )
        for group, method in groups
    ]
    return Plan(settings, work.candidates, sources, estimations, left_out, work.names)


def _check_models(models: Sequence[Model], weights: Any, settings: Settings) -> None:
    names = pd.Index([model.name for model in models])
    for name in names[names.duplicated()]:
        raise InputError(
            f"two models are called {name!r}; drop one, or tell model objects apart with "
            "model.named(...). Backtest two fits of one model apart, and join them with collect"
        )
    for name in names.intersection(list(settings.combine)):
        raise InputError(
            f"a model and a combination are both called {name!r}; give the model another name with "
            "model.named(...)"
        )
    hidden = settings.recipe.names if settings.recipe else ()
    if hidden and RECOMMENDED in names:
        raise InputError(
            f"two models are called {RECOMMENDED!r}; rename yours with model.named(...)"
        )
    if settings.combine and len(models) - len(hidden) + bool(hidden) < 2:
        raise InputError("a combination needs at least two models")
    if not any(map(core.has_assets, models)):
        if weights is not None:
            raise InputError(
                f"weights need a portfolio model, such as 'dcc-gjr-std'; got {models[0].name}"
            )
        settings.request.check_for_one_series()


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


def _usable_series(
    work: Prepared, settings: Settings, last_window_only: bool
) -> tuple[list[Source], list[Source], dict[str, str]]:
    """The series to forecast, every usable series whole, and the status of those left out.

    One bad series does not stop a sweep: it gets a warning, and the others go on.
    """
    window, problems = settings.window, list(work.problems.values())
    left_out = dict.fromkeys(work.problems, "bad_data")
    samples = work.samples | work.sound_parts
    panel = _in_one_zone(
        [
            Source(k, samples[k].returns, {k: None}, samples[k].inputs)
            for k in work.names
            if k in samples
        ]
    )
    sources, varying, cut_short = [], 0, set[str]()
    if "minimum-score" in settings.combine:
        # Other series' weights have learnt from the days before the bad cell, and must not move.
        cut_short = {name for name, part in work.sound_parts.items() if len(part.returns) >= window}
    for source in (each for each in panel if each.name in work.samples or each.name in cut_short):
        try:
            left_out[source.name] = "too_short"
            check_window(source.name, len(source.returns), window)
            del left_out[source.name]
            source = source.last(window) if last_window_only else source
            if source.inputs is not None:
                first = source.inputs[: window if settings.expanding else None]
                warn_of_constant_windows(first.loc[:, source.inputs.any()], window, source.name)
            sources.append(source)
            check_varies(source.returns)  # a constant series stays, so that its status shows
            varying += 1
        except InputError as problem:
            if sources and sources[-1] is source:
                problem = InputError(f"{problem}; its rows have the status constant_window")
            problems.append(problem)
    if not varying:
        raise problems[0]
    for error in problems:
        ends = any(error is work.problems[name] for name in cut_short)
        lead = "one series' forecasts end early" if ends else "no forecasts for one series"
        warnings.warn(f"{lead}: {error}", JaxriskWarning, stacklevel=5)
    return sources, panel, left_out


def _in_one_zone(sources: list[Source]) -> list[Source]:
    """Give all series one kind of date, since they share the results' columns of dates."""
    indexes: list[Any] = [source.returns.index for source in sources]
    if len({str(getattr(index, "tz", "no dates")) for index in indexes}) == 1:
        return sources
    dated = all(isinstance(index, pd.DatetimeIndex) for index in indexes)
    if dated and not any(map(is_intraday, indexes)):
        indexes = [local_days(index) for index in indexes]
    elif dated and all(index.tz is not None for index in indexes):
        indexes = [index.tz_convert("UTC") for index in indexes]
    else:
        raise InputError(
            "the series of a backtest must all have dates or all have none, and intraday ones must "
            "all have a time zone or all have none"
        )
    return [source.dated(index) for source, index in zip(sources, indexes, strict=True)]


def _portfolios(sample: Sample, weights: Any, window: int) -> Source:
    table = sample.returns
    held = {
        k: weight_path(each, table, window - 1) for k, each in named_portfolios(weights).items()
    }
    name = next(iter(held)) if len(held) == 1 else "assets"
    return Source(name, table, dict(held), sample.inputs)
