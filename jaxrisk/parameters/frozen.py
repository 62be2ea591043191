"""Immutable modules: changed copies of them, and their use as static values."""

import copy
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree


class _Array(NamedTuple):
    shape: tuple[int, ...]
    dtype: str
    content: bytes


@dataclasses.dataclass(frozen=True)
class Frozen:
    """A pytree as a hashable value, so that its arrays do not count as parameters."""

    tree: Any
    leaves: tuple

    @classmethod
    def of(cls, part: PyTree) -> Self:
        leaves, tree = jax.tree.flatten(part)
        return cls(tree, tuple(_frozen(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle by value, as a module's tree holds a marker whose identity would be lost."""
        return type(self).of, (self.thawed(),)

    def structure_parts(self) -> PyTree:
        """What `runtime.identity` describes in its place."""
        return self.thawed()

    def thawed(self) -> PyTree:
        return self.tree.unflatten(
            np.frombuffer(a.content, a.dtype).reshape(a.shape) if isinstance(a, _Array) else a
            for a in self.leaves
        )


def _frozen(leaf: Any) -> _Array:
    array = np.asarray(leaf)
    return _Array(array.shape, array.dtype.name, array.tobytes())


def changed(module: Any, **fields: Any) -> Any:
    """A copy of `module` with these fields replaced, without running its `__init__` or checks."""
    result = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result
