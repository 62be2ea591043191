"""Describe a model, a method or a program's arguments by their structure.

This is the one notion of sameness behind stored runs, saved fits and compiled programs. It reads
every field, hidden and static ones too, and never a printed form.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import itertools
import json
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import DictKey, GetAttrKey, PyTreeDef, SequenceKey

from jaxrisk.own_code import PACKAGES

# A version number stands for the code of each of these.
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "numpyro", "blackjax")
# These too only compute. Any other module might read a file, a clock or the environment.
_PURE = {
    *PACKAGES,
    *LIBRARIES,
    *("abc", "builtins", "collections", "dataclasses", "enum", "functools", "itertools"),
    *("jaxtyping", "math", "numbers", "operator", "typing", "_operator", "_abc", "ml_dtypes"),
}
_IMPURE = {"open", "eval", "exec", "globals", "input", "__import__"}
_PLAIN = (type(None), bool, int, float, str)
_KEYS = (DictKey, GetAttrKey, SequenceKey, np.dtype, bytes, complex, slice, range, type(...))
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType, np.ufunc)
_ATTRIBUTE_STEPS = ("LOAD_ATTR", "LOAD_METHOD")
_MOST_LISTED, _MOST_NODES = 16, 200_000
KIND, CODE = "class", "code"


class UnknownCode(Exception):
    """Something depends on code or state that could change unnoticed."""


def structure(value: Any) -> Any:
    """Plain values that JSON can hold: each class's name, its fields, and their values."""
    return _Reader(follows_code=False).described(value)


def behaviour(value: Any) -> tuple[str, bool]:
    """A digest of `value`'s structure, of the users' code in it, and of all that this code reads.

    Returns:
        The digest, and whether any code of a user's was met.

    Raises:
        UnknownCode: If that code reads something that cannot be described.
    """
    reader = _Reader(follows_code=True)
    try:
        return digest(reader.described(value)), reader.met_user_code
    except RecursionError:
        raise UnknownCode from None


def digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()


def difference(stored: Any, wanted: Any, upgraded: bool = False, path: str = "") -> str | None:
    """In words, the first place where two structures differ; None if there is none.

    After an upgrade, fields that only one of them has and compiled code are left out.
    """
    if isinstance(stored, dict) and isinstance(wanted, dict):
        names = [name for name in stored | wanted if not (upgraded and name == CODE)]
        if upgraded and KIND in stored:
            names = [name for name in names if name in stored and name in wanted]
        pairs = [(name, stored.get(name), wanted.get(name)) for name in names]
    elif isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        pairs = list(zip(map(str, range(1, len(stored) + 1)), stored, wanted, strict=True))
    elif json.dumps(stored) == json.dumps(wanted) or stored == wanted:
        return None
    else:
        return f"{path or 'it'} is {_shown(stored)}, not {_shown(wanted)}"
    found = (difference(a, b, upgraded, f"{path}.{name}".lstrip(".")) for name, a, b in pairs)
    return next(filter(None, found), None)


def _shown(value: Any) -> str:
    return str(value.get(KIND, list(value)) if isinstance(value, dict) else value)[:40]


def _package(code: Any) -> str:
    """Where a function or a class comes from. One that `exec` made only claims to be built in."""
    if isinstance(code, types.FunctionType):
        name = code.__globals__.get("__name__", "") if code.__code__.co_filename[0] != "<" else ""
    elif isinstance(code, types.ModuleType):
        name = code.__name__
    else:
        name = getattr(code, "__module__", None) or type(code).__module__
        home = sys.modules.get(name)
        if isinstance(code, type) and name == "builtins" and code.__flags__ & (1 << 9):
            return "" if getattr(home, code.__name__, None) is not code else name
    return str(name).partition(".")[0]


def is_foreign(code: Any) -> bool:
    """Whether a function, a class or a module is a user's, or at any rate not known to be pure."""
    return _package(code) not in _PURE


