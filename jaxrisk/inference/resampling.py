"""Bootstrap replicates of a window, and the model that carries their estimates."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar, UInt32

from jaxrisk.distributions import Law, LocationScale
from jaxrisk.inference.solver import Likelihood
from jaxrisk.models.ensemble import Ensemble
from jaxrisk.models.filtering import filter_path
from jaxrisk.models.protocol import Model, Observation, State
from jaxrisk.parameters.space import Coordinates
from jaxrisk.window import Window
from jaxrisk_kernels.loops import scan, scan_sum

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

        def step(state: State, today: tuple[Observation, Observation]) -> tuple[State, Scalar]:
            return model.update(state, today[0]), model.predict(state).logpdf(today[1])

        state, values, count = model.begin(data.window)
        return -scan_sum(step, state, (values, data.responses), count)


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

    def step(state: State, shock: Observation) -> tuple[State, Observation]:
        y = _from_shock(model.predict(state), shock)
        return model.update(state, y), y

    state, values, count = model.begin(window)
    return jnp.concatenate(
        [window.values[: len(window.values) - len(values)], scan(step, state, shocks, count)[1]]
    )


def replicate(model: Model, window: Window, key: PRNGKeyArray, design: str) -> Replicate | Window:
    """One bootstrap sample from the fitted model."""
    if model.multivariate:
        # Several series have no common shock to resample, so theirs come from the fitted law.
        paths = model.sample_paths(model.init(window), key, len(window.values), 1)
        return Window.of(paths[:, 0], window.init, window.count)
    shocks = _along_path(_to_shock, model, window)
    real = window.size - (len(window.values) - len(shocks))
    # Losses cluster within a block, so days drawn one by one would have other maxima.
    length, first = model.scored_blocks(real)
    block, day = jnp.divmod(jnp.arange(len(shocks)) - first, length)
    chosen = jax.random.uniform(key, (len(shocks),)) * ((real - first) // length)
    drawn = shocks[first + chosen.astype(jnp.int32)[block] * length + day]
    if design == "fixed":
        return Replicate(window, _along_path(_from_shock, model, window, drawn))
    return Window.of(_generated(model, window, drawn), window.init, window.count)


def replicate_keys(name: UInt32[Array | np.ndarray, " 2"], count: int) -> PRNGKeyArray:
    """From the seed and the window's position."""
    return jax.random.split(jax.random.fold_in(jax.random.key(name[0]), name[1]), count)


class Bootstrapped(Model):
    """Forecasts as `centre` does, with intervals from the replicates on the same data."""

    centre: Model
    replicates: Ensemble
    origin: UInt32[Array | np.ndarray, " 2"]
    design: str = eqx.field(static=True)

    def init(self, window: Window) -> State:
        return self.centre.init(window), self.replicates.init(window)

    def predict(self, state: State) -> Law:
        return self.centre.predict(state[0])

    def update(self, state: State, y: Observation) -> State:
        return self.centre.update(state[0], y), self.replicates.update(state[1], y)

    def conditioning(self, init: str) -> int:
        return self.centre.conditioning(init)

    def seed(self, state: State, y: Observation) -> State:
        return self.centre.seed(state[0], y), self.replicates.seed(state[1], y)

    def absorb(self, window: Window) -> tuple[State, Int[Array, ""]]:
        state, status = self.centre.absorb(window)
        return (state, self.replicates.absorb(window)[0]), status

    def status(self, state: State) -> Int[Array, ""] | int:
        return self.centre.status(state[0])

    def sample_paths(self, state: State, key: PRNGKeyArray, steps: int, paths: int) -> Array:
        return self.centre.sample_paths(state[0], key, steps, paths)

    def has_shortfall(self, state: State, upper: bool) -> Array | bool:
        return self.centre.has_shortfall(state[0], upper)

    def return_levels(self, state: State, days: Array) -> Array:
        return self.centre.return_levels(state[0], days)

    def alternatives(self, state: State) -> tuple[Model, State, float]:
        return self.replicates.alternatives(state[1])

    def later_parameters(self) -> dict[str, Scalar]:
        return self.centre.later_parameters()

    def completing(self, model: Model, window: Window) -> Model:
        """A later stage, such as a tail, is estimated again on each replicate's own residuals."""

        def complete(member: Model, key: PRNGKeyArray) -> Model:
            data = replicate(whole if model.multivariate else self.centre, window, key, self.design)
            if isinstance(data, Replicate):
                # Returns on which the member has the residuals that it has under the fixed design.
                shocks = _along_path(_to_shock, member, window, data.responses)
                data = eqx.tree_at(lambda w: w.values, window, _generated(member, window, shocks))
            return model.completed(member, data)

        if type(model).completed is Model.completed:
            return self
        whole = model.completed(self.centre, window)
        members = self.replicates.each(complete, replicate_keys(self.origin, self.replicates.size))
        replicates = dataclasses.replace(self.replicates, members=members)
        return Bootstrapped(whole, replicates, self.origin, self.design)
