"""The data that an estimated model is applied to."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxrisk.data.series.checks import (
    as_columns,
    as_returns,
    as_series,
    as_table,
    check_varies,
    warn_of_gaps,
)
from jaxrisk.data.series.inputs import by_asset, by_series, matched
from jaxrisk.errors import InputError, JaxriskWarning, listing
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.parameters.inputs import variance_inputs

# Percent against decimals is a factor of 100.
_SUSPECT_SCALE = 20


def sample_like(fitted: Sample, model: Model, data: Any, inputs: Any) -> Sample:
    """`data`, checked, with the columns and the inputs that `model` was estimated on."""
    data = as_returns(data)
    gaps = core.takes_gaps(model)
    returns: Any = as_table(data, gaps) if core.has_assets(model) else as_series(data)
    if core.has_assets(model):
        for name in fitted.returns.columns.difference(returns.columns):
            raise InputError(f"the fit is of {listing(fitted.returns)}; the data lacks {name!r}")
        returns = returns[fitted.returns.columns]
        warn_of_gaps(returns)
    stage = core.first_stage(model)
    needed = max(2, core.least_observations(stage)) + core.conditioning(stage, fitted.init)
    if len(returns) < needed:
        raise InputError(
            f"too few observations: {model.name} needs at least {needed}, "
            f"and the data has {len(returns)}"
        )
    for _, column in returns.items() if core.has_assets(model) else [("", returns)]:
        if core.has_likelihood(model):
            check_varies(column)
    ratios = np.atleast_1d(returns.std() / fitted.returns.std())
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    for ratio in ratios[np.abs(np.log(ratios)) > np.log(_SUSPECT_SCALE)][:1]:
        message = f"these returns vary {ratio:.3g} times as much as those of the fit; same units?"
        warnings.warn(message, JaxriskWarning, stacklevel=4)
    table = None
    if fitted.inputs is not None:
        names = list(fitted.inputs.columns.unique(0))
        if inputs is None:
            raise InputError(f"{model.name} reads {', '.join(names)}; pass them as inputs=")
        given, variances = by_series(inputs, as_columns(data)), variance_inputs([model])
        if core.has_assets(model):
            table = by_asset(given, returns, names, variances)
        else:
            table = matched(given[returns.name], returns, names, variances)
    return dataclasses.replace(fitted, returns=returns, inputs=table)
