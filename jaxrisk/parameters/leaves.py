"""Find a model's parameters, with their names and constraints."""

import abc
import collections
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import GetAttrKey, SequenceKey

from jaxrisk.errors import unknown
from jaxrisk.parameters.constraints import Constraint, Real

Path = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One floating-point array of a model.

    Attributes:
        position: Its place among all the leaves of the pytree.
        owner: The path of the module that declares it, and `rank` its field's place there.
        stem: Its name without the suffix of a regime: `nu` for `nu_2`.
    """

    position: int
    path: Path
    owner: Path
    rank: int
    constraint: Constraint
    shape: tuple[int, ...]
    stem: str
    name: str

    def element_names(self, name: str | None = None) -> list[str]:
        """Name the elements: `ar_1`, `ar_2` for a vector, and `p_12` for a small matrix."""
        glue = "" if max(self.shape, default=0) < 10 else "_"
        suffixes = (glue.join(str(i + 1) for i in index) for index in np.ndindex(self.shape))
        return [
            f"{name or self.name}_{suffix}" if suffix else name or self.name for suffix in suffixes
        ]

    def element_groups(self) -> list[int]:
        """Return each element's group. Results list lower groups first."""
        return [0] * math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class TaggedLeaf(Leaf):
    """A parameter of one of several like parts, such as an asset's margin: `omega[A]`."""

    tag: str

    def element_names(self, name: str | None = None) -> list[str]:
        return [tagged(element, self.tag) for element in super().element_names(name)]


def tagged(name: str, tag: str) -> str:
    return f"{name}[{tag}]"


class NamesParameters(eqx.Module):
    """A model that names its parts' parameters itself."""

    @abc.abstractmethod
    def renamed(self, leaves: Sequence[Leaf]) -> list[Leaf]: ...


class Restricted(eqx.Module):
    """A module that lists, by name, the parameters that are fixed or shared within it."""

    fixed: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)
    shared: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        """Set the fields that `__init__` left at their defaults.

        Equinox would mark them with an object that pickle copies, so that a stored model would no
        longer have the structure of a fresh one.
        """
        for field in dataclasses.fields(self):
            if field.name not in vars(self):
                object.__setattr__(self, field.name, getattr(self, field.name))


def follow(node: Any, path: Path) -> Any:
    for key in path:
        if isinstance(key, GetAttrKey):
            node = getattr(node, key.name)
        else:
            node = node[key.idx if isinstance(key, SequenceKey) else key.key]
    return node


def _declarations(model: Any) -> Iterator[tuple[int, Path, Path, int, dataclasses.Field, Any]]:
    for position, (path, value) in enumerate(jax.tree.leaves_with_path(model)):
        if not eqx.is_inexact_array(value):
            continue
        depth = max(
            i for i in range(len(path)) if dataclasses.is_dataclass(follow(model, path[:i]))
        )
        fields = dataclasses.fields(follow(model, path[:depth]))
        rank = [field.name for field in fields].index(path[depth].name)
        if fields[rank].metadata.get("estimated", True):
            yield position, path, path[:depth], rank, fields[rank], value


def find_leaves(model: Any) -> list[Leaf]:
    """Every parameter of `model`, in the order of its fields."""
    leaves = []
    for position, path, owner, rank, field, value in _declarations(model):
        stem = field.metadata.get("name", field.name)
        stem = stem if isinstance(stem, str) else stem(follow(model, owner))
        suffix = "".join(f"_{key.idx + 1}" for key in path if isinstance(key, SequenceKey))
        constraint = field.metadata.get("constraint", Real())
        leaves.append(
            Leaf(position, path, owner, rank, constraint, value.shape, stem, stem + suffix)
        )
    if isinstance(model, NamesParameters):
        return model.renamed(leaves)
    uses = collections.Counter(leaf.name for leaf in leaves)
    return [leaf if uses[leaf.name] == 1 else _fully_named(leaf) for leaf in leaves]


def _fully_named(leaf: Leaf) -> Leaf:
    return dataclasses.replace(
        leaf, name=jax.tree_util.keystr(leaf.path, simple=True, separator=".")
    )


def select(leaves: Sequence[Leaf], name: str) -> list[Leaf]:
    """The leaf called `name`, or that parameter in every regime."""
    found = [leaf for leaf in leaves if name in (leaf.name, leaf.stem)]
    if not found:
        raise unknown("parameter", name, [leaf.name for leaf in leaves])
    return found


def parameter_values(model: Any) -> dict[str, Any]:
    """Each element of each parameter by name. The model must not be batched."""
    arrays = jax.tree.leaves(model)
    return {
        name: value
        for leaf in find_leaves(model)
        for name, value in zip(leaf.element_names(), arrays[leaf.position].ravel(), strict=True)
    }
