"""The data of one block of chains: each series once, and every window as a position in it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrisk.models import core
from jaxrisk.parameters.inputs import input_names
from jaxrisk.risk.judging import constant_windows
from jaxrisk.rolling.plan import Block, Estimation
from jaxrisk.runtime.batches import map_steps_in_groups, merged, swapped
from jaxrisk.runtime.compilation import compiled
from jaxrisk.sliding import SlidingWindows
from jaxrisk.window import Window

# Up to this many dates, room is made for the worst case, in which no two chains share a series.
# That costs little, and lets one compiled program serve any data.
_GENEROUS = 2**19


class BlockData:
    """A block's data, as arrays by chain with padding. Origins count from the series' first.

    Attributes:
        lengths, first_origin: Of each chain's series, and of the chain.
        steps: How many refits each chain has; zero for padding.
        days: The origins from one refit to the next.
    """

    def __init__(self, estimation: Estimation, block: Block) -> None:
        layout, settings = estimation.layout, estimation.layout.settings
        self._settings, self._length = settings, block.padded_window
        source, number = block.padded_chains.T
        used, which = np.unique(source, return_inverse=True)
        sources = [estimation.sources[index] for index in used]
        self.lengths = np.array([len(each.returns) for each in sources])[which]
        self.first_origin = number * layout.span
        refits = -(-(self.lengths - settings.window + 1) // settings.refit_every)
        real = np.arange(block.rows) < len(block.chains)
        self.steps = real * np.minimum(refits - number * layout.steps, layout.steps)
        self.days = estimation.days

        # Each series gives the stretch from its first chain's window to the end of its last chain.
        self._reach = min(layout.span, layout.steps * self.days)
        first, last = np.full(len(used), self.first_origin.max()), np.zeros(len(used), int)
        np.minimum.at(first, which, self.first_origin)
        np.maximum.at(last, which, self.first_origin)
        origins = last - first + self._reach
        starts = 0 * first if settings.expanding else first
        sizes = self._length + (
            np.full_like(origins, self._reach) if settings.expanding else origins
        )
        self._start = (sizes.cumsum() - sizes)[which] + (
            0 if settings.expanding else self.first_origin - first[which]
        )
        self._origin = (origins.cumsum() - origins)[which] + self.first_origin - first[which]
        worst = block.rows * (self._length + self._reach)
        room = min(worst, _GENEROUS)
        room = room if sizes.sum() <= room else 1 << (int(sizes.sum()) - 1).bit_length()

        values = [each.returns.to_numpy(settings.dtype) for each in sources]
        tables = [each.inputs for each in sources if each.inputs is not None]
        inputs = {
            name: _joined([t[name].to_numpy(settings.dtype) for t in tables], starts, sizes, room)
            for name in input_names(estimation.group.first_stage)
        }
        self._series = jax.device_put((_joined(values, starts, sizes, room), inputs or None))
        rule = (settings.window, settings.expanding, core.takes_gaps(estimation.group.first_stage))
        self._constant = _joined([constant_windows(y, *rule) for y in values], first, origins)
        self._weights = []
        for held in zip(*(each.positions.values() for each in sources), strict=True):
            weights = (
                None if held[0] is None else _joined(held, first + settings.window - 1, origins)
            )
            self._weights.append(None if weights is None else weights.astype(settings.dtype))

    def windows(self, first_step: int, steps: int, taken: np.ndarray) -> SlidingWindows:
        """Each chain's windows for `steps` steps, by chain. Its first `taken` are measured."""
        settings = self._settings
        offsets = self._offsets(first_step + np.arange(steps))
        start, count = np.add(self._start[:, None], offsets, dtype=np.int32), None
        if settings.expanding:
            start = start - offsets
            count = (
                (settings.window + self.first_origin[:, None] + offsets).astype(np.int32).ravel()
            )
        returns, inputs = self._series
        windows = SlidingWindows(
            returns,
            inputs,
            start.astype(np.int32, copy=False).ravel(),
            count,
            self._length,
            settings.init,
        )
        return windows.with_moments(_moments(windows, np.arange(steps) < taken[:, None]))

    def is_constant(self, steps: np.ndarray) -> np.ndarray:
        """By chain and step, whether the window has no variance to fit."""
        return self._constant[self._origin[:, None] + self._offsets(steps)]

    def weights(self, position: int, steps: np.ndarray) -> np.ndarray | None:
        weights = self._weights[position]
        return None if weights is None else weights[self._days_of(steps)]

    def _offsets(self, steps: np.ndarray) -> np.ndarray:
        """Return each step's offset in days from its chain's start, kept within its data."""
        return np.minimum(steps * self._settings.refit_every, self._reach - self.days)

    def _days_of(self, steps: np.ndarray) -> np.ndarray:
        return (self._offsets(steps)[:, None] + self._origin)[..., None] + np.arange(self.days)


def _joined(arrays: Any, starts: np.ndarray, sizes: np.ndarray, room: int = 0) -> np.ndarray:
    """A stretch of each array, end to end. Zeros stand for what lies past an array's end."""
    joined = np.zeros((max(sizes.sum(), room), *arrays[0].shape[1:]), arrays[0].dtype)
    for array, start, size, end in zip(arrays, starts, sizes, sizes.cumsum(), strict=True):
        present = array[start : start + size]
        joined[end - size : end - size + len(present)] = present
    return joined


@compiled
def _moments(windows: SlidingWindows, wanted: Bool[Array, "chain step"]) -> Window:
    """Measure the windows a step at a time, so that only one step's are ever copied out."""
    rows = jnp.arange(wanted.size).reshape(wanted.shape)
    return merged(
        swapped(map_steps_in_groups(eqx.filter_vmap(windows.measured), (rows.T,), wanted.T))
    )
