"""Compile a function once, and keep the program for later processes.

JAX's own cache is looked up by a program's text, so each process would still trace and lower it,
which takes longer than most fits. Here it is looked up by its arguments.
"""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxrisk.runtime import program_store
from jaxrisk.runtime.fingerprint import UnknownCode, fingerprint, own_code
from jaxrisk.runtime.program_store import load_executable, save_executable

# The widest vectors, and the code generator and passes that compile soonest for the same speed.
_OPTIONS: Any = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    # Use the YNN library for matrix products only: for short sums its call overhead dominates.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


class _Program(NamedTuple):
    executable: Any  # from the arguments' arrays to the result's
    result: PyTree  # with a `_Slot` for each array


class _Slot(NamedTuple):
    position: int


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`, tuned for a CPU. Only for functions called from the host."""
    jitted = eqx.filter_jit(function, compiler_options=_OPTIONS)  # type: ignore
    programs: dict[Any, _Program | None] = {}

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if (directory := program_store.directory()) is None:
            return jitted(*args)
        leaves, tree = jax.tree.flatten(args)
        arrays = list(filter(eqx.is_array, leaves))
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return jitted(*args)
        kinds = tuple(_kind(leaf) if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        key = (tree, kinds, tuple(map(str, jax.config.values.values())))
        if key not in programs:
            try:
                programs[key] = _program(directory, function, args, (tree, kinds))
            except UnknownCode:
                programs[key] = None
        if (program := programs[key]) is None:
            return jitted(*args)
        return _filled(program.result, program.executable(*arrays))

    return call


def _kind(array: Any) -> tuple:
    placed = isinstance(array, jax.Array) and array.committed
    where = (str(array.sharding), tuple(sorted(d.id for d in array.devices()))) if placed else None
    return array.shape, str(array.dtype), getattr(array, "weak_type", False), where


def _is_slot(node: Any) -> bool:
    return isinstance(node, _Slot)


def _slotted(tree: PyTree) -> tuple[PyTree, list]:
    arrays: list = []

    def slot(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        arrays.append(leaf)
        return _Slot(len(arrays) - 1)

    return jax.tree.map(slot, tree), arrays


def _filled(tree: PyTree, arrays: Any) -> PyTree:
    return jax.tree.map(lambda a: arrays[a.position] if _is_slot(a) else a, tree, is_leaf=_is_slot)


def _program(directory: Path, function: Callable, args: tuple, signature: tuple) -> _Program:
    """The arguments lead to an executable, which outlives edits that leave its text alone."""
    entry = directory / f"call-{fingerprint(own_code(), function, signature)}"
    if (known := program_store.read(entry)) and (
        executable := load_executable(directory / known[0])
    ):
        return _Program(executable, known[1])
    blank, arrays = _slotted(args)
    results = []

    def flat(*arrays: Any) -> list:
        result, outputs = _slotted(function(*_filled(blank, arrays)))
        results.append(result)
        return outputs

    flat.__name__ = f"kept_{function.__name__}"
    lowered = jax.jit(flat).lower(*arrays)
    name = f"code-{fingerprint(lowered.as_text(), _OPTIONS, list(map(_kind, arrays)))}"
    executable = load_executable(directory / name) or _compile(lowered, directory / name)
    program_store.write(entry, lambda: (name, results[-1]))
    return _Program(executable, results[-1])


def _compile(lowered: Any, path: Path) -> Any:
    hits = []

    def listen(event: str, **_: Any) -> None:
        if event.endswith("/cache_hits"):
            hits.append(threading.get_ident())

    jax.monitoring.register_event_listener(listen)
    try:
        executable = lowered.compile(_OPTIONS)
    finally:
        jax.monitoring.unregister_event_listener(listen)
    # An executable that JAX loaded from its own cache is serialised without its machine code.
    if threading.get_ident() not in hits:
        save_executable(path, executable)
    return executable
