"""What a model's likelihood scores, and how much data it needs."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Int

from jaxrisk.models.core.model import Model

Days = Int[Array, ""] | int


class SeveralAssets(eqx.Module):
    """Capability: an observation is a row of several series. `for_assets` sizes the model."""

    # False if its parameters come from several likelihoods in turn.
    has_posterior: ClassVar[bool] = True

    def for_columns(self, names: Sequence[str]) -> Model:
        """`for_assets`, for a model that may name its parameters after the series."""
        return self.for_assets(len(names))  # type: ignore[attr-defined]


class ScoresOtherwise(eqx.Module):
    """Capability: the likelihood is not the product of `predict`'s densities over the dates."""

    @property
    def scores_each_date(self) -> bool:
        """True for a wrapper that only passes on a model which does."""
        return False

    def scored_blocks(self, days: Days) -> tuple[int, Days]:
        """Block length and offset, for likelihoods of block maxima. (1, 0) scores every day."""
        return 1, 0


class NeedsHistory(eqx.Module):
    """Capability: it needs a longer window than its number of parameters suggests."""

    @property
    @abc.abstractmethod
    def least_observations(self) -> int: ...


def has_assets(model: Model) -> bool:
    return isinstance(model, SeveralAssets)


def for_columns(model: Model, names: Sequence[str]) -> Model:
    return model.for_columns(names) if isinstance(model, SeveralAssets) else model


def has_posterior(model: Model) -> bool:
    return not isinstance(model, SeveralAssets) or model.has_posterior


def scores_each_date(model: Model) -> bool:
    """Whether the likelihood is the product of `predict`'s densities of a single series."""
    return model.scores_each_date if isinstance(model, ScoresOtherwise) else not has_assets(model)


def scored_blocks(model: Model, days: Days) -> tuple[int, Days]:
    return model.scored_blocks(days) if isinstance(model, ScoresOtherwise) else (1, 0)


def least_observations(model: Model) -> int:
    return model.least_observations if isinstance(model, NeedsHistory) else 0
