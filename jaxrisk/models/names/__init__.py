"""Models from their names."""

import itertools
from collections.abc import Sequence
from typing import Any

from jaxrisk.errors import InputError
from jaxrisk.models import core
from jaxrisk.models.core import Model
from jaxrisk.models.core.loss import AtAnyLevel, ByLevel
from jaxrisk.models.names import series
from jaxrisk.parameters.inputs import for_inputs, input_names
from jaxrisk.runtime.identity import UnknownCode, behaviour, structure


def as_model(model: str | Model) -> Model:
    """The model that a name stands for.

    Args:
        model: A name, `[mean-][msK-]dynamics-law[+tail]` or that of a portfolio model. A model
            object is returned as it is.

    Raises:
        InputError: If the name cannot be read. The message offers the closest one.

    Example:
        >>> type(as_model("ar1-gjr-std")).__name__
        'WithMean'
    """
    return series.from_name(model, _parse)


def _parse(name: str) -> Model:
    """Build the model of a name, importing a larger family only if it is needed."""
    if "@" in name:
        raise InputError("a method after @ is for fit, backtest and select; leave it out here")
    if name.startswith("virtual"):
        from jaxrisk.models.portfolios.virtual import parse_virtual_model

        return parse_virtual_model(name)
    if name.partition("-")[0] == "fhs":
        from jaxrisk.models.portfolios.historical import FilteredSimulation

        return FilteredSimulation(name[4:]) if "-" in name else FilteredSimulation()
    if series.names_two_steps(name):
        from jaxrisk.models.portfolios.names import parse_two_step_model

        return parse_two_step_model(name)
    if series.names_portfolio(name):
        from jaxrisk.models.factors.names import parse_factor_model

        return parse_factor_model(name)
    return series.parse_series_model(name)


def defined_by_name(model: Model, columns: Sequence[str]) -> bool:
    """Whether the model's name alone would build it again, for data with these columns."""
    try:
        rebuilt = as_model(model.name.partition("@")[0])
        if not core.has_likelihood(model):
            rebuilt = core.composite(rebuilt) or rebuilt
        rebuilt = core.for_columns(for_inputs(rebuilt, input_names(model), model.name), columns)
        if isinstance(model, ByLevel):
            rebuilt = core.for_levels(rebuilt, model.levels, model.upper)
        elif isinstance(model, AtAnyLevel):
            rebuilt = core.for_levels(rebuilt, None, model.upper)
        return behaviour(rebuilt.named("")) == behaviour(model.named(""))
    except (InputError, UnknownCode):
        return False


def definition(model: Model, columns: Sequence[str]) -> Any:
    """The structure that is stored of a model object; None for a model that its name defines."""
    return None if defined_by_name(model, columns) else structure(model.named(""))


def model_grid(
    dynamics: Sequence[str] = ("garch", "gjr", "egarch"),
    laws: Sequence[str] = ("norm", "snorm", "std", "sstd", "ged", "sged"),
    regimes: Sequence[int] = (1,),
    means: Sequence[str] = ("const",),
    tails: Sequence[str] = ("",),
) -> list[str]:
    """The names of all combinations of these parts.

    Args:
        dynamics, laws, means, tails: Parts of names; "const" is the usual mean, and "" no tail.
        regimes: Numbers of regimes.

    Returns:
        A list of names, for `backtest` or `select`.

    Example:
        >>> model_grid(["gjr"], ["std"], regimes=[1, 2], tails=["", "gpd"])
        ['gjr-std', 'gjr-std+gpd', 'ms2-gjr-std', 'ms2-gjr-std+gpd']
    """
    return [
        f"{mean}-" * (mean != "const")
        + f"ms{size}-" * (size != 1)
        + f"{kind}-{law}"
        + f"+{tail}" * bool(tail)
        for mean, size, kind, law, tail in itertools.product(means, regimes, dynamics, laws, tails)
    ]
