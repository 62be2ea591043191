"""The floating-point type that a computation uses."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxrisk.errors import check_choice

Function = TypeVar("Function", bound=Callable[..., Any])

DTYPES = ("float64", "float32")


@contextlib.contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """Compute in `dtype` inside the block, leaving JAX's global settings alone."""
    wide = check_choice("dtype", dtype, DTYPES) == "float64"
    # Accelerators would otherwise round the inputs of a float32 product to fewer bits.
    with jax.enable_x64(wide), jax.default_matmul_precision(None if wide else "highest"):
        yield


def in_float64(function: Function) -> Function:
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with precision():
            return function(*args, **kwargs)

    return wrapped  # type: ignore[return-value]
