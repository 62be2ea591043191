"""Models whose observation is a row of several assets' returns."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxrisk.distributions.simulation import Simulation
from jaxrisk.models.core.model import Model, declaring
from jaxrisk.models.core.stepping import Inputs, State


class SeveralAssets(eqx.Module):
    """Capability: an observation is a row of several series. `for_assets` sizes the model."""

    # Each asset has a model of its own, which is estimated first. NaN marks a date without its
    # return.
    has_margins: ClassVar[bool] = False
    # A density of all the returns is estimated, in one step or in two.
    has_likelihood: ClassVar[bool] = True
    # The weight in each forecast of a model that is fitted to the portfolio's own past returns,
    # which the state holds as its `history`.
    virtual_share: ClassVar[float] = 0.0

    def for_columns(self, names: Sequence[str]) -> Model:
        """Size the model as `for_assets` does; it may also name parameters after the series."""
        return self.for_assets(len(names))  # type: ignore[attr-defined]

    def composite(self) -> Model | None:
        """The model's counterpart that is estimated by pairs of assets, if it has one."""
        return None


def _of_assets(model: Model) -> SeveralAssets | None:
    part = declaring(model, SeveralAssets)
    return part if isinstance(part, SeveralAssets) else None


def has_assets(model: Model) -> bool:
    return _of_assets(model) is not None


def takes_gaps(model: Model) -> bool:
    return (part := _of_assets(model)) is not None and part.has_margins


def has_likelihood(model: Model) -> bool:
    return (part := _of_assets(model)) is None or part.has_likelihood


def virtual_share(model: Model) -> float:
    return 0.0 if (part := _of_assets(model)) is None else part.virtual_share


def for_columns(model: Model, names: Sequence[str]) -> Model:
    return model.for_columns(names) if isinstance(model, SeveralAssets) else model


def composite(model: Model) -> Model | None:
    return model.composite() if isinstance(model, SeveralAssets) else None


def simulation(
    model: Model, state: State, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
) -> Simulation:
    """What `sample_paths` gives for a portfolio model: returns by day, path and asset."""
    return model._simulation(state, key, steps, paths, x)
