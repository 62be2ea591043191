"""The devices that a batch is split over."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxrisk.errors import InputError, check_count
from jaxrisk.runtime.batches import CPU_LANES
from jaxrisk.runtime.compilation import compiled
from jaxrisk.runtime.forking import check_not_forked

_AXIS = "windows"
# An H100 holds about this many threads of a two-regime kernel at once.
_ACCELERATOR_LANES = 2**16


class Devices:
    """Devices of this process; by default all of them.

    `most_lanes` sets how many likelihoods each evaluates side by side, if that is not to follow
    from its kind and its memory.
    """

    def __init__(self, count: int | None = None, most_lanes: int | None = None) -> None:
        check_not_forked()
        present = jax.local_devices()
        if count is not None and check_count("devices", count) > len(present):
            raise InputError(
                f"{count} devices were asked for, but JAX has {len(present)}. On a CPU, call "
                f"jax.config.update('jax_num_cpu_devices', {count}) before JAX computes anything"
            )
        self.members, self.platform = present[:count], present[0].platform
        self.most_lanes = (
            None if most_lanes is None else check_count("lanes", most_lanes, most=2**20)
        )

    @property
    def count(self) -> int:
        return len(self.members)

    def only(self, device: Any, most_lanes: int | None) -> Self:
        """Return these devices reduced to one. Use it inside `jax.default_device(device)`."""
        single = copy.copy(self)
        single.members, single.most_lanes = [device], most_lanes
        return single

    def lanes(self, bytes_per_lane: int) -> int:
        """How many likelihoods a device should evaluate side by side."""
        if self.most_lanes:
            return self.most_lanes
        if self.platform == "cpu":
            return _lanes_within(2**30, bytes_per_lane, CPU_LANES)
        memory = (self.members[0].memory_stats() or {}).get("bytes_limit", 2**33)
        return _lanes_within(memory // 3, bytes_per_lane, _ACCELERATOR_LANES)

    def split(self, function: Callable[..., PyTree], shared: PyTree, *batches: PyTree) -> PyTree:
        """`function(shared, *parts)` on each device, with its equal part of each batch."""
        return _split(function, self.mesh, shared, batches, False)

    def map(self, function: Callable[..., PyTree], shared: PyTree, *batches: PyTree) -> PyTree:
        """Call `function(shared, *items)` for each item of the batches."""
        return _split(function, self.mesh, shared, batches, True)

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.members), (_AXIS,)) if self.count > 1 else None


def split_over(mesh: Mesh | None, function: Callable, shared: PyTree, *batches: PyTree) -> PyTree:
    """`Devices.split`, for traced code, which can hold a mesh but no `Devices`."""
    return _split(function, mesh, shared, batches, False)


def _lanes_within(memory: int, bytes_per_lane: int, most: int) -> int:
    """The largest power of two that fits, up to `most`."""
    return min(most, 1 << (max(memory // bytes_per_lane, 1).bit_length() - 1))


@compiled
def _split(
    function: Callable, mesh: Mesh | None, shared: PyTree, batches: tuple, each: bool
) -> PyTree:
    def applied(shared: PyTree, parts: tuple) -> PyTree:
        bound = functools.partial(function, shared)
        return eqx.filter_vmap(lambda items: bound(*items))(parts) if each else bound(*parts)

    if mesh is None:
        return applied(shared, batches)
    arrays, rest = eqx.partition((shared, batches), eqx.is_array)
    other_outputs = []

    def on_device(arrays: PyTree) -> PyTree:
        outputs = applied(*eqx.combine(arrays, rest))
        other_outputs.append(eqx.filter(outputs, eqx.is_array, inverse=True))
        return eqx.filter(outputs, eqx.is_array)

    across = PartitionSpec(_AXIS)
    specs = {"in_specs": ((PartitionSpec(), across),), "out_specs": across}
    outputs = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(arrays)  # type: ignore
    return eqx.combine(outputs, other_outputs[-1])
