"""Shape a model for arrays that may be traced."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk.errors import InputError
from jaxrisk.inference.own_models import check_form
from jaxrisk.models import Model, as_model, core
from jaxrisk.parameters.inputs import for_inputs, input_names
from jaxrisk.window import Window

Columns = Mapping[str, ArrayLike] | None


def shaped(
    given: str | Model,
    y: Any,
    inputs: Columns,
    init: str,
    levels: Sequence[float] | None = None,
    upper: bool = False,
) -> tuple[Model, Window]:
    """The model, sized for the returns and their inputs, and the window that holds them."""
    model = as_model(given)
    if isinstance(y, Window) and inputs is not None:
        raise InputError("a Window holds its own inputs; pass them to Window.of")
    names = [str(name) for name in getattr(y, "columns", ())]
    if not isinstance(y, Window):
        _check_values(model, y)
        model = for_inputs(model, None if inputs is None else list(inputs), model.name)
        y = Window.of(y, init, inputs=columns_for(model, inputs))
    if y.values.ndim != 1 + core.has_assets(model):
        wanted = "a column for each asset" if core.has_assets(model) else "one axis; vmap over more"
        raise InputError(f"{model.name} takes returns with {wanted}; got {y.values.shape}")
    model = for_inputs(model, y.inputs, model.name)
    if core.has_assets(model):
        known = getattr(model, "columns", ())
        if names and set(names) == set(known) and tuple(names) != known:
            raise InputError(f"{model.name} needs its columns in the order {', '.join(known)}")
        renames = names and len(known) != len(names)
        model = core.for_columns(model, names) if renames else model.for_assets(y.values.shape[1])
    model = core.for_levels(model, levels, upper)
    check_form(model, y)
    return model, y


def columns_for(model: Model, inputs: Any) -> dict[str, Array]:
    """The inputs that the model reads, as arrays."""
    given = {name: inputs[name] for name in input_names(model)}
    return {
        n: jnp.asarray(x.to_numpy() if hasattr(x, "to_numpy") else x, float)
        for n, x in given.items()
    }


def _check_values(model: Model, y: Any) -> None:
    """Refuse returns that are not finite. Traced ones pass, and give NaN and a status."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(y)):
        return
    values = np.asarray(y, float)
    for place in np.argwhere(np.isinf(values) if core.takes_gaps(model) else ~np.isfinite(values)):
        raise InputError(f"the return at {place.tolist()} is {values[tuple(place)]}")
