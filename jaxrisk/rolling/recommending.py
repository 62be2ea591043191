"""Choose the members of `recommended` from the data at hand."""

import contextlib
import logging
import warnings
from collections.abc import Sequence
from typing import Any

from jaxrisk.data.joining import on_one_index
from jaxrisk.data.series.checks import as_columns, as_many, as_returns
from jaxrisk.data.series.inputs import VARIANCES, by_series
from jaxrisk.errors import InputError
from jaxrisk.inference.names import Candidate, candidates
from jaxrisk.parameters.inputs import for_inputs
from jaxrisk.rolling.recipe import RECOMMENDED, Recipe

# With fewer series, the network that is trained by its likelihood has too little to learn from.
_PANEL = 5
# A panel teaches the two networks more than one series teaches the model that stands between them.
_WEIGHTS_IN_A_PANEL = (4, 3, 4)

logger = logging.getLogger("jaxrisk")


def is_recommended(spec: Any) -> bool:
    if not isinstance(spec, str):
        return False
    name, at, _ = spec.strip().lower().partition("@")
    if at and name == RECOMMENDED:
        raise InputError(f"{RECOMMENDED} chooses its own methods; leave out the @")
    return name == RECOMMENDED


def recipe_for(data: Any, inputs: Any, is_portfolio: bool, window: int) -> Recipe:
    """Choose the members of `recommended` for this data.

    Thin or liquid is not decided here: each origin takes the members that are sound there.
    """
    with warnings.catch_warnings(action="ignore"):  # the sweep's own checks give them
        data = as_returns(data)
        tables = {} if inputs is None else by_series(inputs, as_columns(data))
        series = {} if is_portfolio else as_many(data)[0]
    measures = tuple(name for name in VARIANCES if any(name in t for t in tables.values()))
    if is_portfolio:
        # An asset without the input would lose its own model, so all must have it.
        complete = len(tables) == len(as_columns(data))
        shared = tuple(k for k in measures if complete and all(k in t for t in tables.values()))
        return Recipe((f"virtual{'x' * bool(shared)}-dcc",), shared)
    members = ["neural-fz@pooled", f"root-thin-gjr{'x' * bool(measures)}-std+gpd"]
    if _begun_by_the_first_origin(series, window) < _PANEL:
        return Recipe(tuple(members), measures, (1, 1))
    return Recipe((*members, "root-neural@pooled"), measures, _WEIGHTS_IN_A_PANEL)


def _begun_by_the_first_origin(series: dict[str, Any], window: int) -> int:
    """Count the series begun by the first origin. Later ones must not change earlier forecasts."""
    with contextlib.suppress(InputError, TypeError, ValueError):
        indexes = [each.index for each in on_one_index(series).values()]
        first = min(index[window - 1] for index in indexes if len(index) >= window)
        return sum(index[0] <= first for index in indexes)
    return len(series)


def with_members(given: Sequence[Candidate], place: int, recipe: Recipe) -> list[Candidate]:
    """The other models, with the recipe's members at this place among them."""
    read = f", which read {', '.join(recipe.inputs)}" * bool(recipe.inputs)
    logger.info(
        "%s is a mean of the sound ones among %s%s", RECOMMENDED, ", ".join(recipe.members), read
    )
    members = [
        Candidate(for_inputs(model, recipe.inputs, name).named(name), method, True)
        for (model, method, _), name in zip(
            candidates(recipe.members, "mle", {}), recipe.names, strict=True
        )
    ]
    return [*given[:place], *members, *given[place:]]
