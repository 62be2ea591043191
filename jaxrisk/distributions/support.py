"""Where a law's support ends, found from its log-density alone."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# An end is looked for within this many spreads of the mean, to the precision of float64.
_FARTHEST, _HALVINGS = 1e3, 64


@eqx.filter_custom_jvp
def inverse_reach(law: Any) -> Float[Array, " 2"]:
    """One over the distance from the mean to the lower and the upper end; zero for no end."""
    far = jnp.asarray([-_FARTHEST, _FARTHEST], float) * law.spread

    def inside(offset: Array) -> Array:
        return law.logpdf(law.mean + offset) > -jnp.inf

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        within = inside(middle)
        return jnp.where(within, middle, ends[0]), jnp.where(within, ends[1], middle)

    near = jax.lax.fori_loop(0, _HALVINGS, halve, (0 * far, far))[0]
    # A mean that lies in a gap of the support tells nothing of its ends.
    return jnp.where(inside(far) | (near == 0), 0, 1 / jnp.where(near == 0, 1, jnp.abs(near)))


@inverse_reach.def_jvp
def _inverse_reach_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate `inverse_reach` by central differences, as a density cannot give that."""
    (law,), found = primals, inverse_reach(*primals)
    leaves, tree = jax.tree.flatten(law)
    moves, total = tree.flatten_up_to(tangents[0]), jnp.zeros_like(found)
    for place, move in enumerate(moves):
        if move is None:
            continue
        value = jnp.asarray(leaves[place])
        step = float(jnp.finfo(value.dtype).eps) ** (1 / 3) * jnp.where(value == 0, 1, abs(value))
        steps = jnp.diag(step.ravel()).reshape(-1, *value.shape)

        def at(value: Array, place: int = place) -> Array:
            return inverse_reach(tree.unflatten([*leaves[:place], value, *leaves[place + 1 :]]))

        above, below = jnp.split(jax.vmap(at)(value + jnp.concatenate([steps, -steps])), 2)
        total += move.ravel() @ ((above - below) / (2 * step.reshape(-1, 1)))
    return found, total
