"""Many draws of one model, as a model: it forecasts by their mixture."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.distributions.draws import MixtureOfDraws
from jaxrisk.models.core import filtering, forecasting, stages, stepping
from jaxrisk.models.core.model import Model
from jaxrisk.models.core.stepping import Inputs, Observation, State
from jaxrisk.runtime.batches import take
from jaxrisk.window import Window


class Ensemble(
    forecasting.HasAlternatives,
    stages.Staged,
    Model,
):
    """A mixture of `size` draws of a model, which `members` holds along a leading axis.

    Intervals span a share `coverage` of the members' forecasts.

    The members keep equal weights as returns come in. Only a refit reweighs them.
    """

    members: Model
    size: int = eqx.field(static=True)
    coverage: float = eqx.field(static=True)

    def each(self, function: Callable[..., Any], *batched: Any) -> Any:
        """Call `function(member, *items)` for each member."""
        return eqx.filter_vmap(function, axis_size=self.size)(self.members, *batched)

    def init(self, window: Window) -> State:
        return self.each(lambda model: model.init(window))

    def predict(self, state: State) -> MixtureOfDraws:
        return MixtureOfDraws(self.each(lambda model, own: model.predict(own), state), self.size)

    def update(self, state: State, y: Observation, x: Inputs = None) -> State:
        return self.each(lambda model, own: stepping.update(model, own, y, x), state)

    def _conditioning(self, init: str) -> int:
        return stepping.conditioning(take(self.members, 0), init)

    def _seed(self, state: State, y: Observation, x: Inputs = None) -> State:
        return self.each(lambda model, own: stepping.seed(model, own, y, x), state)

    def _absorb(self, window: Window) -> filtering.Absorbed:
        state, codes = self.each(lambda model: filtering.absorb(model, window))
        return state, _typical(codes)

    def status(self, state: State) -> Int[Array, ""]:
        return _typical(
            self.each(lambda model, own: jnp.asarray(model.status(own), jnp.int32), state)
        )

    def sample_paths(
        self, state: State, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Float[Array, "steps paths ..."]:
        """Draw paths, each of which follows one member throughout."""
        used = min(self.size, paths)
        chosen = take((self.members, state), jnp.arange(used) * self.size // used)
        each = -(-paths // used)
        draw = eqx.filter_vmap(
            lambda model, own, key: forecasting.sample_paths(model, own, key, steps, each, x),
            out_axes=2,
        )
        values = draw(*chosen, jax.random.split(key, used))
        return values.reshape(steps, each * used, *values.shape[3:])[:, :paths]

    def _has_shortfall(self, state: State, upper: bool) -> Array:
        return self.each(
            lambda model, own: jnp.asarray(forecasting.has_shortfall(model, own, upper)), state
        ).all()

    def return_levels(self, state: State, days: Float[Array, "..."]) -> Float[Array, "..."]:
        """Return the median of the members' return levels, which have a long right tail."""
        each = self.each(lambda model, own: forecasting.return_levels(model, own, days), state)
        return jnp.median(each, axis=0)

    def alternatives(self, state: State) -> forecasting.Alternatives:
        return self.members, state, self.coverage

    def completing(self, model: Model, window: Window) -> Model:
        members = self.each(lambda member: stages.completed(model, member, window))
        return Ensemble(members, self.size, self.coverage)

    def first_stage(self) -> Model:
        return Ensemble(self.each(stages.first_stage), self.size, self.coverage)

    def completed(self, first_stage: Any, window: Window) -> Model:
        return first_stage.completing(take(self.members, 0), window)

    def later_parameters(self) -> dict[str, Scalar]:
        draws = self.each(stages.later_parameters)
        return {name: values.mean(axis=0) for name, values in draws.items()}


def _typical(codes: Int[Array, " member"]) -> Int[Array, ""]:
    """The gravest status, if most members have one. A few odd draws are part of a posterior."""
    return jnp.where((codes > 0).mean() > 0.5, codes.max(), 0).astype(jnp.int32)
