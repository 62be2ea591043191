"""The way in for every verb: check the data and its inputs, and shape the models for them."""

import contextlib
import logging
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxrisk.data.series.checks import (
    as_columns,
    as_many,
    as_returns,
    as_series,
    as_table,
    check_varies,
    warn_of_gaps,
)
from jaxrisk.data.series.inputs import by_asset, by_series, matched
from jaxrisk.errors import BadCell, InputError, check_choice, check_count, listing
from jaxrisk.inference.checks import check_assets, check_fixed, check_length
from jaxrisk.inference.names import Candidate, for_size
from jaxrisk.inference.own_models import check_on_sample, holding_idle_leaves
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.parameters.inputs import (
    for_inputs,
    input_names,
    needed_inputs,
    takes_inputs,
    variance_inputs,
)
from jaxrisk.risk.judging import THIN_SHARE
from jaxrisk.risk.request import Request
from jaxrisk.runtime.precision import in_float64
from jaxrisk.runtime.program_names import is_own_code
from jaxrisk.window import INITS


class Prepared(NamedTuple):
    """The models, shaped for the data, and that data.

    Attributes:
        samples: Each usable series by name; for a portfolio, its one table.
        problems: What is wrong with each series that cannot be used.
        sound_parts: For each series with a bad cell, the days before that cell.
        names: Every series that was given, in order.
    """

    candidates: list[Candidate]
    samples: dict[str, Sample]
    problems: dict[str, InputError]
    sound_parts: dict[str, Sample]
    names: list[str]

    @property
    def models(self) -> list[Model]:
        return [each.model for each in self.candidates]

    @property
    def sample(self) -> Sample:
        """The first sample, which is the only one unless `many` were asked for."""
        return next(iter(self.samples.values()))


@in_float64
def prepared(
    candidates: Sequence[Candidate],
    data: Any,
    inputs: Any,
    init: str,
    seed: int,
    *,
    many: bool = False,
    sparing: bool = False,
    window: int | None = None,
    last_window_only: bool = False,
    request: Request | None = None,
    lenient: Collection[str] = (),
) -> Prepared:
    """Check what `fit`, `forecast` and `backtest` were given.

    Args:
        many: The data may hold several series, and one that is bad does not stop the others.
        sparing: Nor does one that is too short or constant.
        window: The returns that each fit sees; by default all of them.
        last_window_only: A portfolio's earlier dates are not needed, so they are not checked.
        request: The forecasts that are wanted, for a model that is fitted at each level.
        lenient: The names of models that read zeros where a series lacks an input.
    """
    check_choice("init", init, INITS)
    seed, data = check_count("seed", seed, 0, 2**32 - 1), as_returns(data)
    columns, problems = as_columns(data), dict[str, InputError]()
    if len({core.has_assets(each.model) for each in candidates}) > 1:
        raise InputError("portfolio models and models of one series need separate backtests")
    if portfolio := core.has_assets(candidates[0].model):
        days = window or max(map(np.size, columns.values()))
        candidates = [for_size(each, days, len(columns)) for each in candidates]
    models = [each.model for each in candidates]
    tables = by_series(inputs, columns) if inputs is not None and takes_inputs(models) else {}
    available = dict.fromkeys(name for table in tables.values() for name in table)
    models = [for_inputs(model, available, model.name) for model in models]
    if portfolio:
        table = _assets(data, models).iloc[-(window or 0) * last_window_only :]
        check_window("the table", len(table), window or 0)
        check_assets(table, any(map(core.has_likelihood, models)))
        models = [core.for_columns(model, list(table)) for model in models]
        samples = {"assets": Sample(table, init, seed, _inputs(models, tables, table))}
    else:
        series, problems = as_many(data) if many else ({next(iter(columns)): as_series(data)}, {})
        samples = {}
        for name, returns in series.items():
            try:
                samples[name] = Sample(
                    returns, init, seed, _inputs(models, tables, returns, lenient)
                )
            except InputError as problem:
                problems[name] = problem
        if not samples:
            raise next(iter(problems.values()))
    if not portfolio and not any(model._allows_zeros for model in models):
        _note_thin(samples, window if last_window_only else None)
    levels, upper = (request.levels, request.upper) if request else (None, False)
    models = [core.for_levels(model, levels, upper) for model in models]
    if sparing:
        problems |= _unfit(models, samples)
        if not (samples := {name: each for name, each in samples.items() if name not in problems}):
            raise next(iter(problems.values()))
    _check_sizes(
        models, [next(iter(samples.values()))] if sparing else list(samples.values()), window
    )
    models = _vetted(candidates, models, next(iter(samples.values())))
    candidates = [each._replace(model=m) for each, m in zip(candidates, models, strict=True)]
    sound_parts = {}
    for name, error in problems.items():
        if isinstance(error, BadCell) and len(before := error.before):
            with contextlib.suppress(InputError):
                sound_parts[name] = Sample(
                    before, init, seed, _inputs(models, tables, before, lenient)
                )
    return Prepared(candidates, samples, problems, sound_parts, list(columns))


