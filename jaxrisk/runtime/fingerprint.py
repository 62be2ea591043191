"""A name for a compiled program that stays the same from one process to the next."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
import time
import types
from pathlib import Path
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jax.tree_util import DictKey, GetAttrKey, PyTreeDef, SequenceKey

from jaxrisk_kernels import compat
from jaxrisk_kernels.time_loop.forms import wanted_form

_OWN = ("jaxrisk", "jaxrisk_kernels")
# Their version numbers stand for their code.
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "numpyro", "blackjax")
_LOADED = time.time()
_PLAIN = (type(None), bool, int, float, str, bytes, np.dtype, DictKey, GetAttrKey, SequenceKey)


class UnknownCode(Exception):
    """The program depends on code, such as a user's model, that could change unnoticed."""


def fingerprint(*parts: Any) -> str:
    """A digest of `parts`, and of the libraries, settings and processor that they compile with."""
    settings = sorted((k, v) for k, v in compat.settings().items() if "cache" not in k)
    flags = [*map(os.environ.get, ("XLA_FLAGS", "JAXRISK_FUSE_LOOPS")), wanted_form()]
    text = repr((_platform(), settings, flags, _described(parts)))
    return hashlib.sha256(text.encode()).hexdigest()


def own_code() -> str:
    """A digest of this library's source, provided that the files are still the code that runs."""
    try:
        digest, sources = _source_files()
        if sources and max(map(os.path.getmtime, sources)) < _LOADED:
            return digest
    except OSError:
        pass
    raise UnknownCode


@functools.cache
def _source_files() -> tuple[str, list[str]]:
    """Without `pathlib`, whose objects would take longer than reading the files."""
    digest, sources = hashlib.sha256(), []
    for package in _OWN:
        for folder, folders, names in os.walk(importlib.import_module(package).__path__[0]):
            folders[:] = sorted(set(folders) - {"__pycache__"})
            sources += [os.path.join(folder, n) for n in sorted(names) if n.endswith(".py")]
    for source in sources:
        with open(source, "rb", buffering=0) as file:
            digest.update(file.read())
    return digest.hexdigest(), sources


@functools.cache
def _platform() -> str:
    try:
        versions = list(map(_version, _LIBRARIES))
    except importlib.metadata.PackageNotFoundError as error:
        raise UnknownCode from error
    return f"{sys.version} {versions} {_processor()}"


def _version(library: str) -> str:
    """From the head of its metadata, as parsing the whole is slow."""
    text = importlib.metadata.distribution(library).read_text("METADATA") or ""
    found = re.search(r"^Version: (.+)", text, re.MULTILINE)
    return found[1] if found else importlib.metadata.version(library)


def _processor() -> str:
    """Hosts that share a home directory need not share an instruction set."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = (line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {next(features, platform.node())}"


def _described(value: Any) -> Any:
    """Nested lists of text."""
    kind = type(value)
    if isinstance(value, _PLAIN):
        return f"{kind.__name__} {value!r}"
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    if isinstance(value, Mesh):
        return f"{value!r} {value.device_ids}"
    if isinstance(value, PyTreeDef):
        node = value.node_data()
        if node and hasattr(node[0], "gather_pytree_data_fields"):
            raise UnknownCode(node[0])  # numpyro orders these leaves anew in each process
        return _described([node, *value.children()])
    if isinstance(value, type):
        return "Mesh" if value is Mesh else _qualified(value)
    if isinstance(value, tuple | list):
        return [_qualified(kind), *map(_described, value)]
    if isinstance(value, dict):
        return _described(list(value.items()))
    if isinstance(value, types.FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        lines = list(value.__code__.co_positions())  # they tell lambdas apart
        held = _described([captured, value.__defaults__, value.__kwdefaults__])
        return [_qualified(value), str(lines), held]
    if kind.__module__ != "builtins":
        with contextlib.suppress(TypeError):  # it has no attributes to describe it by
            return [_qualified(kind), _described(vars(value))]
    raise UnknownCode(kind)


def _qualified(code: Any) -> str:
    package = (code.__module__ or "").partition(".")[0]
    if package not in (*_OWN, "builtins", "equinox", "numpyro"):
        raise UnknownCode(code)
    return f"{code.__module__}.{code.__qualname__}"


def is_own_code(part: Any) -> bool:
    """Whether it holds no class or function of a user's."""
    try:
        fingerprint(part)
    except UnknownCode:
        return False
    return True
