"""Loops over time, made for many lanes under `vmap`."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from jaxrisk_kernels.compiler.adjoint import summed, value_and_gradients
from jaxrisk_kernels.compiler.loop_body import Step, scan_as_written, traced_loop
from jaxrisk_kernels.compiler.time_loop.primitive import run

Count = Int[Array, ""] | None
Function = TypeVar("Function", bound=Callable[..., Any])

_AS_WRITTEN = contextvars.ContextVar("as_written", default=False)


@contextlib.contextmanager
def as_written() -> Iterator[None]:
    """Inside the block, a step goes to `lax.scan` as it is, where JAX can see into it."""
    token = _AS_WRITTEN.set(True)
    try:
        yield
    finally:
        _AS_WRITTEN.reset(token)


def _is_left_alone() -> bool:
    """Tell whether to use plain `lax.scan`: on request, or without jit, for a debugger."""
    return _AS_WRITTEN.get() or jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _locating_nans(loop: Function) -> Function:
    """Wrap a loop to run again without jit under `jax_debug_nans`, to locate a NaN."""

    @wraps(loop)
    def located(*args: Any, **kwargs: Any) -> Any:
        try:
            return loop(*args, **kwargs)
        except FloatingPointError:
            if jax.config.jax_debug_nans and not _is_left_alone():  # type: ignore[attr-defined]
                with jax.disable_jit():
                    loop(*args, **kwargs)
            raise

    return located  # type: ignore[return-value]


@_locating_nans
def scan(step: Step, state: PyTree, xs: PyTree, count: Count = None) -> tuple[PyTree, PyTree]:
    """Run `lax.scan` in the form that suits the device.

    Steps from `count` on keep the state and put out zeros.
    """
    if _is_left_alone():
        return scan_as_written(step, state, xs, count)
    body = traced_loop(step, state, xs, count)
    return body.unflatten(run(body.loop, body.operands))


@_locating_nans
def scan_sum(step: Step, state: PyTree, xs: PyTree, count: Count = None) -> Float[Array, ""]:
    """The sum of the scalar outputs of `scan`, with a gradient that is light on memory."""
    if _is_left_alone():
        return scan_as_written(step, state, xs, count)[1].sum()
    loop, operands, _ = traced_loop(step, state, xs, count)
    # The adjoint is for real numbers, and would repeat an effect on its way back.
    if any(e.effects for e in loop.step.eqns) or any(map(jnp.iscomplexobj, operands)):
        return summed(loop, operands)

    @jax.custom_jvp
    def total(*operands: Array) -> Float[Array, ""]:
        return summed(loop, operands)

    @partial(total.defjvp, symbolic_zeros=True)
    def total_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        varied = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        value, gradients = value_and_gradients(loop, primals, varied)
        terms = ((gradient * tangents[index]).sum() for index, gradient in gradients.items())
        return value, sum(terms, jnp.zeros_like(value))

    return total(*operands)
