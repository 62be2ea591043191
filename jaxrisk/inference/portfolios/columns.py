"""From windows of a table with gaps, to windows of each asset's own returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk.models.portfolios import margins
from jaxrisk.runtime.batches import CPU_LANES, to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.sliding import SlidingWindows
from jaxrisk.window import Window, input_values


def end_to_end(windows: Window) -> SlidingWindows:
    """A batch of windows, as positions in one series."""
    rows, length = windows.values.shape[:2]
    returns, inputs = jax.tree.map(
        lambda a: a.reshape(rows * length, -1), to_host((windows.values, input_values(windows)))
    )
    absent: Any = None
    blank = {name: x._replace(values=absent) for name, x in (windows.inputs or {}).items()}
    moments = dataclasses.replace(windows, values=absent, inputs=blank or None)
    start: Any = np.arange(rows, dtype=np.int32) * length
    return SlidingWindows(returns, inputs, start, windows.count, length, windows.init, moments)


def by_asset(windows: SlidingWindows, steps: int) -> SlidingWindows:
    """Split windows by chain and step into windows by chain, asset and step.

    Each asset's returns are closed up once, so its windows too are positions and not copies.
    """
    returns, inputs, first, count = to_host(
        (windows.returns, windows.inputs, windows.start, windows.count)
    )
    seen, room = np.isfinite(returns.T), len(returns) + windows.length
    for x in (inputs or {}).values():
        seen &= np.isfinite(x.T)
    before = np.pad(seen.cumsum(axis=1), ((0, 0), (1, 0)))
    places = np.arange(len(seen))[:, None] * room + before

    def closed_up(table: np.ndarray) -> np.ndarray:
        series = np.zeros(len(seen) * room, table.dtype)
        series[places[:, :-1][seen]] = table.T[seen]
        return series

    def in_order(table: np.ndarray) -> Any:
        return table.reshape(len(seen), -1, steps).swapaxes(0, 1).ravel().astype(np.int32)

    last = first + (windows.length if count is None else count)
    start, stop = (in_order(places[:, np.minimum(at, len(returns))]) for at in (first, last))
    y, x = jax.tree.map(closed_up, (returns, inputs))
    sizes = np.maximum(stop - start, 1)
    if inputs is None and not seen.all():
        y = _with_bridges(windows, steps, y, start, sizes)
    columns = SlidingWindows(y, x, start, sizes, windows.length, windows.init)
    return columns.with_moments(_measured(columns))


def _with_bridges(
    windows: SlidingWindows, steps: int, series: np.ndarray, start: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Append the windows in which a twin fills gaps, and point `start` and `sizes` at them.

    What a twin fills in depends on the window, so these have to be copies.
    """
    returns, first = to_host((windows.returns, windows.start))
    missing = np.append(0, np.isnan(returns).any(axis=1).cumsum())
    last = np.minimum(first + windows.length, len(returns))
    copies, done = list[np.ndarray](), dict[tuple[int, int], list[tuple[int, int, int]]]()
    counts = np.zeros_like(first) if windows.count is None else np.asarray(windows.count)
    for row in np.flatnonzero(missing[last] > missing[first]):
        if (key := (first[row], counts[row])) not in done:
            values, changed, seen = to_host(_bridged(windows, np.int32(row)))
            done[key] = []
            for asset in np.flatnonzero(changed).tolist():
                own = values[seen[asset], asset]
                done[key].append((asset, len(series) + len(copies) * windows.length, len(own)))
                copies.append(np.pad(own, (0, windows.length - len(own))))
        for asset, begin, size in done[key]:
            place = (row // steps * returns.shape[1] + asset) * steps + row % steps
            start[place], sizes[place] = begin, size
    if not copies:
        return series
    # Few lengths, so that few programs are compiled.
    spare = (1 << (max(len(copies), 16) - 1).bit_length()) - len(copies)
    return np.concatenate([series, *copies, np.zeros(spare * windows.length, series.dtype)])


@compiled
def _bridged(windows: SlidingWindows, row: Array) -> tuple[Array, Array, Array]:
    """One window with its bridges, the assets that have any, and their dates."""
    given = windows.window(row)
    window = margins.bridged(given)[0]
    changed = jnp.isfinite(window.values) & (window.values != given.values)
    return window.values, changed.any(axis=0), margins.observed(window)


@compiled
def _measured(columns: SlidingWindows) -> Window:
    count = len(columns.start)
    # Whole groups only, as a remainder would be compiled a second time.
    lanes = CPU_LANES if jax.default_backend() == "cpu" else min(count, 2**14)
    rows = jnp.minimum(jnp.arange(count + -count % lanes), count - 1)
    found = jax.lax.map(columns.measured, rows, batch_size=lanes)
    return jax.tree.map(lambda a: a[:count], found)
