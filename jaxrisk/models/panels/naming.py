"""Parameters that are one array for all assets, with a name for each asset's elements."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxrisk.errors import InputError
from jaxrisk.parameters.constraints import Constraint
from jaxrisk.parameters.leaves import Leaf, tagged


@dataclasses.dataclass(frozen=True)
class _ForEachAsset(Constraint):
    """Counts the coordinates. The estimator works in those of one margin."""

    inner: Constraint

    def size(self, shape: tuple[int, ...]) -> int:
        return shape[0] * self.inner.size(shape[1:])

    def decode(self, *_: Any) -> NoReturn:
        raise InputError("this model is fitted asset by asset; take the coordinates of its margin")

    encode = decode  # type: ignore[assignment]


@dataclasses.dataclass(frozen=True)
class _ByAsset(Leaf):
    columns: tuple[str, ...]

    def element_names(self, name: str | None = None) -> list[str]:
        own = Leaf.element_names(dataclasses.replace(self, shape=self.shape[1:]), name)
        return [tagged(element, column) for column in self.columns for element in own]


def named_leaves(
    leaves: Sequence[Leaf], of_margin: Sequence[Leaf], columns: tuple[str, ...]
) -> list[Leaf]:
    """The margins' leaves, which come first, as `omega[A]`; and the others as they are."""
    renamed: list[Leaf] = []
    for leaf, inner in zip(leaves, of_margin, strict=False):
        own = dataclasses.replace(leaf, name=inner.name, constraint=_ForEachAsset(leaf.constraint))
        renamed.append(_ByAsset(**vars(own), columns=columns))
    return renamed + list(leaves[len(renamed) :])
