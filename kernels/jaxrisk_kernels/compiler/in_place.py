"""Let loops read windows from their series, where each lane would otherwise get a copy.

A GPU's kernel is bound by its memory. Overlapping windows of one series fit in its cache, and
their copies do not.
"""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Int, Shaped

from jaxrisk_kernels.compiler.jaxprs import bound, interpret, shapes_of, trace
from jaxrisk_kernels.compiler.time_loop.loop import Loop
from jaxrisk_kernels.compiler.time_loop.primitive import time_loop_p


class _Stretch(NamedTuple):
    """Where a window's values lie. From the position `end` on, if there is one, they are zero."""

    series: Shaped[Array, " date"]
    first: Int[Array, ""]
    end: Int[Array, ""] | None = None

    def copied(self, length: int) -> Shaped[Array, " date"]:
        values = lax.dynamic_slice_in_dim(self.series, self.first, length)
        return values if self.end is None else with_zeros_from(values, self.end - self.first)


@jax.jit
def with_zeros_from(
    values: Shaped[Array, "date ..."], count: Int[Array, ""]
) -> Shaped[Array, "date ..."]:
    """Keep the first `count` rows, and zero the rest. A loop can still read the result in place."""
    return jnp.where(jnp.arange(len(values)) < count, values.T, 0).T


_ZEROING = with_zeros_from.__name__  # type: ignore[attr-defined]


def reading_in_place(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, with each loop over a `dynamic_slice` reading its source.

    Call this inside `vmap` and outside `grad`. XLA drops a slice that nothing else reads.
    """
    jaxpr, constants, result = trace(function, *arguments)
    # By the identity of each window, which is kept so that no other array takes its number.
    stretches: dict[int, tuple[Array, _Stretch]] = {}

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        known = {k: stretches[id(a)][1] for k, a in enumerate(operands) if id(a) in stretches}
        if equation.primitive is time_loop_p:
            return _run(operands, known, **equation.params)
        results = bound(equation, operands)
        if (stretch := _stretch_of(equation, operands, known.get(0))) is not None:
            if equation.primitive is lax.slice_p:  # a few days must not need the window's copy
                results = [stretch.copied(len(results[0]))]
            stretches[id(results[0])] = results[0], stretch
        return results

    given = [*constants, *jax.tree.leaves(arguments)]
    leaves = interpret(jaxpr, given, apply, whole=_ZEROING)
    return jax.tree.structure(result).unflatten(leaves)


def _stretch_of(equation: JaxprEqn, operands: list[Any], whole: _Stretch | None) -> _Stretch | None:
    """Find where an equation's result lies, if it only cuts consecutive dates from a series."""
    if equation.primitive is lax.dynamic_slice_p and operands[0].ndim == 1 and whole is None:
        (series, first), (length,) = operands, equation.params["slice_sizes"]
        return _Stretch(series, jnp.clip(first, 0, len(series) - length).astype(jnp.int32))
    if equation.primitive is lax.slice_p and whole and equation.params["strides"] in (None, (1,)):
        return whole._replace(first=whole.first + equation.params["start_indices"][0])
    if equation.params.get("name") == _ZEROING and whole and whole.end is None:
        return whole._replace(end=(whole.first + operands[1]).astype(jnp.int32))
    return None


def _run(operands: list[Any], known: dict[int, _Stretch], loop: Loop, wanted: str) -> list[Array]:
    """Run a loop, some of whose operands are `known` to be stretches of longer series.

    Such a series becomes an invariant, and the state gains a position in it and the value there.
    So the next date's value is loaded while this date is computed.
    """
    invariants, state, dated = loop.split(range(len(operands)))
    read = [k for k in dated if k in known and not any(axis.mapped[k] for axis in loop.axes)]
    if not read:
        return time_loop_p.bind(*operands, loop=loop, wanted=wanted)
    dated, direction = [k for k in dated if k not in read], -1 if loop.reverse else 1

    def value_at(source: tuple[Array, Array | None], position: Array) -> Array:
        series, end = source
        value = lax.dynamic_index_in_dim(
            series, position, keepdims=False, allow_negative_indices=False
        )
        return value if end is None else lax.select(position < end, value, jnp.zeros_like(value))

    def step(
        held: list, sources: list, before: list, positions: list, values: list, today: list
    ) -> list[Array]:
        given = dict(
            zip([*invariants, *state, *read, *dated], held + before + values + today, strict=True)
        )
        results = eval_jaxpr(loop.step, [], *(given[k] for k in sorted(given)))
        positions = [position + direction for position in positions]
        values = list(map(value_at, sources, positions))
        return [*results[: loop.carried], *positions, *values, *results[loop.carried :]]

    sources = [(known[k].series, known[k].end) for k in read]
    positions = [known[k].first + (loop.length - 1) * loop.reverse for k in read]
    values = list(map(value_at, sources, positions))

    def arranged(own: Sequence[Any], *added: list) -> list[list]:
        """Put the operands that are `added` for the series among those of the loop's `own`."""
        held, before, today = ([own[k] for k in part] for part in (invariants, state, dated))
        return [held, added[0], before, *added[1:], today]

    jaxpr = trace(step, *arranged(shapes_of(loop.step.invars), sources, positions, values)).jaxpr
    held = jax.tree.leaves(sources)
    unmapped = [[False] * len(added) for added in (held, positions, values)]
    axes = (a._replace(mapped=tuple(chain(*arranged(a.mapped, *unmapped)))) for a in loop.axes)
    counts = {"invariants": loop.invariants + len(held), "carried": loop.carried + 2 * len(read)}
    reading = dataclasses.replace(loop, step=jaxpr, axes=tuple(axes), **counts)  # type: ignore[arg-type]
    found = time_loop_p.bind(
        *chain(*arranged(operands, held, positions, values)), loop=reading, wanted=wanted
    )
    return [*found[: loop.carried], *found[reading.carried :]]
