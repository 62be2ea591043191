"""Many windows of some series, as positions in those series and not as copies."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxrisk.runtime.batches import take
from jaxrisk.window import Input, Window
from jaxrisk_kernels.compiler.in_place import with_zeros_from


class SlidingWindows(eqx.Module):
    """Windows as starting positions in `returns` and `inputs`, which hold series end to end.

    Attributes:
        count: The real rows of each window, if they expand; otherwise None.
        moments: A batch of windows without their values, once `with_moments` has filled it in.
    """

    returns: Float[Array, "date ..."]
    inputs: dict[str, Float[Array, " date"]] | None
    start: Int[Array, " window"]
    count: Int[Array, " window"] | None
    length: int = eqx.field(static=True)
    init: str = eqx.field(static=True)
    moments: Window | None = None

    def _rows(self, first: Array, size: int) -> tuple[Array, dict[str, Array] | None]:
        return jax.tree.map(
            lambda series: lax.dynamic_slice_in_dim(series, first, size),
            (self.returns, self.inputs),
        )

    def measured(self, index: Array) -> Window:
        """A window's moments alone."""
        y, x = self._rows(self.start[index], self.length)
        window = Window.of(y, self.init, take(self.count, index), x)
        return _with_values(window, None, dict.fromkeys(x or ()))

    def with_moments(self, moments: Window) -> "SlidingWindows":
        return dataclasses.replace(self, moments=moments)

    def window(self, index: Array) -> Window:
        rows, window = self._rows(self.start[index], self.length), take(self.moments, index)
        if window.count is not None:
            rows = jax.tree.map(lambda a: with_zeros_from(a, window.count), rows)
        return _with_values(window, *rows)

    def following(self, index: Array, days: int) -> tuple[Array, dict[str, Array] | None]:
        """The returns and inputs of the days after a window."""
        size = self.length if self.count is None else self.count[index]
        return self._rows(self.start[index] + size, days)


def _with_values(window: Window, y: Any, x: dict[str, Any] | None) -> Window:
    inputs = {name: Input(x[name], *own[1:]) for name, own in (window.inputs or {}).items() if x}
    return dataclasses.replace(window, values=y, inputs=inputs or None)


def row_of(data: PyTree, index: Array) -> PyTree:
    """One row of an objective's data: sliding windows, or any pytree with a leading axis."""
    return data.window(index) if isinstance(data, SlidingWindows) else take(data, index)
