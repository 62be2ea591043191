"""Order statistics of a padded sample, from one sort."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

Count = int | Int[Array, ""]


def sort_ascending(values: Float[Array, " size"], count: Count) -> Float[Array, " size"]:
    """The first `count` values in order, then zeros. A NaN among them spoils all."""
    real = jnp.arange(len(values)) < count
    padded = jnp.where(real, values, jnp.inf)
    ordered = _ordered(padded)
    return jnp.where((real & jnp.isnan(values)).any(), jnp.nan, jnp.where(real, ordered, 0))


def _sorted(values: Array) -> Array:
    return lax.sort(values, is_stable=False)


def _sorted_bits(values: Float[Array, " size"]) -> Float[Array, " size"]:
    """Sort floats by their bits as integers, which XLA's CPU sorts without a comparator.

    So this sorts the bits, with those of negative numbers turned round. A TPU cannot: its float64
    is a pair of float32.
    """
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def turned(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    keys = _sorted(turned(lax.bitcast_convert_type(values, integer)))
    return lax.bitcast_convert_type(turned(keys), values.dtype)


def sorted_quantile(
    ordered: Float[Array, " size"], count: Count, p: ArrayLike
) -> Float[Array, "..."]:
    """Return NumPy's default quantile of the first `count` values, sorted either way."""
    position = jnp.asarray(p, ordered.dtype) * (count - 1)
    # A position that is whole but for rounding must give the order statistic itself: which values
    # exceed a threshold depends on it.
    slack = 8 * jnp.finfo(ordered.dtype).eps * position
    below = jnp.floor(position + slack).astype(jnp.int32)
    share = jnp.where(position - below > slack, position - below, 0)
    low, high = ordered[below], ordered[jnp.minimum(below + 1, count - 1)]
    return low + share * (high - low)


@jax.custom_jvp
def _ordered(values: Float[Array, " size"]) -> Float[Array, " size"]:
    return lax.platform_dependent(values, cpu=_sorted_bits, default=_sorted)


_ordered.defjvps(lambda moves, _, values: moves[jnp.argsort(values)])
