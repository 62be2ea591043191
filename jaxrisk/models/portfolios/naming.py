"""Parameter names that say which asset, or which pair of assets, they belong to."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxrisk.errors import InputError
from jaxrisk.parameters.constraints import Constraint
from jaxrisk.parameters.leaves import Leaf, tagged

_BY_PAIR = ("rho", "a", "b")


@dataclasses.dataclass(frozen=True)
class _ForEachAsset(Constraint):
    """One margin's constraint, repeated for each asset only to count the coordinates."""

    inner: Constraint

    def size(self, shape: tuple[int, ...]) -> int:
        return shape[0] * self.inner.size(shape[1:])

    def decode(self, *_: Any) -> NoReturn:
        raise InputError("this model is fitted asset by asset; take the coordinates of its margin")

    encode = decode  # type: ignore[assignment]


@dataclasses.dataclass(frozen=True)
class _ByAsset(Leaf):
    columns: tuple[str, ...]
    asset_by_asset: bool

    def element_groups(self) -> list[int]:
        each = math.prod(self.shape[1:])
        assets = range(len(self.columns))
        return [
            self.asset_by_asset * (asset - len(assets)) for asset in assets for _ in range(each)
        ]

    def element_names(self, name: str | None = None) -> list[str]:
        own = Leaf.element_names(dataclasses.replace(self, shape=self.shape[1:]), name)
        return [tagged(element, column) for column in self.columns for element in own]


@dataclasses.dataclass(frozen=True)
class _ByPair(Leaf):
    """An array with an element for each pair of assets."""

    columns: tuple[str, ...]

    def element_names(self, name: str | None = None) -> list[str]:
        pairs = itertools.combinations(self.columns, 2)
        return [tagged(name or self.name, ",".join(pair)) for pair in pairs]


def named_leaves(
    leaves: Sequence[Leaf],
    of_margin: Sequence[Leaf],
    of_dependence: Sequence[Leaf],
    columns: tuple[str, ...],
    asset_by_asset: bool,
) -> list[Leaf]:
    """The margins' leaves as `omega[A]`, and then those of the dependence as `nu_2` or `rho[A,B]`.

    If `asset_by_asset`, results list all of one asset's parameters before the next asset's.
    """
    renamed: list[Leaf] = []
    for leaf, inner in zip(leaves, of_margin, strict=False):
        own = dataclasses.replace(leaf, name=inner.name, constraint=_ForEachAsset(leaf.constraint))
        renamed.append(_ByAsset(**vars(own), columns=columns, asset_by_asset=asset_by_asset))
    # A tail's estimates lie between the two, and keep their own names.
    last = len(leaves) - len(of_dependence)
    renamed += leaves[len(renamed) : last]
    for leaf, inner in zip(leaves[last:], of_dependence, strict=True):
        own = dataclasses.replace(leaf, name=inner.name)
        by_pair = inner.stem in _BY_PAIR and inner.shape
        renamed.append(_ByPair(**vars(own), columns=columns) if by_pair else own)
    return renamed