class _Reader:
    """Walks through a value. If it `follows_code`, it also enters users' classes and globals."""

    def __init__(self, follows_code: bool) -> None:
        self._follows_code, self.met_user_code = follows_code, False
        self._open: set[int] = set()
        self._entered: set[int] = set()
        self._nodes = 0

    def described(self, value: Any) -> Any:
        if isinstance(value, enum.Enum):
            return {KIND: self._class(type(value)), "value": self.described(value.value)}
        if isinstance(value, _PLAIN):
            return value
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            return self._unknown(value)
        if id(value) in self._open:
            return "itself"
        self._open.add(id(value))
        try:
            return self._container(value)
        finally:
            self._open.discard(id(value))

    def _container(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value)
        if isinstance(value, _KEYS):
            return f"{type(value).__name__} {value!s}"
        if isinstance(value, Mesh):
            return {KIND: "Mesh", "axes": value.axis_names, "devices": value.device_ids.tolist()}
        if isinstance(value, PyTreeDef):
            return self._tree(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return self._fields(value, value._asdict())  # type: ignore[attr-defined]
        if isinstance(value, tuple | list):
            return list(map(self.described, value))
        if isinstance(value, set | frozenset):
            return sorted(map(self.described, value), key=json.dumps)
        if type(value) in (dict, types.MappingProxyType) or (
            isinstance(value, Mapping) and not is_foreign(type(value))
        ):
            return {self._key(key): self.described(item) for key, item in value.items()}
        return self._callable(value) if callable(value) else self._object(value)

    def _key(self, key: Any) -> str:
        return key if isinstance(key, str) else json.dumps(self.described(key))

    def _array(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer) or value.dtype == object:
            return self._unknown(value)
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        if array.size <= _MOST_LISTED and array.dtype.kind in "biuf":
            return [array.dtype.name, array.tolist()] if self._follows_code else array.tolist()
        return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:32]}"

    def _tree(self, tree: PyTreeDef) -> Any:
        node = tree.node_data()
        if node and hasattr(node[0], "gather_pytree_data_fields"):
            return self._unknown(node[0])  # numpyro orders these leaves anew in each process
        return self.described([node, *tree.children()])

    def _object(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            return self._unknown(value) if is_foreign(value) else value.__name__
        if isinstance(value, property):
            return self.described([value.fget, value.fset])
        if isinstance(value, classmethod | staticmethod):
            return self.described(value.__func__)
        if isinstance(value, functools.cached_property):
            return self.described(value.func)
        if hasattr(value, "structure_parts"):
            return self.described(value.structure_parts())
        if hasattr(type(value), "gather_pytree_data_fields"):  # a prior, without its caches
            names = {*value.gather_pytree_data_fields(), *value.gather_pytree_aux_fields()}
            held = {name: vars(value).get(name) for name in sorted(names - {"_validate_args"})}
            return self._fields(value, {k: v for k, v in held.items() if v is not None})
        slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
        fields = {n: getattr(value, n, None) for n in slots if not n.startswith("__")}
        if not (fields or hasattr(value, "__dict__") or type(value) is object):
            return self._unknown(value)
        fields |= getattr(value, "__dict__", {})
        return self._fields(value, dict(sorted(fields.items())))

    def _fields(self, value: Any, fields: Mapping[str, Any]) -> dict[str, Any]:
        found = {KIND: self._class(type(value))}
        found |= {name: self.described(item) for name, item in fields.items()}
        if dataclasses.is_dataclass(value) and not self._follows_code:
            bounds = _constraints(type(value)) if is_foreign(type(value)) else {}
            found |= {f"range of {name}": self.described(each) for name, each in bounds.items()}
        return found

    def _class(self, kind: type) -> Any:
        if not self._follows_code:
            return kind.__name__
        name = f"{kind.__module__}.{kind.__qualname__}"
        if _package(kind) in (*PACKAGES, "builtins") or id(kind) in self._entered:
            return name
        self._entered.add(id(kind))
        if not is_foreign(kind):
            inherited = (item for base in kind.__mro__ for item in _members(base).values())
            patched = [m for m in inherited if isinstance(m, types.FunctionType) and is_foreign(m)]
            return [name, self.described([m for m in patched if not _is_generated(m)])]
        if _is_installed_elsewhere(kind):
            return self._unknown(kind)
        self.met_user_code = True
        members = {k: v for k, v in _members(kind).items() if not _is_generated(v)}
        return [name, self.described([kind.__bases__, members, _constraints(kind)])]

    def _callable(self, value: Any) -> Any:
        if isinstance(value, types.MethodType):
            return self.described([value.__func__, value.__self__])
        if isinstance(value, functools.partial):
            return self.described([value.func, value.args, value.keywords])
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, _FUNCTIONS):
            owner = getattr(value, "__self__", None)
            pure = isinstance(value, np.ufunc) or isinstance(owner, types.ModuleType)
            known = pure and not is_foreign(value) and value.__name__ not in _IMPURE
            return {KIND: value.__name__} if known else self._unknown(value)
        inner = getattr(value, "__wrapped__", None) or getattr(value, "_func", None)
        if inner is None or dataclasses.is_dataclass(value):
            return self._object(value)
        # `jax.jit` and its like. A user's function may have rules of differentiation beside it.
        rules = [getattr(value, name, None) for name in ("jvp", "fwd", "bwd")]
        return self.described([inner, rules] if is_foreign(inner) else inner)

    def _function(self, function: types.FunctionType) -> dict[str, Any]:
        code, foreign = function.__code__, is_foreign(function)
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        held = {name: _content(cell) for name, cell in cells if name != "__class__"}
        found: dict[str, Any] = {KIND: function.__name__}
        if "<locals>" in code.co_qualname or foreign:
            found |= self.described(
                held | {"defaults": [function.__defaults__, function.__kwdefaults__]}
            )
        if foreign:
            found[CODE] = digest(list(_instructions(code)))[:32]
        if not self._follows_code:
            return found
        if not foreign:
            # The position tells lambdas apart.
            return found | {CODE: [function.__module__, code.co_qualname, *code.co_positions()][:8]}
        self.met_user_code = True
        if id(function) not in self._entered:
            self._entered.add(id(function))
            found["globals"] = self._globals(function)
            own = {k: v for k, v in vars(function).items() if not k.startswith("__")}
            found["attributes"] = self.described(own)
        return found

    def _globals(self, function: types.FunctionType) -> dict[str, Any]:
        steps = list(_instructions(function.__code__))
        attributes = sorted({name for step, name in steps if step in _ATTRIBUTE_STEPS})
        passed_on = {
            name
            for (step, name), (after, _) in itertools.pairwise(steps)
            if step.startswith("LOAD_") and after not in _ATTRIBUTE_STEPS
        }
        imported = {name.partition(".")[0] for step, name in steps if step == "IMPORT_NAME"}
        names = sorted({name for step, name in steps if step in ("LOAD_GLOBAL", "LOAD_NAME")})
        scope = function.__globals__
        if imported - _PURE or _IMPURE & (set(names) - scope.keys()):
            return self._unknown(function)
        return self._read_from(scope, names, attributes, passed_on)

    def _read_from(
        self, scope: Mapping[str, Any], names: list[str], attributes: list[str], passed_on: set[str]
    ) -> dict[str, Any]:
        """Describe the `names` that code reads from `scope`.

        A module that is passed on whole, as to `getattr`, may have any attribute read.
        """
        return {
            name: self.described(scope[name])
            if name in passed_on
            else self._global(scope[name], attributes, passed_on)
            for name in names
            if name in scope
        }

    def _global(self, value: Any, attributes: list[str], passed_on: set[str]) -> Any:
        """Describe a global value; for a user's module, only the attributes that code names."""
        if not isinstance(value, types.ModuleType) or id(value) in self._open:
            return self.described(value)
        reads_files = {"random", "load", "loadtxt", "genfromtxt", "fromfile"} & set(attributes)
        if _is_installed_elsewhere(value) or (value.__name__.startswith("numpy") and reads_files):
            return self._unknown(value)
        if not is_foreign(value):
            return value.__name__
        self._open.add(id(value))
        found = self._read_from(vars(value), attributes, attributes, passed_on)
        self._open.discard(id(value))
        return found

    def _unknown(self, value: Any) -> Any:
        if self._follows_code:
            raise UnknownCode(type(value))
        return {KIND: type(value).__name__}


