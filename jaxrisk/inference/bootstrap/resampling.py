"""Bootstrap replicates of a window, and the model that carries their estimates."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar, UInt32

from jaxrisk.distributions import LocationScale
from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.models import core
from jaxrisk.models.core import Model, Observation, State
from jaxrisk.models.core.ensemble import Ensemble
from jaxrisk.models.core.filtering import filter_path
from jaxrisk.parameters.space import Coordinates
from jaxrisk.runtime.batches import AnyArray
from jaxrisk.window import Window, input_values
from jaxrisk_kernels.compiler.loops import scan, scan_sum

Series = Float[Array, "time ..."]


class Replicate(NamedTuple):
    """`window` drives the filter, and `responses` are the returns that it is scored on."""

    window: Window
    responses: Series


class FixedDesign(Likelihood):
    """The likelihood of redrawn responses, along the path that the original returns drive."""

    def window(self, data: Replicate) -> Window:
        return data.window

    def __call__(self, u: Coordinates, data: Replicate) -> Scalar:
        model = self.space.decode(u, data.window)

        def step(state: State, today: tuple[core.Day, Observation]) -> tuple[State, Scalar]:
            return core.update(model, state, *today[0]), model.predict(state).logpdf(today[1])

        state, days, count = core.begin(model, data.window)
        return -scan_sum(step, state, (days, data.responses), count)


def _to_shock(law: Any, y: Observation) -> Observation:
    """What is independent from day to day: the standardised residual, or else the PIT."""
    if isinstance(law, LocationScale):
        return law.standardise(y)
    edge = jnp.finfo(y.dtype).eps
    return jnp.clip(law.cdf(y), edge, 1 - edge)


def _from_shock(law: Any, shock: Observation) -> Observation:
    return (
        law.location + law.scale * shock if isinstance(law, LocationScale) else law.quantile(shock)
    )


def _along_path(
    function: Any, model: Model, window: Window, values: Series | None = None
) -> Series:
    """`function(predictive law, value)` on each date of the likelihood; by default its return."""
    states, returns = filter_path(model, window, lambda state, y, _: (state, y))
    result = jax.vmap(lambda state, x: function(model.predict(state), x))(
        states, returns if values is None else values
    )
    real = window.valid[len(window.values) - len(returns) :]
    return jnp.where(real, result, 0)


def _generated(model: Model, window: Window, shocks: Series) -> Series:
    """The window's values, with those in the likelihood made by the model from `shocks`."""

    def step(state: State, day: core.Day) -> tuple[State, Observation]:
        y = _from_shock(model.predict(state), day.y)
        return core.update(model, state, y, day.x), y

    state, days, count = core.begin(model, window)
    generated = scan(step, state, days._replace(y=shocks), count)[1]
    return jnp.concatenate([window.values[: len(window.values) - len(generated)], generated])


def replicate(model: Model, window: Window, key: PRNGKeyArray, design: str) -> Replicate | Window:
    """One bootstrap sample from the fitted model. Inputs stay as they were observed."""
    if core.has_assets(model):
        # Several series have no common shock to resample, so theirs come from the fitted law.
        inputs = input_values(window)
        given = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.nanmean(x, axis=0), x), inputs)
        paths = core.sample_paths(model, model.init(window), key, len(window.values), 1, given)
        with_gaps = jnp.where(jnp.isnan(window.values), jnp.nan, paths[:, 0])
        return Window.of(with_gaps, window.init, window.count, inputs)
    shocks = _along_path(_to_shock, model, window)
    real = window.size - (len(window.values) - len(shocks))
    # Losses cluster within a block, so days drawn one by one would have other maxima.
    length, first = core.scored_blocks(model, real)
    block, day = jnp.divmod(jnp.arange(len(shocks)) - first, length)
    chosen = jax.random.uniform(key, (len(shocks),)) * ((real - first) // length)
    drawn = shocks[first + chosen.astype(jnp.int32)[block] * length + day]
    if design == "fixed":
        return Replicate(window, _along_path(_from_shock, model, window, drawn))
    return Window.of(
        _generated(model, window, drawn), window.init, window.count, input_values(window)
    )


def replicate_keys(name: UInt32[AnyArray, " 2"], count: int) -> PRNGKeyArray:
    """Derive a key for each replicate from the seed and the window's position."""
    return jax.random.split(jax.random.fold_in(jax.random.key(name[0]), name[1]), count)


class Bootstrapped(core.HasAlternatives, core.Wrapper):
    """Forecasts as `model` does, with intervals from the replicates on the same data."""

    model: Model
    replicates: Ensemble
    origin: UInt32[AnyArray, " 2"]
    design: str = eqx.field(static=True)

    def inner_state(self, state: State) -> State:
        return state[0]

    def init(self, window: Window) -> State:
        return self.model.init(window), self.replicates.init(window)

    def update(self, state: State, y: Observation, x: core.Inputs = None) -> State:
        return super().update(state[0], y, x), self.replicates.update(state[1], y, x)

    def step(self, state: State, y: Observation, x: core.Inputs = None) -> tuple[State, Scalar]:
        own, log_density = super().step(state[0], y, x)
        return (own, self.replicates.update(state[1], y, x)), log_density

    def _seed(self, state: State, y: Observation, x: core.Inputs = None) -> State:
        return super()._seed(state[0], y, x), self.replicates._seed(state[1], y, x)

    def _absorb(self, window: Window) -> tuple[State, Int[Array, ""]]:
        state, status = super()._absorb(window)
        return (state, self.replicates._absorb(window)[0]), status

    def return_levels(self, state: State, days: Array) -> Array:
        return core.return_levels(self.model, state[0], days)

    def alternatives(self, state: State) -> core.Alternatives:
        return self.replicates.alternatives(state[1])

    def completing(self, model: Model, window: Window) -> Model:
        """Estimate any later stage, such as a tail, again on each replicate's own residuals."""

        def complete(member: Model, key: PRNGKeyArray) -> Model:
            data = replicate(
                whole if core.has_assets(model) else self.model, window, key, self.design
            )
            if isinstance(data, Replicate):
                # Returns on which the member has the residuals that it has under the fixed design.
                shocks = _along_path(_to_shock, member, window, data.responses)
                data = eqx.tree_at(lambda w: w.values, window, _generated(member, window, shocks))
            return core.completed(model, member, data)

        if not core.has_later_stage(model):
            return self
        whole = core.completed(model, self.model, window)
        members = self.replicates.each(complete, replicate_keys(self.origin, self.replicates.size))
        replicates = dataclasses.replace(self.replicates, members=members)
        return Bootstrapped(whole, replicates, self.origin, self.design)
