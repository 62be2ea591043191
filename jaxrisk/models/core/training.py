"""Models with many weights: a penalty on them, and features that are computed only once."""

import abc
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree, Scalar

from jaxrisk.window import Window


class Penalised(eqx.Module):
    """Capability: its estimates maximise the log-likelihood less a penalty."""

    @abc.abstractmethod
    def penalty(self) -> Scalar: ...


class HasFeatures(eqx.Module):
    """Capability: its likelihood reads the data through features that no parameter changes."""

    @abc.abstractmethod
    def features(self, window: Window) -> PyTree:
        """Arrays with a row for each date."""

    @abc.abstractmethod
    def loglik_of(self, features: PyTree) -> Scalar: ...


def _penalised_parts(model: Any) -> list[Penalised]:
    parts = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Penalised))
    return [part for part in parts if isinstance(part, Penalised)]


def is_penalised(model: Any) -> bool:
    return bool(_penalised_parts(model))


def penalties(model: Any) -> list[Scalar]:
    """That of each part of the model which has one."""
    return [part.penalty() for part in _penalised_parts(model)]
