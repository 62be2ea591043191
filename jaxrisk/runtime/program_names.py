"""Name a compiled program by its arguments and by the code that really runs."""

import functools
import importlib.metadata
import os
import platform
import re
import sys
import types
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax

from jaxrisk import own_code
from jaxrisk.runtime import identity
from jaxrisk.runtime.identity import LIBRARIES, UnknownCode
from jaxrisk.runtime.precision import current_call
from jaxrisk.version import __version__
from jaxrisk_kernels import compat
from jaxrisk_kernels.compiler.time_loop.forms import wanted_form

# Part of every name, so that no entry of an earlier kind of store is ever looked up.
_STORE_VERSION = 2
_TRACED_THROUGH = ("jax.numpy", "jax.lax", "jax.nn", "jax.random", "jax.scipy.special")


def fingerprint(*parts: Any) -> str:
    """A digest of `parts`, and of the libraries, settings and processor that they compile with."""
    described, has_user_code = identity.behaviour(parts)
    if has_user_code:
        raise UnknownCode  # across processes, a user's code is known only by what it traces to
    settings = sorted((k, str(v)) for k, v in compat.settings().items() if "cache" not in k)
    flags = [*map(os.environ.get, ("XLA_FLAGS", "JAXRISK_FUSE_LOOPS")), wanted_form()]
    return identity.digest([_STORE_VERSION, _platform(), settings, flags, described])


def library_code() -> str:
    """A digest of this library's source, provided that the files are still the code that runs."""
    if _patches() or (digest := own_code.source_digest()) is None:
        raise UnknownCode
    return digest


def is_own_code(part: Any) -> bool:
    """Tell whether `part` holds no user's class or function, and nothing has been patched."""
    return not _patches() and _user_code(part) is None


def running_code(key: Hashable) -> Hashable:
    """What, besides its arguments, a program depends on in this process.

    A program is traced again when that changes. Where it cannot be described, it changes with each
    call of a verb.
    """
    patches = _patches()
    return _user_code(key), _digest_now(patches) if patches else None


# For each key: the call in which its users' code was last read, and what that gave.
_known: dict[Hashable, tuple[Hashable, Hashable]] = {}
_MOST_KNOWN = 4096


def _user_code(key: Hashable) -> Hashable:
    call, found = _known.get(key, (None, "unread"))
    if found is not None and call != current_call():
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        _known[key] = call, found = current_call(), _digest_now(key)
    return found


def _digest_now(value: Any) -> Hashable:
    try:
        described, has_user_code = identity.behaviour(value)
    except UnknownCode:
        return current_call()
    plain = not has_user_code and not isinstance(value, list)
    return None if plain else described


def _patches() -> list[tuple[str, Any]]:
    return _patches_in(current_call())


_last_patches: list[tuple[str, int]] = []


@functools.lru_cache(1)
def _patches_in(call: Hashable) -> list[tuple[str, Any]]:
    found = [*_earlier_patches_of_jax(), *own_code.patches()]
    if (now := [(name, id(value)) for name, value in found]) != _last_patches:
        _last_patches[:] = now
        jax.clear_caches()  # JAX keeps what it has traced of the library's inner functions
    return found


@functools.cache
def _earlier_patches_of_jax() -> list[tuple[str, Any]]:
    """A user's functions in the parts of JAX that models call. Later ones are watched for."""
    found = []
    for module in map(importlib.import_module, _TRACED_THROUGH):
        own_code.watch(module)
        found += [
            (f"{module.__name__}.{name}", value)
            for name, value in vars(module).items()
            if isinstance(value, types.FunctionType) and identity.is_foreign(value)
        ]
    return found


@functools.cache
def _platform() -> str:
    try:
        versions = list(map(version_of, LIBRARIES))
    except importlib.metadata.PackageNotFoundError as error:
        raise UnknownCode from error
    return f"{sys.version} {versions} {_processor()}"


def versions() -> dict[str, str]:
    """The releases that decide how a model is described and computed."""
    python = ".".join(map(str, sys.version_info[:2]))
    names = (*LIBRARIES, "pandas")
    return {"jaxrisk": __version__, "python": python} | {name: version_of(name) for name in names}


@functools.cache
def version_of(library: str) -> str:
    """Read a library's version from the head of its metadata, as parsing it all is slow."""
    text = importlib.metadata.distribution(library).read_text("METADATA") or ""
    found = re.search(r"^Version: (.+)", text, re.MULTILINE)
    return found[1] if found else importlib.metadata.version(library)


def _processor() -> str:
    """Name the processor's instruction set, which hosts that share a home may not share."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = (line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {next(features, platform.node())}"
