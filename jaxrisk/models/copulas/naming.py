"""Parameter names that say which asset, or which pair of assets, they belong to."""

import dataclasses
import itertools
from collections.abc import Sequence

from jaxrisk.models.core import Model
from jaxrisk.parameters.leaves import Leaf, TaggedLeaf, find_leaves, tagged

_BY_PAIR = ("rho", "a", "b")


@dataclasses.dataclass(frozen=True)
class _ByPair(Leaf):
    """An array with an element for each pair of assets."""

    pairs: tuple[str, ...]

    def element_names(self, name: str | None = None) -> list[str]:
        return [tagged(name or self.name, pair) for pair in self.pairs]


def named_leaves(
    leaves: Sequence[Leaf], margin: Model, dependence: Model, columns: Sequence[str]
) -> list[Leaf]:
    """The leaves of a two-step model as `omega[A]`, `nu_2` and `rho_2[A,B]`."""
    pairs = tuple(",".join(pair) for pair in itertools.combinations(columns, 2))
    own = [(leaf, column) for column in columns for leaf in find_leaves(margin)]
    renamed: list[Leaf] = [
        TaggedLeaf(**vars(dataclasses.replace(leaf, name=inner.name)), tag=column)
        for leaf, (inner, column) in zip(leaves, own, strict=False)
    ]
    for leaf, inner in zip(leaves[len(own) :], find_leaves(dependence), strict=True):
        leaf = dataclasses.replace(leaf, name=inner.name)
        by_pair = inner.stem in _BY_PAIR and inner.shape
        renamed.append(_ByPair(**vars(leaf), pairs=pairs) if by_pair else leaf)
    return renamed
