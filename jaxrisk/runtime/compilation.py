"""Compile a function once for each kind of device, and keep the program for later processes.

JAX's own cache is looked up by a program's text, so each process would still trace and lower it,
which takes longer than most fits. Here it is looked up by its arguments.
"""

import contextlib
import dataclasses
import functools
import gc
import logging
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxrisk.errors import JaxriskWarning
from jaxrisk.runtime import mappings, program_store
from jaxrisk.runtime.forking import check_not_forked
from jaxrisk.runtime.identity import UnknownCode
from jaxrisk.runtime.notice import compiling
from jaxrisk.runtime.program_names import fingerprint, library_code, running_code
from jaxrisk_kernels import compat
from jaxrisk_kernels.compiler.time_loop import forms, self_check

_ARRAYS = (np.ndarray, np.generic, jax.Array)

logger = logging.getLogger("jaxrisk.engine")


class _Program(NamedTuple):
    executable: Any  # from the arguments' arrays to the result's
    result: PyTree  # with a `_Slot` for each array
    # Gives it in serialised form. One that was loaded cannot be serialised with its machine code.
    serialised: Callable[[], Any] | None = None


class _Built(NamedTuple):
    program: _Program
    # Where later processes may find it. They should try afresh if a kernel has failed.
    path: Path | None


@dataclasses.dataclass(frozen=True)
class _Slot:
    position: int


def compiled(function: Callable[..., Any], brief: bool = False) -> Callable[..., Any]:
    """Like `eqx.filter_jit`, for functions that the host calls. It runs on the default device.

    A `brief` function runs for less time than optimising it would take, so a CPU does not.
    """
    programs: dict[Any, tuple[Any, dict[Any, _Program]]] = mappings.program_table()
    locks: dict[Any, threading.Lock] = {}

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        program, arrays = prepared(*args)
        if program is None:
            return eqx.filter_jit(function)(*args)
        return _filled(program.result, program.executable(*arrays))

    def prepared(*args: Any) -> tuple[_Program | None, list]:
        check_not_forked()
        leaves, tree = jax.tree.flatten(args)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        debugging = jax.config.jax_disable_jit or jax.config.jax_debug_nans  # type: ignore[attr-defined]
        if debugging or any(isinstance(array, jax.core.Tracer) for array in arrays):
            return None, arrays
        kinds = tuple(_kind(a) if isinstance(a, _ARRAYS) else (type(a), a) for a in leaves)
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        with jax.default_device(None):
            key = (tree, kinds, brief, compat.tracing_context(), forms.wanted_form())
        code = running_code((function, tree, tuple(kind for kind in kinds if len(kind) == 2)))
        if (known := programs.get(key)) is None or known[0] != code:
            with locks.setdefault(key, threading.Lock()):
                if (known := programs.get(key)) is None or known[0] != code:
                    known = programs[key] = (code, {})
        by_device = known[1]
        if device not in by_device:
            with locks.setdefault(key, threading.Lock()):
                if device not in by_device:
                    mappings.make_room()
                    by_device[device] = _program_for(device, by_device, function, args, key[:3])
        logger.debug("call of %s", function.__name__)
        return by_device[device], arrays

    call.prepared = prepared  # type: ignore[attr-defined]
    return call


def with_leading(function: Any, *leading: Any) -> Callable[[np.ndarray], Any]:
    """A `compiled` function of its last argument alone, an array whose shape never changes.

    Its program is looked up once, which would otherwise take as long as a short call.
    """
    known: list[Any] = []

    def call(last: np.ndarray) -> Any:
        if not known:
            program, arrays = function.prepared(*leading, last)
            known.extend([program, program and jax.device_put(arrays[:-1])])
        program, arrays = known
        if program is None:
            return function(*leading, last)
        return _filled(program.result, program.executable(*arrays, last))

    return call


def _kind(array: Any) -> tuple:
    if not isinstance(array, jax.Array):
        return array.shape, array.dtype, False, None
    spread = len(array.sharding.device_set) > 1
    where = (str(array.sharding), tuple(sorted(d.id for d in array.devices()))) if spread else None
    if not isinstance(array.dtype, np.dtype):  # a random key
        return array.shape, str(array.dtype), False, where
    return array.shape, array.dtype, array.weak_type, where


def _slotted(tree: PyTree) -> tuple[PyTree, list]:
    arrays: list = []

    def slot(leaf: Any) -> Any:
        if not isinstance(leaf, _ARRAYS):
            return leaf
        arrays.append(leaf)
        return _Slot(len(arrays) - 1)

    return jax.tree.map(slot, tree), arrays


def _filled(tree: PyTree, arrays: Sequence[Any]) -> PyTree:
    return jax.tree.map(lambda a: arrays[a.position] if isinstance(a, _Slot) else a, tree)


