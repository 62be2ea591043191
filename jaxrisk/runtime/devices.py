"""The devices that a batch is split over."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxrisk.errors import InputError, check_count
from jaxrisk.runtime.batches import CPU_LANES
from jaxrisk.runtime.compilation import compiled

_AXIS = "windows"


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
