"""Let a function run inside a `shard_map` that checks which values vary between devices.

Our loops start from constants and do not track that. They exchange nothing between devices, so
every result simply varies as any argument does.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import PyTree, Scalar

Function = TypeVar("Function", bound=Callable[..., Any])


def shardable(function: Function) -> Function:
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        axes = frozenset[str]().union(*map(_varying_axes, jax.tree.leaves((args, kwargs))))
        if not axes:
            return function(*args, **kwargs)
        traced, rest = eqx.partition((args, kwargs), lambda a: isinstance(a, jax.core.Tracer))

        def applied(traced: PyTree) -> PyTree:
            args, kwargs = eqx.combine(traced, rest)
            return function(*args, **kwargs)

        return _opaque(_varying(traced, axes), applied, axes)

    return wrapped  # type: ignore[return-value]


def _varying_axes(leaf: Any) -> frozenset[str]:
    if not isinstance(leaf, jax.core.Tracer):
        return frozenset()
    kind: Any = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _varying(arrays: PyTree, axes: frozenset[str]) -> PyTree:
    lax: Any = jax.lax
    cast = functools.partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else lax.pvary
    return jax.tree.map(lambda a: cast(jnp.asarray(a), tuple(axes - _varying_axes(a))), arrays)


def _unchecked(arrays: PyTree, function: Callable, axes: frozenset[str]) -> PyTree:
    """Call `function` inside a `shard_map` over no axes, which turns the check off."""
    others = []

    def on_device(arrays: PyTree) -> PyTree:
        arrays = jax.tree.map(lambda a: a[None][0], arrays)  # any operation drops the marks
        results, rest = eqx.partition(function(arrays), eqx.is_array)
        others.append(rest)
        return jax.tree.map(jnp.asarray, results)

    whole: Any = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    results = jax.shard_map(on_device, axis_names=frozenset(), check_vma=False, **whole)(arrays)
    return eqx.combine(_varying(results, axes), others[-1])


# JAX would transpose the cast of the results to a sum over devices, so this has its own rule.
_opaque = eqx.filter_custom_vjp(_unchecked)


@_opaque.def_fwd
def _forwards(_: PyTree, arrays: PyTree, function: Callable, axes: frozenset[str]) -> tuple:
    return _unchecked(arrays, function, axes), None


@_opaque.def_bwd
def _backwards(
    _: None,
    cotangents: PyTree,
    perturbed: PyTree,
    arrays: PyTree,
    function: Callable,
    axes: frozenset[str],
) -> PyTree:
    def pulled_back(given: tuple[PyTree, PyTree]) -> PyTree:
        (moving, steady), weights = eqx.partition(given[0], perturbed), given[1]

        def weighted(moving: PyTree) -> Scalar:
            results = function(eqx.combine(moving, steady))
            terms = jax.tree.map(
                lambda w, a: None if w is None else (w * a).sum(),
                weights,
                results,
                is_leaf=lambda w: w is None,
            )
            return jnp.stack(jax.tree.leaves(terms)).sum()

        return jax.grad(weighted)(moving)

    return _unchecked((arrays, cotangents), pulled_back, axes)
