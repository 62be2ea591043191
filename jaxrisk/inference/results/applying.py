"""The data that an estimated model is applied to."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxrisk.data.series.checks import as_series, check_varies
from jaxrisk.data.series.inputs import by_series, matched
from jaxrisk.errors import InputError, JaxriskWarning
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.models.panels.data import inputs_by_asset, listing, portfolio_table
from jaxrisk.parameters.inputs import variance_inputs

# Percent against decimals is a factor of 100.
_SUSPECT_SCALE = 20


def sample_like(fitted: Sample, model: Model, data: Any, inputs: Any) -> Sample:
    """`data`, checked, with the columns and the inputs that `model` was estimated on."""
    returns: Any = portfolio_table(data, [model]) if core.has_assets(model) else as_series(data)
    if core.has_assets(model):
        for name in fitted.returns.columns.difference(returns.columns):
            raise InputError(f"the fit is of {listing(fitted.returns)}; the data lacks {name!r}")
        returns = returns[fitted.returns.columns]
    stage = core.first_stage(model)
    needed = max(2, core.least_observations(stage)) + core.conditioning(stage, fitted.init)
    if len(returns) < needed:
        raise InputError(
            f"too few observations: {model.name} needs at least {needed}, "
            f"and the data has {len(returns)}"
        )
    for _, column in returns.items() if core.has_assets(model) else [("", returns)]:
        if not core.takes_gaps(model):
            check_varies(column)
    ratios = np.atleast_1d(returns.std() / fitted.returns.std())
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    for ratio in ratios[np.abs(np.log(ratios)) > np.log(_SUSPECT_SCALE)][:1]:
        message = f"these returns vary {ratio:.3g} times as much as those of the fit; same units?"
        warnings.warn(message, JaxriskWarning, stacklevel=4)
    table = None
    if fitted.inputs is not None:
        if inputs is None:
            names = ", ".join(fitted.inputs.columns.unique(0))
            raise InputError(f"{model.name} reads {names}; pass them as inputs=")
        if core.has_assets(model):
            table = inputs_by_asset([model], inputs, returns)
            return dataclasses.replace(fitted, returns=returns, inputs=table)
        given = by_series(inputs, [returns.name])[returns.name]
        table = matched(given, returns, list(fitted.inputs), variance_inputs([model]))
    return dataclasses.replace(fitted, returns=returns, inputs=table)
