"""A model's free parameters as unbounded arrays, for optimisers and samplers of the user's own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk.errors import InputError
from jaxrisk.parameters.frozen import Frozen
from jaxrisk.parameters.inputs import for_inputs
from jaxrisk.parameters.leaves import Restricted
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.window import Window, as_window, unit_window

# A value on a bound has no finite coordinate, so it moves this share of its range inside.
_MARGIN = 1e-6


class Unconstrained(eqx.Module):
    """A model's free parameters as unbounded arrays, by name in `values`. The rest is static."""

    values: dict[str, Float[Array, "..."]]
    form: Frozen = eqx.field(static=True, repr=False)


def unconstrain(model: Any, y: Any) -> Unconstrained:
    """A model's free parameters as a pytree of unbounded arrays, which any optimiser may move.

    Args:
        model: A model object. If its values lie outside the ranges that `y` allows, as defaults do
            for returns in decimals, they are read as meant for returns of variance one.
        y: The returns, as an array or a `Window`. Bounds scale with their variance.

    Returns:
        A pytree with no fixed parameter in it, whose `values` are a dict by name.

    Example:
        >>> y = jaxrisk.load("sp500")[-500:]
        >>> free = unconstrain(as_model("garch-norm").fix(mu=0.0), y)
        >>> sorted(free.values)
        ['alpha', 'beta', 'omega']
    """
    if not isinstance(model, Restricted):
        raise InputError(f"unconstrain needs a model, such as as_model('gjr-std'); got {model!r}")
    window = as_window(y)
    space = ParameterSpace(for_inputs(model, window.inputs, "the model"))
    z = space.from_box(_coordinates(space, window), _MARGIN)
    values = {}
    for name, item in zip(_keys(space), space.free, strict=True):
        part, shape = z[item.start : item.stop], item.leaves[0].shape
        values[name] = part.reshape(shape) if part.size == np.prod(shape) else part
    return Unconstrained(values, _form(space))


def constrain(free: Unconstrained, y: Any) -> Any:
    """The model that `free` stands for. It is admissible, whatever the numbers in `free`.

    Args:
        free: What `unconstrain` returned, or a pytree like it.
        y: The returns, as an array or a `Window`.

    Returns:
        The model, in the units of `y`, with its fixed parameters back in place.

    Example:
        >>> y = jaxrisk.load("sp500")[-500:]
        >>> far = jax.tree.map(lambda z: z + 5, unconstrain(GARCH(), y))
        >>> bool(constrain(far, y).persistence < 1)
        True
    """
    if not isinstance(free, Unconstrained):
        raise InputError(f"constrain needs what unconstrain returned; got {type(free).__name__}")
    window, space = as_window(y), ParameterSpace(free.form.thawed())
    for_inputs(space.template, window.inputs, "the model")  # refuses a window that lacks one
    parts = [jnp.ravel(free.values[name]) for name in _keys(space)]
    z = jnp.concatenate([jnp.zeros(0, window.mean.dtype), *parts])
    return space.decode(space.to_box(z)[0], window)


def _keys(space: ParameterSpace) -> list[str]:
    """Names, numbered where parts repeat one, as a portfolio's margins do."""
    names = [item.name for item in space.free]
    return [
        n if names.count(n) == 1 else f"{n}[{names[:i].count(n) + 1}]" for i, n in enumerate(names)
    ]


def _coordinates(space: ParameterSpace, window: Window) -> Coordinates:
    model = space.template
    own = space.encode(model, window)
    admissible = jnp.allclose(
        space.flatten(space.decode(own, window)),
        space.flatten(model),
        1e-2,
        1e-4 * window.variance.min(),
    )
    unit = unit_window(window.mean.shape, window.inputs or (), own.dtype)
    return jnp.where(admissible, own, space.encode(model, unit))


def _form(space: ParameterSpace) -> Frozen:
    leaves, tree = jax.tree.flatten(space.template)
    for leaf in (leaf for item in space.free for leaf in item.leaves):
        leaves[leaf.position] = np.zeros(leaf.shape)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise InputError(
            "fixed parameters cannot be traced through unconstrain; call it outside jit and vmap, "
            "or let the traced function close over the model"
        )
    return Frozen.of(tree.unflatten(leaves))
