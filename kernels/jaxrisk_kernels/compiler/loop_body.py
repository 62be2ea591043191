"""Trace a loop's step, and take out of it what does not change from one date to the next."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array, Int, PyTree

from jaxrisk_kernels.compiler.jaxprs import extracted, steady_part, trace
from jaxrisk_kernels.compiler.kinks import with_safe_kinks
from jaxrisk_kernels.compiler.repeats import without_repeats
from jaxrisk_kernels.compiler.time_loop.loop import Loop

Step = Callable[[Any, Any], tuple[Any, Any]]
Leaves = list[Array]


class Body(NamedTuple):
    loop: Loop
    operands: Leaves
    # Turns the loop's results into the last state and the outputs, as pytrees.
    unflatten: Callable[[Sequence[Array]], tuple[PyTree, PyTree]]


def _on_leaves(
    step: Step, state: PyTree, xs: PyTree, count: Int[Array, ""] | None
) -> tuple[Step, Leaves, Any, tuple]:
    """The step on a flat state of fixed types; that state, its structure, and the dated values."""
    leaves, tree = jax.tree.flatten(state)
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
    length = len(jax.tree.leaves(xs)[0])
    dated = (xs, None if count is None else jnp.arange(length, dtype=jnp.int32))

    def typed_step(leaves: Leaves, today: tuple) -> tuple[Leaves, PyTree]:
        new_state, output = step(tree.unflatten(leaves), today[0])
        new, output = _like(new_state, leaves, tree), jax.tree.map(jnp.asarray, output)
        if count is None:
            return new, output
        keep = partial(jnp.where, today[1] < count)
        new = [a if a is b else jnp.asarray(keep(a, b)) for a, b in zip(new, leaves, strict=True)]
        return new, jax.tree.map(lambda a: keep(a, jnp.zeros_like(a)), output)

    return typed_step, leaves, tree, dated


def scan_as_written(
    step: Step, state: PyTree, xs: PyTree, count: Int[Array, ""] | None
) -> tuple[PyTree, PyTree]:
    typed_step, leaves, tree, dated = _on_leaves(step, state, xs, count)
    end, outputs = jax.lax.scan(typed_step, leaves, dated)
    return tree.unflatten(end), outputs


def traced_loop(step: Step, state: PyTree, xs: PyTree, count: Int[Array, ""] | None) -> Body:
    """The loop of `step(state, x) -> (state, output)` over `xs`, or over their first `count`.

    A model's step is written for clarity, so it recomputes things such as a law's normalising
    constant. Every value that depends on neither `x` nor a moving part of the state is computed
    once here, as an invariant.
    """
    typed_step, leaves, tree, dated = _on_leaves(step, state, xs, count)
    length = len(jax.tree.leaves(xs)[0])
    today = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), dated)
    traced = trace(typed_step, leaves, today)
    jaxpr = with_safe_kinks(without_repeats(traced.jaxpr, traced.constants))
    values = dict(
        zip(jaxpr.invars, [*traced.constants, *leaves, *jax.tree.leaves(dated)], strict=True)
    )
    first, size = len(traced.constants), len(leaves)
    before, series = jaxpr.invars[first : first + size], jaxpr.invars[first + size :]
    moving = [i for i in range(size) if jaxpr.outvars[i] is not before[i]]
    steady = [*jaxpr.invars[:first], *(before[i] for i in range(size) if i not in moving)]
    results = [*(jaxpr.outvars[i] for i in moving), *jaxpr.outvars[size:]]
    jaxpr = extracted(jaxpr, jaxpr.invars, results)

    invariants = steady_part(jaxpr, steady)[1]
    pure = jaxpr.replace(eqns=[e for e in jaxpr.eqns if not e.effects], effects=set())
    found = eval_jaxpr(extracted(pure, steady, invariants), [], *(values[v] for v in steady))
    values |= zip(invariants, found, strict=True)
    inputs = [*invariants, *(before[i] for i in moving), *series]

    def unflatten(results: Sequence[Array]) -> tuple[PyTree, PyTree]:
        end = dict(zip(moving, results, strict=False))
        outputs = jax.tree.structure(traced.result[1]).unflatten(results[len(moving) :])
        return tree.unflatten([end.get(i, leaf) for i, leaf in enumerate(leaves)]), outputs

    loop = Loop(extracted(jaxpr, inputs, results), len(invariants), len(moving), length)
    return Body(loop, [jnp.asarray(values[v], v.aval.dtype) for v in inputs], unflatten)  # type: ignore[attr-defined]


def _like(state: PyTree, old: Leaves, old_tree: Any) -> Leaves:
    new, tree = jax.tree.flatten(state)
    if tree != old_tree or list(map(jnp.shape, new)) != list(map(jnp.shape, old)):
        raise TypeError(
            "a step must return a state of the structure and shapes that it was given; got "
            f"{jax.tree.map(jnp.shape, state)} for {old_tree.unflatten(map(jnp.shape, old))}"
        )
    pairs = list(zip(new, old, strict=True))
    if any(jnp.result_type(a, b) != b.dtype and b.dtype.kind != "f" for a, b in pairs):
        raise TypeError("a part of the state starts as an integer and becomes a float")
    if any(jnp.iscomplexobj(a) and not jnp.iscomplexobj(b) for a, b in pairs):
        raise TypeError("a part of the state starts as a real number and becomes complex")
    return [a if a is b else jnp.asarray(a, b.dtype) for a, b in pairs]
