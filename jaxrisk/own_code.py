"""Tell whether the library's code in this process is still that of its source files.

A stored program is looked up by those files. That is only right while nobody has patched a
function, a method or a constant, or edited a file since the import. This module imports nothing
heavy, because it must be in place before the others load.
"""

import functools
import hashlib
import importlib.machinery
import itertools
import operator
import os
import sys
import time
import types
from collections.abc import Iterator, Mapping, Sequence, ValuesView
from typing import Any

PACKAGES = ("jaxrisk", "jaxrisk_kernels")
# No program is traced from these, so a patch in them changes none.
_HOST_ONLY = tuple(
    f"jaxrisk.{name}"
    for name in (
        *("cli", "data", "evaluation", "report", "own_code"),
        *("runtime.compilation", "runtime.forking", "runtime.mappings", "runtime.program_"),
    )
)
_IMPORTED = time.time()
_ABSENT = object()
# Each module's and class's namespace, and what it held when it was loaded.
_loaded: dict[str, tuple[Mapping[str, Any], dict[str, Any]]] = {}
# Each function that these held, and its code then. A notebook's autoreload replaces that in place.
_codes: dict[types.FunctionType, types.CodeType] = {}
# All of that as one list, as every verb compares it: the live values, and their last sound state.
_views: list[ValuesView[Any]] = []
_when_unpatched: list[Any] = []
_code_of = operator.attrgetter("__code__")


def watch(module: types.ModuleType) -> None:
    """Remember what the module, and each class that it defines, holds now."""
    own = (v for v in vars(module).values() if isinstance(v, type))
    owners = {f"{module.__name__}:{v.__name__}": v for v in own if v.__module__ == module.__name__}
    for name, owner in (owners | {module.__name__: module}).items():
        _loaded[name] = vars(owner), dict(vars(owner))
        _views.append(vars(owner).values())
        functions = (v for v in vars(owner).values() if type(v) is types.FunctionType)
        _codes.update({each: each.__code__ for each in functions if each not in _codes})


def patches() -> list[tuple[str, Any]]:
    """The name and the new value of everything that has been set since it was loaded."""
    held = [*itertools.chain.from_iterable(_views), *map(_code_of, list(_codes))]
    if _are_equal(held, _when_unpatched):
        return []
    if not (found := list(_changes())):
        _when_unpatched[:] = held
    return found


def _are_equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except (ValueError, TypeError):  # an array was replaced
        return False


def _changes() -> Iterator[tuple[str, Any]]:
    for owner, (now, then) in list(_loaded.items()):
        if _are_equal(now, then):
            continue
        for name in sorted(now.keys() | then.keys()):
            value = now.get(name, _ABSENT)
            if value is then.get(name, _ABSENT):
                continue
            if name not in then and _is_bookkeeping(name, value):
                then[name] = value
            else:
                yield f"{owner}.{name}", None if value is _ABSENT else value
    for function, code in list(_codes.items()):
        if function.__code__ is not code:
            yield f"{function.__module__}.{function.__qualname__}", function.__code__


def _is_bookkeeping(name: str, value: Any) -> bool:
    """Tell whether Python set this attribute itself, as it does submodules and caches."""
    caches = ("__warningregistry__", "__slotnames__", "__annotations__", "__annotations_cache__")
    return isinstance(value, types.ModuleType) or name in caches


def source_digest() -> str | None:
    """A digest of the source files; None if one has changed since the import."""
    try:
        digest, sources = _read_sources()
        facts = list(map(os.stat, sources))
    except OSError:
        return None
    # A copy can keep a file's time of modification, but not that of its last change.
    changed = max((max(each.st_mtime, each.st_ctime) for each in facts), default=_IMPORTED)
    return digest if changed < _IMPORTED else None


@functools.cache
def _read_sources() -> tuple[str, list[str]]:
    """Return the source files' digest and paths. `pathlib` would be slower than the reading."""
    digest, sources = hashlib.sha256(), []
    for package in PACKAGES:
        for folder, folders, names in os.walk(importlib.import_module(package).__path__[0]):
            folders[:] = sorted(set(folders) - {"__pycache__"})
            sources += [os.path.join(folder, n) for n in sorted(names) if n.endswith(".py")]
    for source in sources:
        with open(source, "rb", buffering=0) as file:
            digest.update(file.read())
    return digest.hexdigest(), sources


class _Loader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module: types.ModuleType) -> None:
        super().exec_module(module)
        watch(module)


class _Finder:
    """Finds the library's modules as Python would, and has each watched once it has loaded."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> Any:
        if not _is_traced(name):
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        if spec is None or type(spec.loader) is not importlib.machinery.SourceFileLoader:
            return None
        spec.loader = _Loader(name, spec.loader.path)
        return spec


def _is_traced(name: str) -> bool:
    package, _, rest = name.partition(".")
    return package in PACKAGES and bool(rest) and not name.startswith(_HOST_ONLY)


sys.meta_path.insert(0, _Finder())
for _name in filter(_is_traced, list(sys.modules)):
    watch(sys.modules[_name])
