"""Keep what the host works out from a model, so that a loop of fits does so once."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrisk.runtime.precision import is_inside_a_verb
from jaxrisk.runtime.program_names import is_own_code
from jaxrisk_kernels import compat

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_KEPT = 64
_ON_HOST = (np.ndarray, np.generic)


def remembered(function: Function) -> Function:
    """Cache a pure function by the structure and the values of its arguments.

    Only the library's own unpatched code is trusted to give the same result again. Callers must
    not change that result.
    """
    kept: dict[Hashable, Any] = {}

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if (key := _key(args)) is None:
            return function(*args)
        if (found := kept.get(key)) is None:
            found = function(*args)
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(found)):
                return found
            if len(kept) >= _MOST_KEPT:
                kept.clear()
            kept[key] = found
        return found

    return call  # type: ignore[return-value]


def _key(args: tuple) -> tuple | None:
    # Outside a verb, every call would search for patches anew, which costs more than it saves.
    if not is_inside_a_verb():
        return None
    leaves, tree = jax.tree.flatten(args)
    arrays = tuple((a.dtype, a.shape, a.tobytes()) for a in leaves if isinstance(a, _ON_HOST))
    others = tuple(None if isinstance(a, _ON_HOST) else (type(a), a) for a in leaves)
    try:
        is_known = is_own_code((tree, others))
    except TypeError:  # a leaf has no hash, as an array on a device has none
        return None
    return (tree, arrays, others, compat.tracing_context()) if is_known else None
