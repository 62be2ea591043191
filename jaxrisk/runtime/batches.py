"""Pytrees whose arrays share a leading batch axis."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

# A lane is one item of a batch that a device computes side by side with others. With fewer lanes
# than the first number, each costs a CPU more. Below the second, they are no longer vectorised.
CPU_LANES, FEWEST_CPU_LANES = 64, 32
CPU_ROWS = 4 * CPU_LANES
# An array on a device or on the host. A type checker cannot follow code that serves both.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = Array | np.ndarray
_ON_HOST = frozenset({np.ndarray, *np.sctypeDict.values()})


def to_host(tree: PyTree) -> PyTree:
    """Convert each array to NumPy's, except random keys, for which NumPy has no type."""
    return jax.tree.map(
        lambda a: np.asarray(a) if eqx.is_array(a) and isinstance(a.dtype, np.dtype) else a, tree
    )


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every array."""
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, tree)


def merged(batch: PyTree) -> PyTree:
    """The first two axes as one."""
    return jax.tree.map(
        lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) if eqx.is_array(a) else a, batch
    )


def grouped(batch: PyTree, size: int) -> PyTree:
    """The first axis as two, of which the second has this size."""
    return jax.tree.map(
        lambda a: a.reshape(len(a) // size, size, *a.shape[1:]) if eqx.is_array(a) else a, batch
    )


def swapped(batch: PyTree) -> PyTree:
    """The first two axes in the other order."""
    return jax.tree.map(lambda a: a.swapaxes(0, 1) if eqx.is_array(a) else a, batch)


def in_batches(
    function: Callable, shared: PyTree, rows: np.ndarray, *rest: PyTree
) -> Iterator[np.ndarray]:
    """Call `function(shared, rows, *rest)` batch by batch, to compile once and bound memory."""
    size = 2 * CPU_LANES
    for start in range(0, len(rows), size):
        padded = rows[np.minimum(np.arange(start, start + size), len(rows) - 1)]
        yield np.asarray(function(shared, padded, *rest))[: len(rows) - start]


def map_live(function: Callable, rows: PyTree, live: Bool[Array, " row"], size: int) -> PyTree:
    """Map over `rows` in groups of about `size`. A group with no live row gives zeros for free."""
    size = math.gcd(size, len(live))
    by_group, live = grouped((rows, live), size)
    each = eqx.filter_vmap(function, axis_size=size)
    return merged(map_wanted(each, by_group, live.any(axis=1)))


def map_wanted(function: Callable, items: tuple, wanted: Bool[Array, " item"]) -> PyTree:
    """Call `function(*item)` for each item in turn. An unwanted one gives zeros for free."""
    arrays, rest = eqx.partition(items, eqx.is_array)
    other_results = []

    @jax.jit
    def applied(arrays: PyTree) -> PyTree:
        results, others = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        other_results.append(others)
        return results

    def if_wanted(item: tuple[PyTree, Array]) -> PyTree:
        blank = jax.tree.map(jnp.zeros_like, applied.eval_shape(item[0]))
        return jax.lax.cond(item[1], applied, lambda _: blank, item[0])

    results = jax.lax.map(if_wanted, (arrays, wanted))
    return eqx.combine(results, other_results[-1])


def map_steps(function: Callable, items: tuple, wanted: Bool[Array, " step"]) -> PyTree:
    """`map_wanted`, but a lone step is taken for granted, which saves compiling a loop."""
    if len(wanted) == 1:
        return take(function(*take(items, 0)), None)
    return map_wanted(function, items, wanted)


def map_steps_in_groups(function: Callable, rows: tuple, live: Bool[Array, "step row"]) -> PyTree:
    """`map_steps` of a function that takes any number of rows. All arrays are by step and row.

    A CPU takes as many rows at a time as its cache holds, and skips a group with no live row.
    """
    count = live.shape[1]
    if jax.default_backend() != "cpu" or count <= CPU_ROWS or count % CPU_ROWS:
        return map_steps(function, rows, live.any(axis=1))
    by_group, live = grouped(merged((rows, live)), CPU_ROWS)
    return grouped(merged(map_wanted(function, by_group, live.any(axis=1))), count)


def library_of(*arrays: Any) -> Any:
    """Return NumPy for host arrays, where JAX would compile each operation; else `jax.numpy`."""
    return np if _ON_HOST.issuperset(map(type, arrays)) else jnp


def where(mask: Any, chosen: PyTree, other: PyTree) -> PyTree:
    """`jnp.where` on every array, with `mask` on the leading axes."""

    def pick(a: Any, b: Any) -> Any:
        leading = mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim))
        return library_of(mask, a, b).where(leading, a, b)

    return jax.tree.map(pick, chosen, other)


def cast(tree: PyTree, dtype: str) -> PyTree:
    """The tree with its floating-point arrays in this type."""
    return jax.tree.map(lambda a: a.astype(dtype) if eqx.is_inexact_array(a) else a, tree)
