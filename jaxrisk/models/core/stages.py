"""Models that are estimated in stages, such as a filter and then a tail on its residuals."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree, Scalar

from jaxrisk.models.core.model import Model, declaring
from jaxrisk.parameters.frozen import changed
from jaxrisk.status import Status
from jaxrisk.window import Window


class Staged(eqx.Module):
    """Capability: the likelihood estimates a first stage, and `completed` the rest."""

    @abc.abstractmethod
    def first_stage(self) -> Model:
        """The part that the likelihood estimates. Models that have it in common share a fit."""

    @abc.abstractmethod
    def completed(self, first_stage: Any, window: Window) -> Model:
        """The whole model, given its estimated first stage."""

    def later_parameters(self) -> dict[str, Scalar]:
        """What `completed` estimated, by name."""
        return {}


def has_later_stage(model: Model) -> bool:
    return declaring(model, Staged) is not None


def first_stage(model: Any) -> Model:
    return model.first_stage() if has_later_stage(model) else changed(model, label=None)


def completed(model: Any, first_stage: Model, window: Window) -> Model:
    return model.completed(first_stage, window) if has_later_stage(model) else first_stage


def later_parameters(model: Any) -> dict[str, Scalar]:
    return model.later_parameters() if has_later_stage(model) else {}


def failed_unless_finite(estimates: PyTree) -> Int[Array, ""]:
    """Return the status FAILED if any estimate is not finite, and otherwise zero."""
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(estimates)]
    return jnp.where(jnp.array(finite, bool).all(), 0, int(Status.FAILED)).astype(jnp.int32)
