"""`jaxrisk.fit`."""

import functools
import warnings
from typing import Any, Unpack

from jaxrisk.data.series.checks import as_many, as_series, check_varies, series_names
from jaxrisk.data.series.inputs import by_series
from jaxrisk.errors import InputError, JaxriskWarning, check_choice, check_count
from jaxrisk.inference.checks import check_fixed, check_length, checked_inputs, for_portfolio
from jaxrisk.inference.estimators.pooling import Pool
from jaxrisk.inference.methods.base import Method
from jaxrisk.inference.methods.names import ModelSpec, Options, candidates, for_size
from jaxrisk.inference.methods.pooled import Pooled
from jaxrisk.inference.results.fit import Fit
from jaxrisk.inference.results.panel import PooledFit
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.models.panels.data import portfolio_table, table_shape
from jaxrisk.parameters.inputs import for_inputs, takes_inputs
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.precision import in_float64
from jaxrisk.window import INITS


@in_float64
def fit(
    model: ModelSpec,
    data: Any,
    method: str | Method = "mle",
    init: str = "sample",
    seed: int = 0,
    *,
    inputs: Any = None,
    devices: int | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Estimate a model on a series of returns.

    Args:
        model: A name such as "ms2-gjr-std", or a model object.
        data: Returns in any unit, oldest first: a Series or an array, or a DataFrame for a
            portfolio model. Results come back in the same unit.
        method: "mle", "em", "map", "nuts", "ram", "smc" or, for DCC, "composite"; or a `Method`
            with its settings.
        init: "sample" starts the variance from the data's. "unconditional" starts from the
            long-run value and leaves the first return out of the likelihood, as R's MSGARCH does.
        seed: Fixes the random starts, draws and simulated paths.
        inputs: A DataFrame with a column for each input. Its row dated t holds what was known at
            the close of t; do not lag it. A model that reads no inputs ignores it.
        devices: How many devices a sampler's work is spread over; by default all.
        **options: The method's settings, such as `starts=` or `draws=`; or `bootstrap=N`.

    Returns:
        A `Fit`, or the subclass that suits the method and the model. For several series and
        the method "pooled", a `PooledFit`.

    Raises:
        InputError: If the data or a setting cannot be used. A fit that ends badly does not raise:
            it warns, and its `status` says why.

    Example:
        >>> fit = jaxrisk.fit("gjr-std", jaxrisk.load("sp500")[-1000:])
        >>> fit.forecast(levels=0.01)["var"].round(1).item()
        -4.4
    """
    chosen, *others = candidates(model, method, options, fit)
    if others:
        raise InputError("fit takes one model; jaxrisk.select fits and ranks several")
    if isinstance(chosen.method, Pooled) and len(series_names(data)) > 1:
        return _fit_panel(chosen.model, chosen.method, data, inputs, init, seed)  # type: ignore[return-value]
    if core.has_assets(chosen.model):
        chosen = for_size(chosen, *table_shape(data))
    sized, sample = prepared(chosen.model, data, inputs, init, seed)
    result = chosen.method.fit(sized, sample, Devices(devices))
    if message := result.warning():
        warnings.warn(message, JaxriskWarning, stacklevel=3)
    return result


def _fit_panel(
    model: Model, method: Pooled, data: Any, inputs: Any, init: str, seed: int
) -> PooledFit:
    method.check(model)
    panel, problems = as_many(data)
    if problems:
        raise problems[0]
    tables = by_series(inputs, panel) if inputs is not None and takes_inputs(model) else {}
    model = for_inputs(model, dict.fromkeys(n for t in tables.values() for n in t), model.name)
    pairs = {name: prepared(model, y, tables.get(name), init, seed) for name, y in panel.items()}
    pool = method.pool(next(iter(pairs.values()))[0], [sample for _, sample in pairs.values()])
    fits = {name: method.fit_at(pool, *pair) for name, pair in pairs.items()}
    for name, each in fits.items():
        if message := each.warning():
            warnings.warn(f"{name}: {message}", JaxriskWarning, stacklevel=4)
    return PooledFit(fits, functools.partial(_applied, method, pool, model, init, seed))


@in_float64
def _applied(
    method: Pooled, pool: Pool, model: Model, init: str, seed: int, data: Any, inputs: Any
) -> Fit:
    return method.fit_at(pool, *prepared(model, data, inputs, init, seed))


def prepared(model: Model, data: Any, inputs: Any, init: str, seed: int) -> tuple[Model, Sample]:
    """The model, shaped for the data's columns and inputs; and that data, checked."""
    check_choice("init", init, INITS)
    seed = check_count("seed", seed, 0, 2**32 - 1)
    if core.has_assets(model):
        assets = portfolio_table(data, [model])
        (model,), table = for_portfolio([model], assets, inputs)
        check_length(model, len(assets), init, "the data")
        check_fixed(core.first_stage(model), assets.to_numpy(), table)
        return model, Sample(assets, init, seed, table)
    returns, table = as_series(data), None
    if takes_inputs(model) and inputs is not None:
        table = by_series(inputs, [returns.name])[returns.name]
    model = for_inputs(model, None if table is None else list(table), model.name)
    model = core.for_levels(model, None)
    check_length(model, len(returns), init, "the data")
    check_varies(returns)
    table = checked_inputs([model], table, returns)
    check_fixed(core.first_stage(model), returns.to_numpy(), table)
    return model, Sample(returns, init, seed, table)
