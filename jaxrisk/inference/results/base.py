"""What every part of a fit reads: the estimates, and the sample that they come from."""

import dataclasses
import functools
from typing import Any

import jax
import pandas as pd
from jaxtyping import PyTree

from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.models.core import State
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.window import Window


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimated:
    """The estimates and the sample of a fit. `Fit` documents the fields."""

    model: Model
    params: pd.Series
    loglik: float
    status: str
    method: str
    evaluations: int
    sample: Sample
    template: Model
    state: State

    @property
    def returns(self) -> Any:
        """The sample, as a Series, or a DataFrame for a portfolio model."""
        return self.sample.returns

    @property
    def inputs(self) -> pd.DataFrame | None:
        """The inputs that the model read, with a row for each return."""
        return self.sample.inputs

    @property
    def n_obs(self) -> int:
        """The number of returns in the sample."""
        return len(self.returns)

    @functools.cached_property
    def _padded(self) -> Window:
        return self.sample.padded_for(self.template)

    def _without_padding(self, paths: PyTree) -> PyTree:
        padding = len(self._padded.values) - self.n_obs
        return jax.tree.map(lambda path: path[: len(path) - padding], to_host(paths))

    @functools.cached_property
    def _space(self) -> ParameterSpace:
        return ParameterSpace(core.first_stage(self.template))

    @property
    def estimated_stage(self) -> Model:
        """The part that has the likelihood, at the values in `params`."""
        return self._space.unflatten(self.params[self._space.names].to_numpy())
