"""Compare a kernel with `lax.scan` on the device itself, before a program relies on it."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np

from jaxrisk_kernels.compiler.jaxprs import shapes_of
from jaxrisk_kernels.compiler.time_loop.loop import Axis, Loop, plain

_DATES = 4
# Several blocks of threads, of which the last is not full.
_LANES = 400
# A larger operand, such as a whole series, would take too much memory with a copy for each lane.
_LARGEST_VARIED = 4096


class Passed(Protocol):
    """The kernels that have passed their check, each known by its lowered text."""

    def __contains__(self, text: str) -> bool: ...

    def add(self, text: str) -> None: ...


_passed = contextvars.ContextVar[Passed | None]("passed", default=None)


@contextlib.contextmanager
def remembering(passed: Passed | None) -> Iterator[None]:
    """Inside the block, add each kernel that passes to `passed`, and trust those that it holds."""
    token = _passed.set(passed)
    try:
        yield
    finally:
        _passed.reset(token)


def disagreement(loop: Loop, kernel: Callable[..., Sequence[Any]], platform: str) -> str | None:
    """Say what is wrong with `kernel(loop, operands)` on random data; None if nothing is."""
    wide = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    small, passed = _small(loop), _passed.get()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if (
        getattr(device, "platform", None)
        != (first := jax.local_devices(backend=platform)[0]).platform
    ):
        device = first

    def checked_kernel(*operands: Any) -> Sequence[Any]:
        return kernel(small, operands)

    def compared() -> str | None:
        lowered = jax.jit(checked_kernel).lower(*small.operand_shapes())
        if passed is not None and lowered.as_text() in passed:
            return None
        problem = _compared(small, lowered.compile())
        if passed is not None and not problem:
            passed.add(lowered.as_text())
        return problem

    def check() -> str | None:
        with jax.enable_x64(wide), jax.default_device(device):
            try:
                return compared()
            except Exception as error:  # whatever the compiler or the driver raises
                return f"its kernel failed to compile or to run ({str(error).strip()[:200]})"

    # The caller is in the middle of tracing, which another thread knows nothing of.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(check).result()


def _small(loop: Loop) -> Loop:
    """The same step and sharing of operands, for few dates, and with small operands varied."""
    axes = [axis._replace(size=min(axis.size, 2)) for axis in loop.axes]
    lanes = _LANES // 2 ** len(axes) or 1
    every = Axis(lanes, tuple(v.size <= _LARGEST_VARIED for v in shapes_of(loop.step.invars)))
    return dataclasses.replace(loop, length=min(loop.length, _DATES), axes=(every, *axes))


def _compared(loop: Loop, kernel: Callable[..., Sequence[Any]]) -> str | None:
    rng = np.random.default_rng(0)
    operands = [
        _random(rng, shape, i >= loop.first_series) for i, shape in enumerate(loop.operand_shapes())
    ]
    reference = jax.jit(functools.partial(plain, loop))
    found = kernel(*operands)
    expected = reference(*operands)
    # Random values can make a result ill-conditioned. Rounding the data afresh shows where.
    shaken = [reference(*(_shaken(rng, a) for a in operands)) for _ in range(3)]
    for index, arrays in enumerate(zip(found, expected, *shaken, strict=True)):
        ours, theirs, *others = (np.asarray(a, float) for a in arrays)
        precision = np.finfo(arrays[0].dtype).eps if arrays[0].dtype.kind == "f" else 0
        with np.errstate(invalid="ignore"):
            noise = np.max([np.abs(other - theirs) for other in others], axis=0)
            usable = np.isfinite(theirs) & np.isfinite(noise)
            typical = np.median(np.abs(theirs[usable])) if usable.any() else 0
            allowed = 100 * noise + 1000 * precision * (np.abs(theirs) + typical)
            wrong = usable & ~(np.abs(ours - theirs) <= allowed)
        if theirs.size and not usable.any():
            return "its kernel could not be checked, as random data gives no finite result"
        if wrong.any():
            return f"its kernel disagrees with lax.scan in {wrong.mean():.1%} of result {index + 1}"
    return None


def _random(rng: np.random.Generator, like: jax.ShapeDtypeStruct, is_series: bool) -> np.ndarray:
    """Draw an operand, mostly positive and of order one, as variances and parameters are."""
    if like.dtype == bool:
        return rng.random(like.shape) < 0.7
    if like.dtype.kind != "f":
        return rng.integers(0, 5, like.shape).astype(like.dtype)
    sizes = np.where(rng.random(like.shape) < 0.7, 1, 8) * rng.uniform(0.05, 1, like.shape)
    negative = rng.random(like.shape) < (0.15 if is_series else 0.03)
    return np.where(negative, -sizes, sizes).astype(like.dtype)


def _shaken(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values
    steps = rng.uniform(-16, 16, values.shape) * np.finfo(values.dtype).eps
    return (values * (1 + steps)).astype(values.dtype)
