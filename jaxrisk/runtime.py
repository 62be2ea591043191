"""Precision and devices."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from jaxrisk.compilation import compiled
from jaxrisk.errors import InputError, check_choice, check_count

Function = TypeVar("Function", bound=Callable[..., Any])

DTYPES = ("float64", "float32")
# Fewer lanes than this, and a CPU's compiler unrolls the loops where it should vectorise them.
CPU_LANES = 64
_AXIS = "windows"


@contextlib.contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """Compute in `dtype` inside the block, leaving JAX's global settings alone."""
    wide = check_choice("dtype", dtype, DTYPES) == "float64"
    # Accelerators would otherwise round the inputs of a float32 product to fewer bits.
    with jax.enable_x64(wide), jax.default_matmul_precision(None if wide else "highest"):
        yield


def in_float64(function: Function) -> Function:
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with precision():
            return function(*args, **kwargs)

    return wrapped  # type: ignore[return-value]


def to_host(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)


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


class Devices:
    """The devices of this process that a batch is split over; by default all of them."""

    def __init__(self, count: int | None = None) -> None:
        present = jax.local_devices()
        if count is not None and check_count("devices", count) > len(present):
            raise InputError(
                f"{count} devices were asked for, but JAX has {len(present)}. On a CPU, call "
                f"jax.config.update('jax_num_cpu_devices', {count}) before JAX computes anything"
            )
        self.mesh = Mesh(np.array(present[:count]), (_AXIS,))
        self.count, self.platform = self.mesh.size, present[0].platform

    def lanes(self, bytes_per_lane: int) -> int:
        """How many likelihoods a device should evaluate side by side."""
        device = self.mesh.devices.flat[0]
        if self.platform == "cpu":
            return lanes_within(2**30, bytes_per_lane, CPU_LANES)
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
        return lanes_within(memory // 4, bytes_per_lane, 2**15)

    def put(self, batch: PyTree) -> PyTree:
        """Place a batch once, for many calls."""
        return jax.device_put(batch, NamedSharding(self.mesh, PartitionSpec(_AXIS)))

    def split(self, function: Callable[..., PyTree], shared: PyTree, *batches: PyTree) -> PyTree:
        """`function(shared, *parts)` on each device, with its equal part of each batch."""
        return _split(function, self.mesh, shared, batches, False)

    def map(self, function: Callable[..., PyTree], shared: PyTree, *batches: PyTree) -> PyTree:
        """`function(shared, *items)` for each item of the batches."""
        return _split(function, self.mesh, shared, batches, True)


def in_batches(
    function: Callable, shared: PyTree, rows: np.ndarray, *rest: PyTree
) -> Iterator[np.ndarray]:
    """`function(shared, some rows, *rest)` in turn: one compilation, and bounded memory."""
    size = 2 * CPU_LANES
    for start in range(0, len(rows), size):
        padded = rows[np.minimum(np.arange(start, start + size), len(rows) - 1)]
        yield np.asarray(function(shared, padded, *rest))[: len(rows) - start]


def map_live(function: Callable, rows: PyTree, live: Bool[Array, " row"], size: int) -> PyTree:
    """`vmap` over `rows` in groups of about `size`. One with no live row gives zeros for free."""
    size = math.gcd(size, len(live))
    arrays, rest = eqx.partition(rows, eqx.is_array)

    @jax.jit
    def group(arrays: PyTree) -> PyTree:
        return eqx.filter_vmap(function, axis_size=size)(*eqx.combine(arrays, rest))

    def if_live(item: tuple[PyTree, Array]) -> PyTree:
        blank = jax.tree.map(jnp.zeros_like, group.eval_shape(item[0]))
        return jax.lax.cond(item[1].any(), group, lambda _: blank, item[0])

    groups = len(live) // size
    by_group = jax.tree.map(lambda a: a.reshape(groups, size, *a.shape[1:]), (arrays, live))
    return jax.tree.map(
        lambda a: a.reshape(len(live), *a.shape[2:]), jax.lax.map(if_live, by_group)
    )


def lanes_within(memory: int, bytes_per_lane: int, most: int) -> int:
    """The largest power of two that fits, up to `most`."""
    return min(most, 1 << (max(memory // bytes_per_lane, 1).bit_length() - 1))


@compiled
def _split(function: Callable, mesh: Mesh, shared: PyTree, batches: tuple, each: bool) -> PyTree:
    arrays, rest = eqx.partition((shared, batches), eqx.is_array)
    other_outputs = []

    def on_device(arrays: PyTree) -> PyTree:
        shared, parts = eqx.combine(arrays, rest)
        bound = functools.partial(function, shared)
        outputs = eqx.filter_vmap(lambda items: bound(*items))(parts) if each else bound(*parts)
        other_outputs.append(eqx.filter(outputs, eqx.is_array, inverse=True))
        return eqx.filter(outputs, eqx.is_array)

    across = PartitionSpec(_AXIS)
    outputs = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=((PartitionSpec(), across),),
        out_specs=across,
        check_vma=False,
    )(arrays)
    return eqx.combine(outputs, other_outputs[-1])