def _note_thin(samples: Mapping[str, Sample], days: int | None) -> None:
    shares = {k: (s.returns.to_numpy()[-(days or 0) :] == 0).mean() for k, s in samples.items()}
    if thin := [f"{k} ({share:.0%})" for k, share in shares.items() if THIN_SHARE < share < 1]:
        logging.getLogger("jaxrisk").warning(
            "many returns are zero in %s; 'recommended', or 'thin-' before a model's name, allows "
            "for days without a trade",
            listing(thin),
        )


def _vetted(candidates: Sequence[Candidate], models: list[Model], sample: Sample) -> list[Model]:
    """Check users' models on the sample, and fix the parameters that have no gradient.

    They stay free for a sampler, which can move them without one.
    """
    if is_own_code(jax.tree.structure(models)):
        return models
    for model in models:
        check_on_sample(model, sample)
    return [
        model if each.method.samples else holding_idle_leaves(model, sample.window)
        for each, model in zip(candidates, models, strict=True)
    ]


def _assets(data: Any, models: Sequence[Model]) -> pd.DataFrame:
    gaps = all(map(core.takes_gaps, models))
    try:
        table = as_table(data, gaps)
    except InputError as error:
        if gaps or "NaN" not in str(error):
            raise
        raise InputError(f"{error}. Copulas, DCC and fhs take gaps") from None
    warn_of_gaps(table)
    return table


def _inputs(
    models: Sequence[Model],
    tables: Mapping[str, pd.DataFrame],
    returns: Any,
    lenient: Collection[str] = (),
) -> pd.DataFrame | None:
    """The inputs that the models read, on the dates of the returns; None if they read none."""
    if not (names := input_names(models)):
        return None
    if isinstance(returns, pd.DataFrame):
        return by_asset(tables, returns, names, variance_inputs(models))
    needed = needed_inputs([model for model in models if model.name not in lenient])
    table, variances = tables.get(returns.name), variance_inputs(models)
    if table is None and needed:
        raise InputError(f"{returns.name} has no inputs; it needs {', '.join(names)}")
    if table is not None and needed.issuperset(names):
        return matched(table, returns, names, variances)
    found = pd.DataFrame(0.0, returns.index, names)
    for name in () if table is None else names:
        if name in needed or (name in table and table[name].fillna(0).any()):  # type: ignore[index, operator]
            own = table if name in needed else _zero_until_it_begins(table[name])  # type: ignore[index]
            found[name] = matched(own, returns, [name], variances)[name]  # type: ignore[arg-type]
    return found


def _zero_until_it_begins(values: pd.Series) -> pd.DataFrame:
    values = values.sort_index(kind="stable")
    return values.where(values.notna().cummax(), 0).to_frame()


def _unfit(models: Sequence[Model], samples: Mapping[str, Sample]) -> dict[str, InputError]:
    """What is wrong with each series that is too short or constant."""
    problems: dict[str, InputError] = {}
    enough = np.inf
    for name, sample in samples.items():
        try:
            for model in models if len(sample.returns) < enough else ():
                check_length(model, len(sample.returns), sample.init, name)
            enough = min(enough, len(sample.returns))
            check_varies(sample.returns)
        except InputError as problem:
            problems[name] = problem
    return problems


def _check_sizes(models: Sequence[Model], samples: list[Sample], window: int | None) -> None:
    first = next((each for each in samples if len(each.returns) >= (window or 0)), samples[0])
    check_window(str(getattr(first.returns, "name", "")), len(first.returns), window or 0)
    for model in models:
        if window:
            check_length(model, window, first.init, "the window")
        for each in () if window else samples:
            title = "the data" if len(samples) == 1 else each.returns.name
            check_length(model, len(each.returns), each.init, title)
            if each.returns.ndim == 1:
                check_varies(each.returns)
        check_fixed(core.first_stage(model), first.returns.to_numpy(), first.inputs)


def check_window(name: str, length: int, window: int) -> None:
    if length < window:
        raise InputError(
            f"the window of {window:,} is longer than the data: {name} has {length:,} returns; "
            "choose a shorter window"
        )
