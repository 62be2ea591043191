"""numpyro's distributions, as pytrees whose leaves have the same order in every process.

numpyro orders a distribution's fields by their names' hashes, which each process draws anew. A
program that one process stored would then take a prior's `loc` for its `scale` in the next.
"""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree
from numpyro.distributions import Distribution


class _Packed(eqx.Module):
    kind: type[Distribution] = eqx.field(static=True)
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    fields: dict[str, PyTree]


def _is_distribution(node: Any) -> bool:
    return isinstance(node, Distribution | _Packed)


def packed(tree: PyTree) -> PyTree:
    """Replace numpyro's distributions in `tree` by pytrees with a fixed order of leaves.

    A user's own class stays as it is, since its programs are traced in each process.
    """

    def pack(node: Any) -> Any:
        kind = type(node)
        if not (isinstance(node, Distribution) and kind.__module__.startswith("numpyro.")):
            return node
        values, settings = node.tree_flatten()
        return _Packed(
            kind,
            tuple(sorted(zip(kind.gather_pytree_aux_fields(), settings, strict=True))),
            packed(dict(zip(kind.gather_pytree_data_fields(), values, strict=True))),
        )

    return jax.tree.map(pack, tree, is_leaf=_is_distribution)


def unpacked(tree: PyTree) -> PyTree:
    def unpack(node: Any) -> Any:
        if not isinstance(node, _Packed):
            return node
        kind, settings, fields = node.kind, dict(node.settings), unpacked(node.fields)
        return kind.tree_unflatten(
            tuple(settings[name] for name in kind.gather_pytree_aux_fields()),
            tuple(fields[name] for name in kind.gather_pytree_data_fields()),
        )

    return jax.tree.map(unpack, tree, is_leaf=_is_distribution)
