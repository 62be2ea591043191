"""Keep a part of a model out of its parameters."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PyTree


@dataclasses.dataclass(frozen=True)
class Frozen:
    """A model or a mean as a static value, so that its arrays do not count as parameters."""

    tree: Any
    leaves: tuple

    @classmethod
    def of(cls, part: PyTree) -> Self:
        leaves, tree = jax.tree.flatten(part)
        return cls(tree, tuple((np.shape(a), tuple(np.ravel(a).tolist())) for a in leaves))

    def thawed(self) -> PyTree:
        return self.tree.unflatten([np.reshape(values, shape) for shape, values in self.leaves])
