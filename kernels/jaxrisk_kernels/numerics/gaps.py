"""Series with missing dates: closing the gaps, and filling them from the other series."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from jaxrisk_kernels.numerics.elimination import solved

Table = Float[Array, "series time"]
Seen = Bool[Array, "series time"]
Vector = Float[Array, " series"]

_NEIGHBOURS = 4
# Two series say nothing about each other with fewer dates in common.
_LEAST_COMMON = 30
# From this correlation on, one series can stand in for another.
_TWINS = 0.95


@custom_vmap
def _in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return the flag; under `vmap`, one flag for the whole batch, so that a branch stays one."""
    return flag


@_in_any_lane.def_vmap
def _in_any_of(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False


def _if_gaps(seen: Bool[Array, "..."], mend: Callable[[], Array], complete: Array) -> Array:
    """Return `mend()`, but skip it if all was seen. It must then equal `complete`."""
    return jax.lax.cond(_in_any_lane(~jnp.all(seen)), mend, lambda: complete)


def packed(values: Float[Array, "time ..."], seen: Bool[Array, " time"]) -> Array:
    """The rows that were seen, in order, and then zeros."""
    return _if_gaps(seen, lambda: _packed(values, seen), values)


def _packed(values: Array, seen: Bool[Array, " time"]) -> Array:
    places = jnp.where(seen, jnp.cumsum(seen) - 1, len(seen))
    return jnp.zeros_like(values).at[places].set(values, mode="drop")


def unpacked(values: Float[Array, " row"], seen: Bool[Array, " time"]) -> Float[Array, " time"]:
    """The inverse of `packed`, with NaN in the gaps.

    If `values` is shorter than `seen`, it lacks that many of the first dates that were seen.
    """
    lacking = len(seen) - len(values)

    def spread_out() -> Array:
        places = jnp.cumsum(seen) - 1 - lacking
        return jnp.where(seen & (places >= 0), values[jnp.maximum(places, 0)], jnp.nan)

    return _if_gaps(seen, spread_out, jnp.pad(values, (lacking, 0), constant_values=jnp.nan))


class Filling(NamedTuple):
    """Each series' regression on its closest neighbours and on the mean of the rest.

    There is one for each subset of the neighbours, numbered by its bits.
    """

    neighbours: Int[Array, "series neighbour"]
    slopes: Float[Array, "series subset regressor"]
    unexplained: Float[Array, "series subset"]

    def expected(self, values: Vector) -> tuple[Vector, Vector]:
        """Return one date's values with its expectation in place of each NaN, and its variance."""
        seen = jnp.isfinite(values)
        own, series = jnp.where(seen, values, 0), jnp.arange(len(values))
        near, known = own[self.neighbours].T, seen[self.neighbours].T
        x = _regressors(near, near, known, own.sum() - own, seen.sum() - seen)
        subset = _subset(known)
        mean = (self.slopes[series, subset] * x.T).sum(axis=1)
        return jnp.where(seen, values, mean), jnp.where(seen, 0, self.unexplained[series, subset])


def _subset(known: Bool[Array, "neighbour ..."]) -> Int[Array, "..."]:
    return (known.T * (1 << np.arange(len(known), dtype=np.int32))).sum(axis=-1)


def _regressors(near: Array, counted: Array, known: Array, total: Array, count: Array) -> Array:
    """Stack the neighbours and the mean of the rest. `total` and `count` include the neighbours."""
    rest = count - known.sum(axis=0)
    mean = (total - counted.sum(axis=0)) / jnp.maximum(rest, 1).astype(near.dtype)
    return jnp.concatenate([near, jnp.where(rest > 0, mean, 0)[None]])


def single_days(seen: Seen) -> Seen:
    """Mark the values that do not follow a gap. One that does may hold the moves of the gap too."""
    missed = ~seen & seen.any(axis=0)
    return seen & ~jnp.pad(missed[:, :-1], ((0, 0), (1, 0)))


def _closeness(values: Table, seen: Seen) -> Float[Array, "series series"]:
    """Return each pair's absolute correlation on its common dates; -1 if they have too few."""
    # A ranking needs no more precision, and these products are the cost of a wide table.
    z, marks = jax.lax.stop_gradient(values).astype(jnp.float32), seen.astype(jnp.float32)
    squares = z**2 @ marks.T
    norms = squares * squares.T
    usable = (marks @ marks.T >= _LEAST_COMMON) & (norms > 0) & ~np.eye(len(z), dtype=bool)
    return jnp.where(usable, jnp.abs(z @ z.T) * jax.lax.rsqrt(jnp.where(usable, norms, 1)), -1)


def _completed(values: Array, seen: Array, single: Array, expected: Array, noise: Array) -> Array:
    """Give one series its expectation plus noise in each gap, and one day's move after a gap.

    The value after a gap keeps its own surprise, which is measured against that day or against
    the whole gap, whichever it fits better. The first value does not, as its gap has no start.
    """
    dates = jnp.arange(len(values))
    before = jnp.pad(jax.lax.cummax(jnp.where(seen, dates, 0))[:-1], (1, 0))
    sums = jnp.cumsum(expected)
    short, long = values - expected, values - (sums - sums[before])
    surprise = jnp.where(jnp.abs(short) <= jnp.abs(long), short, long)
    own = seen & (jnp.cumsum(seen) > 1)
    return jnp.where(single, values, expected + jnp.where(own, surprise, noise))


def _donors(complete: Bool[Array, " time"]) -> Int[Array, " time"]:
    """For each date, one of the complete dates to borrow noise from."""
    dates = jnp.arange(len(complete))
    return _packed(dates, complete)[dates % jnp.maximum(complete.sum(), 1)]


def filled(values: Table, seen: Seen, limit: float) -> tuple[Table, Filling]:
    """Fill the gaps of standardised series. Zeros there would understate every correlation.

    A missing value is what the series' `Filling` expects, plus what that regression left over on
    one of the series' own dates. The series take turns, and each reads what the earlier ones were
    given, so two that are missing together stay as close as they were. A series that was never
    seen gets the others' mean slope on their mean, and normal noise. Values count for at most
    `limit` in the regressions.
    """
    dtype, size, single = values.dtype, len(values), single_days(seen)
    values = jnp.where(seen, values, 0)
    bounded = jnp.where(single, jnp.clip(values, -limit, limit), 0)
    total, count, width = bounded.sum(axis=0), single.sum(axis=0), min(_NEIGHBOURS, size - 1)
    closeness, neighbours = jax.lax.top_k(
        jnp.where(np.eye(size, dtype=bool), -2, _closeness(bounded, single)), width
    )
    subsets = (np.arange(2**width)[:, None] | 1 << width) >> np.arange(width + 1) & 1 > 0
    ridge = np.finfo(dtype).eps ** 0.6 * np.eye(width + 1, dtype=dtype)

    def regressors(i: Array, near: Array) -> Array:
        rows = neighbours[i]
        return _regressors(near, bounded[rows], single[rows], total - bounded[i], count - single[i])

    def regression(i: Array) -> tuple[Array, Array, Array]:
        """One series' slopes and residual variances by subset, and the dates that they rest on."""
        near, y, complete, kept = neighbours[i], bounded[i], single[i], []
        for k in range(width):
            fewer = complete & single[near[k]]
            least = jnp.maximum(_LEAST_COMMON, complete.sum() // 4 * (k > 0))
            kept.append((closeness[i, k] >= 0) & (fewer.sum() >= least))
            complete = jnp.where(kept[-1], fewer, complete)
        x, days = regressors(i, bounded[near]), jnp.maximum(complete.sum(), 1).astype(dtype)
        sample, used = jnp.where(complete, x, 0), subsets & jnp.stack([*kept, jnp.array(True)])
        moments = jnp.where(used[:, None] & used[..., None], sample @ sample.T / days, 0)
        products = jnp.where(used, sample @ y / days, 0)
        slopes = solved(moments + ridge, products)
        left = jnp.where(complete, y, 0) @ y / days - (slopes * products).sum(axis=1)
        return slopes, jnp.maximum(left, 0), complete

    slopes, unexplained, complete = jax.lax.map(regression, jnp.arange(size))

    def turn(carry: tuple[Table, Seen], i: Array) -> tuple[tuple[Table, Seen], None]:
        (table, ready), near = carry, neighbours[i]
        x = regressors(i, jnp.clip(table[near], -limit, limit))
        own, donors = slopes[i, _subset(ready[near])].T, _donors(complete[i])
        noise = values[i, donors] - (own * x[:, donors]).sum(axis=0)
        row = _completed(values[i], seen[i], single[i], (own * x).sum(axis=0), noise)
        return (table.at[i].set(row), ready.at[i].set(True)), None

    known, live = seen.any(axis=1), seen.any(axis=0).sum().astype(dtype)
    common = total / jnp.maximum(count, 1).astype(dtype)
    others = (total - bounded) / jnp.maximum(count - single, 1).astype(dtype)
    squares = jnp.where(single, others**2, 0).sum(axis=1)
    slope = ((bounded * others).sum(axis=1) / jnp.where(squares > 0, squares, 1)).sum()
    slope /= jnp.maximum(known.sum(), 1).astype(dtype)
    rest = jnp.clip(1 - slope**2 * (common @ common) / jnp.maximum(live, 1), 0.05, 1)
    on_mean = slope * np.eye(width + 1, dtype=dtype)[-1]

    def in_turn() -> Table:
        order = jnp.argsort(-seen.sum(axis=1), stable=True)
        (table, _), _ = jax.lax.scan(turn, (values, single), order)
        noise = jax.random.normal(jax.random.key(0), values.shape[::-1], jnp.float32).T
        unseen = slope * common + jnp.sqrt(rest) * noise.astype(dtype)
        return jnp.where(known[:, None], table, unseen)

    return _if_gaps(seen, in_turn, values), Filling(
        neighbours,
        jnp.where(known[:, None, None], slopes, on_mean),
        jnp.where(known[:, None], unexplained, rest),
    )


class Twins(NamedTuple):
    """For each series, another that moves almost as it does; the slope is NaN if none does."""

    twin: Int[Array, " series"]
    slope: Vector

    def expected(self, values: Vector) -> Vector:
        """Return one date's values, with what its twin says in place of each NaN."""
        return jnp.where(jnp.isfinite(values), values, self.slope * values[self.twin])


def bridged(values: Table, seen: Seen, limit: float) -> tuple[Table, Twins]:
    """Fill each series' gaps from its twin, if it has one. Other gaps are NaN.

    The series may have any units. Of several twins, one with a longer history is preferred.
    """
    dtype, single, values = values.dtype, single_days(seen), jnp.where(seen, values, 0)
    size = jnp.abs(values).sum(axis=1) / jnp.maximum(seen.sum(axis=1), 1).astype(dtype)
    size = jnp.where(size > 0, size, 1)[:, None]
    bounded = jnp.where(single, jnp.clip(values / size, -limit, limit), 0)
    closeness = _closeness(bounded, single)
    cover = seen.mean(axis=1, dtype=jnp.float32)
    longer = cover > 1.1 * cover[:, None]
    twin = jnp.argmax(jnp.where(closeness >= _TWINS, closeness + longer, -1), axis=1)
    close, both = (closeness >= _TWINS).any(axis=1), single & single[twin]
    x = jnp.where(both, bounded[twin], 0)
    slope = (x * bounded).sum(axis=1) / jnp.where(close, (x * x).sum(axis=1), 1)
    slope *= (size / size[twin])[:, 0]

    def from_twins() -> Table:
        expected = slope[:, None] * values[twin]
        noise = jnp.take_along_axis(values - expected, jax.vmap(_donors)(both), axis=1)
        rows = jax.vmap(_completed)(values, seen, single, expected, noise)
        # Where the twin has a gap too, the next values of both span it, and stay as they are.
        after_shared_gap = seen & ~single[twin]
        mended = close[:, None] & seen[twin] & ~after_shared_gap
        return jnp.where(mended, rows, jnp.where(seen, values, jnp.nan))

    return _if_gaps(seen, from_twins, values), Twins(twin, jnp.where(close, slope, jnp.nan))