def _is_installed_elsewhere(code: Any) -> bool:
    """Whether it is part of Python or of another library, which may hold state of any kind."""
    home = code if isinstance(code, types.ModuleType) else sys.modules.get(code.__module__)
    in_python = _package(code) in sys.stdlib_module_names - {"__main__"}
    path = getattr(home, "__file__", None) or ""
    return is_foreign(code) and (in_python or "-packages" in path)


def _members(kind: type) -> dict[str, Any]:
    """A class's methods and constants, without Python's and Equinox's records of it."""
    return {
        name: value
        for name, value in vars(kind).items()
        if (callable(value) or not name.startswith(("__", "_abc_")))
        and not isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType)
        and type(value).__name__ != "_tuplegetter"
    }


def _is_generated(value: Any) -> bool:
    """Whether `dataclasses` or `namedtuple` wrote this method from the class's fields."""
    code = getattr(getattr(value, "__wrapped__", value), "__code__", None)
    written = code is not None and code.co_filename == "<string>"
    return written and code.co_qualname.startswith(("__create_fn__", "<lambda>"))  # type: ignore[union-attr]


def _constraints(kind: type) -> dict[str, Any]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {f.name: f.metadata["constraint"] for f in fields if "constraint" in f.metadata}


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


@functools.lru_cache(4096)
def _own_instructions(code: types.CodeType) -> tuple[tuple[str, Any], ...]:
    return tuple((step.opname, step.argval) for step in dis.get_instructions(code))


def _instructions(code: types.CodeType) -> Iterator[tuple[str, str]]:
    """What a function does, without its comments, docstring and place in a file."""
    for name, argument in _own_instructions(code):
        if isinstance(argument, types.CodeType):
            yield from _instructions(argument)
        elif isinstance(argument, frozenset):
            yield name, str(sorted(map(str, argument)))
        else:
            yield name, argument if isinstance(argument, str) else str((argument,))