def _program_for(
    device: Any, known: dict[Any, _Program], function: Callable, args: tuple, signature: tuple
) -> _Program:
    """Return a device's program. All devices of a kind share that of the first of them."""
    if device is None or isinstance(device, str):
        return _program(function, args, signature)
    kind = program_store.kind_of(device)
    peers = jax.local_devices(backend=device.platform)
    first = next(peer for peer in peers if program_store.kind_of(peer) == kind)
    place = None if first == jax.local_devices()[0] else first
    if place not in known:
        on_host = jax.tree.map(lambda a: np.asarray(a) if _is_placed(a) else a, args)
        with jax.default_device(place):
            known[place] = _program(function, on_host, signature)
    shared = known[place]
    if device == first:
        return shared
    if shared.serialised:
        with contextlib.suppress(Exception):  # it rests on JAX's internals, and only saves time
            return shared._replace(executable=compat.moved(shared.serialised(), device))
    return _built(function, args, signature, None).program


def _target() -> Any:
    """The device that a program would now be compiled for."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    is_named = device is None or isinstance(device, str)
    return jax.local_devices(backend=device)[0] if is_named else device


def _options(signature: tuple) -> dict[str, Any]:
    *_, brief = signature
    if (platform := _target().platform) != "cpu":
        return compat.accelerator_options(platform)
    return compat.cpu_options(optimised=not brief)


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype) and not leaf.weak_type


def _program(function: Callable, args: tuple, signature: tuple) -> _Program:
    """Load the program from the store, or compile it.

    Look it up by its arguments first, then by its lowered text.
    """
    folder, entry = program_store.directory(), None
    if folder is not None:
        with contextlib.suppress(UnknownCode):  # a user's code is known only by what it traces to
            kind = program_store.kind_of(_target())
            entry = folder / f"call-{fingerprint(library_code(), function, signature, kind)}"
    known = entry and program_store.read(entry)
    if entry and known and (kept := program_store.load_executable(entry.with_name(known[0]))):
        return _Program(kept, known[1], program_store.reader(entry.with_name(known[0])))
    program, path = _built(function, args, signature, folder)
    if entry and path:
        program_store.write(entry, lambda: (path.name, program.result))
    return program


def _built(function: Callable, args: tuple, signature: tuple, folder: Path | None) -> _Built:
    """Trace and compile. A kernel that passed its check when small may fail at the real size."""
    kind = program_store.kind_of(_target())
    passed = program_store.PassedKernels(folder, kind) if folder else None
    with compiling(), self_check.remembering(passed), forms.recording() as choices:
        try:
            built = _from_text(function, args, signature, folder)
            return built._replace(path=None) if any(c.is_fallback for c in choices) else built
        except Exception as error:
            if is_out_of_memory(error) or all(choice.form != "kernel" for choice in choices):
                raise
            message = f"loops are unrolled, as a kernel failed to compile: {error!s:.200}"
        warnings.warn(message, JaxriskWarning, stacklevel=2)
        with forms.forcing("unrolled"):
            return _from_text(function, args, signature, folder)._replace(path=None)


def _from_text(function: Callable, args: tuple, signature: tuple, folder: Path | None) -> _Built:
    lowered, result = _lowered(function, args)
    path = _code_path(folder, lowered, signature)
    if path and (kept := program_store.load_executable(path)):
        return _Built(_Program(kept, result, program_store.reader(path)), path)
    with compat.watching_cache() as hits:
        executable = compat.compile_with(lowered, _options(signature))
    if hits:
        return _Built(_Program(executable, result), path)
    if path:
        program_store.save_executable(path, executable)
    return _Built(
        _Program(executable, result, functools.partial(compat.serialised, executable)), path
    )


def _code_path(folder: Any, lowered: Any, signature: tuple) -> Any:
    text = "" if folder is None else lowered.as_text()
    if not text or "callback" in text:  # which would point into this process's memory
        return None
    arrays = [kind for kind in signature[1] if len(kind) > 2]
    with contextlib.suppress(UnknownCode):
        target = program_store.kind_of(_target())
        return folder / f"code-{fingerprint(text, _options(signature), arrays, target)}"
    return None


def _lowered(function: Callable, args: tuple) -> tuple[Any, PyTree]:
    blank, arrays = _slotted(args)
    results = []

    def flat(*arrays: Any) -> list:
        result, outputs = _slotted(function(*_filled(blank, arrays)))
        results.append(result)
        return outputs

    flat.__name__ = f"kept_{function.__name__}"
    # Without its unused arguments, a program's text would not tell which ones it reads.
    with _not_collecting():
        return jax.jit(flat, keep_unused=True).lower(*arrays), results[-1]


@contextlib.contextmanager
def _not_collecting() -> Iterator[None]:
    """Pause garbage collection, as tracing makes many objects and little garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
