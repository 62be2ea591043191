"""Models with many weights: a penalty on them, and features that are computed only once."""

import abc
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree, Scalar

from jaxrisk.window import Window


class Network(eqx.Module):
    """Capability: its estimates maximise the log-likelihood less a penalty.

    That likelihood reads the data through features that no parameter changes.
    """

    @abc.abstractmethod
    def penalty(self) -> Scalar: ...

    @abc.abstractmethod
    def features(self, window: Window) -> PyTree:
        """Compute the window's features, as arrays with a row for each date."""

    @abc.abstractmethod
    def loglik_of(self, features: PyTree) -> Scalar: ...


def _networks(model: Any) -> list[Network]:
    parts = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Network))
    return [part for part in parts if isinstance(part, Network)]


def is_penalised(model: Any) -> bool:
    return bool(_networks(model))


def penalties(model: Any) -> list[Scalar]:
    """The penalty of each network within the model."""
    return [part.penalty() for part in _networks(model)]
