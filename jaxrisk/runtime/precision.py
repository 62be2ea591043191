"""The floating-point type that a computation uses."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax

from jaxrisk.errors import check_choice

Function = TypeVar("Function", bound=Callable[..., Any])

DTYPES = ("float64", "float32")
# The name of the threads that do part of a verb's work.
WORKERS = "jaxrisk"

_numbers, _inside = itertools.count(), threading.local()
_latest_call = [next(_numbers)]


def current_call() -> Hashable:
    """A token that lasts while one verb runs. A user's code cannot change within that time."""
    return ("call", _latest_call[0] if is_inside_a_verb() else next(_numbers))


def is_inside_a_verb() -> bool:
    return getattr(_inside, "depth", 0) > 0 or threading.current_thread().name.startswith(WORKERS)


@contextlib.contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """Compute in `dtype` inside the block, leaving JAX's global settings alone."""
    wide = check_choice("dtype", dtype, DTYPES) == "float64"
    if not is_inside_a_verb():
        _latest_call[0] = next(_numbers)
    _inside.depth = getattr(_inside, "depth", 0) + 1
    try:
        # Accelerators would otherwise round the inputs of a float32 product to fewer bits.
        with jax.enable_x64(wide), jax.default_matmul_precision(None if wide else "highest"):
            yield
    finally:
        _inside.depth -= 1


def in_float64(function: Function) -> Function:
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with precision():
            return function(*args, **kwargs)

    return wrapped  # type: ignore[return-value]


class _Usual(str):
    """A default that can be told from the same text, given by the user."""


USUAL_DTYPE: str = _Usual("float64")


def dtype_for_the_device(dtype: str) -> str:
    """Settle the dtype. The default is float32 on a TPU, which emulates float64 slowly."""
    if isinstance(dtype, _Usual):
        return "float32" if jax.default_backend() == "tpu" else "float64"
    return check_choice("dtype", dtype, DTYPES)
