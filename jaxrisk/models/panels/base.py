"""A filter for each of any number of assets, held as one model with a leading axis."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.distributions.simulation import Simulation
from jaxrisk.errors import InputError
from jaxrisk.models import core
from jaxrisk.models.core import Inputs, Model, Search, State
from jaxrisk.models.names.series import as_series_model
from jaxrisk.models.panels import margins as by_asset
from jaxrisk.models.panels import naming
from jaxrisk.models.panels.margins import Mask, Shocks, Vector
from jaxrisk.parameters.frozen import Frozen
from jaxrisk.parameters.leaves import Leaf, NamesParameters, find_leaves
from jaxrisk.runtime.batches import where
from jaxrisk.status import Status
from jaxrisk.window import Window

# From a key and the numbers of days and paths, to shocks by day, path and asset.
Sampler = Callable[[PRNGKeyArray, int, int], Float[Array, "day path asset"]]

# With fewer returns in a window, an asset has the fallback.
LEAST_HISTORY = 100
# A CPU takes windows until they bring about this many margins, which keeps its lanes busy.
_MARGINS_AT_ONCE, _MOST_ROWS = 128, 8


class PanelState(NamedTuple):
    margins: State  # with a leading axis of assets
    modelled: Mask
    relative: Vector
    dependence: State


class Panel(
    core.SeveralAssets,
    core.TakesGaps,
    core.SimulatesInBatches,
    core.AbsorbsWindows,
    core.Staged,
    core.NeedsHistory,
    NamesParameters,
    Model,
):
    """The size of its programs does not grow with the number of assets, as a `TwoStep`'s does.

    An asset's filter skips the dates on which it has no return. An asset whose parameters are NaN,
    or whose filter is not sound on the window, has the fallback: a mean of zero, and a multiple of
    the typical volatility of the others.

    Attributes:
        margins: The margin as it was given; after `for_columns`, a copy for each asset.
        dependence: What is estimated from the margins' shocks, if anything is.
    """

    has_posterior: ClassVar[bool] = False

    margins: Model
    dependence: Model | None
    columns: tuple[str, ...] = eqx.field(static=True)
    given: Frozen | None = eqx.field(static=True, repr=False)

    def _set_margin(self, given: str | Model) -> None:
        self.margins, self.columns, self.given = as_series_model(given, "a margin"), (), None
        core.require_law(self.margins, "a margin")

    # What sets the families apart.

    @abc.abstractmethod
    def dependence_states(self, shocks: Shocks) -> tuple[State, State]:
        """Before a window's shocks, and after them."""

    @abc.abstractmethod
    def joint_law(self, mean: Vector, spread: Vector, state: State) -> Any: ...

    @abc.abstractmethod
    def sampler(self, state: State) -> Sampler: ...

    def after_shocks(self, state: State, shocks: Vector) -> State:
        """The dependence's next state. NaN marks an asset without a shock."""
        return state

    def dependence_window(self, shocks: Shocks, init: str) -> Window | None:
        """What `dependence` is fitted to."""
        return None

    # The margins.

    @property
    def margin(self) -> Model:
        """One asset's model before it is estimated, with any later stage."""
        return self.margins if self.given is None else self.given.thawed()

    @property
    def steps(self) -> tuple[Model, ...]:
        first = core.first_stage(self.margin)
        return (first,) if self.dependence is None else (first, self.dependence)

    def each(self, function: Callable[..., Any], *items: Any) -> Any:
        """`function(margin, *items)` for each asset."""
        return eqx.filter_vmap(function, axis_size=len(self.columns))(self.margins, *items)

    def filtered(self, window: Window) -> by_asset.Filtered:
        return by_asset.filtered(self.margins, window, self.least_observations)

    def _moments(self, state: PanelState) -> tuple[Vector, Vector, Mask]:
        """A filter that has broken down since the fit gives way to the fallback too."""
        mean, spread = self.each(by_asset.moments, state.margins)
        own = state.modelled & jnp.isfinite(mean + spread)
        fallback = state.relative * by_asset.typical(spread, own)
        return jnp.where(own, mean, 0), jnp.where(own, spread, fallback), own

    # The filter.

    def _states(self, window: Window) -> tuple[State, PanelState]:
        found = self.filtered(window)
        before, after = self.dependence_states(by_asset.shocks_of(found, window))
        return before, PanelState(found.state, found.modelled, found.relative, after)

    def init(self, window: Window) -> PanelState:
        def start(margin: Model, column: Window) -> State:
            return jax.tree.map(jnp.asarray, margin.init(column))

        before, state = self._states(window)
        margins = self.each(start, by_asset.columns_of(window))
        return state._replace(margins=margins, dependence=before)

    def absorb(self, window: Window) -> tuple[PanelState, Int[Array, ""]]:
        state = self._states(window)[1]
        return state, self.status(state)

    def predict(self, state: PanelState) -> Any:
        return self.joint_law(*self._moments(state)[:2], state.dependence)

    def update(self, state: PanelState, y: Vector, x: Inputs = None) -> PanelState:
        mean, spread, own = self._moments(state)
        seen = jnp.isfinite(y) & own
        return state._replace(
            margins=where(seen, self.each(core.update, state.margins, y, x), state.margins),
            dependence=self.after_shocks(
                state.dependence, jnp.where(seen, (y - mean) / spread, jnp.nan)
            ),
        )

    def step(self, state: PanelState, y: Vector, x: Inputs = None) -> tuple[PanelState, Scalar]:
        return self.update(state, y, x), jnp.full_like(y[0], jnp.nan)

    def loglik(self, window: Window) -> Scalar:
        """NaN: no density of all the returns is estimated."""
        return jnp.full((), jnp.nan, window.values.dtype)

    def status(self, state: PanelState) -> Int[Array, ""]:
        return jnp.where(state.modelled.any(), 0, int(Status.FAILED)).astype(jnp.int32)

    def simulation(
        self, state: PanelState, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Simulation:
        sampler, (_, spread, own) = self.sampler(state.dependence), self._moments(state)
        inputs = {name: days.T for name, days in (x or {}).items()} or None

        def draw(key: PRNGKeyArray, count: int) -> Array:
            shock_key, input_key = jax.random.split(key)
            shocks = sampler(shock_key, steps, count)
            keys = jax.random.split(input_key, len(self.columns))
            returns = self.each(
                core.paths_by_date, state.margins, jnp.moveaxis(shocks, -1, 0), inputs, keys
            )
            return jnp.where(own, jnp.moveaxis(returns, 0, -1), spread * shocks)

        return Simulation.drawn(draw, key, paths, len(self.columns))

    def sample_paths(
        self, state: PanelState, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Float[Array, "steps paths asset"]:
        return self.simulation(state, key, steps, paths, x).outcomes()

    # Estimation.

    def for_assets(self, count: int) -> Self:
        return self.for_columns([str(number + 1) for number in range(count)])

    def for_columns(self, names: Sequence[str]) -> Self:
        margins = jax.tree.map(
            lambda a: np.repeat(np.asarray(a)[None], len(names), 0) if eqx.is_array(a) else a,
            core.first_stage(self.margin),
        )
        return self._with(margins=margins, columns=tuple(names), given=Frozen.of(self.margin))

    def renamed(self, leaves: Sequence[Leaf]) -> list[Leaf]:
        if not self.columns:
            return list(leaves)
        return naming.named_leaves(leaves, find_leaves(self.steps[0]), self.columns)

    def fallbacks(self, observations: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        short = observations < self.least_observations
        for first in find_leaves(self.steps[0])[:1]:
            size = int(np.prod(first.shape))
            return short | np.isnan(parameters[:, : size * len(self.columns) : size])
        return short

    def fix(self, **values: ArrayLike) -> Self:
        return self._with(dependence=self._restrictable().fix(**values))

    def share(self, *names: str) -> Self:
        return self._with(dependence=self._restrictable().share(*names))

    def _restrictable(self) -> Model:
        if self.dependence is None:
            raise InputError(f"{self.name} has only its margins; restrict one before passing it in")
        return self.dependence

    @property
    def search(self) -> Search:
        """Each step searches as its own model asks; this only sets the windows in a batch."""
        margins = _MARGINS_AT_ONCE * (1 if jax.default_backend() == "cpu" else 64)
        most = _MOST_ROWS * margins // _MARGINS_AT_ONCE
        return Search(lanes=int(np.clip(margins // max(len(self.columns), 1), 1, most)))

    @property
    def least_observations(self) -> int:
        seeding = core.conditioning(self.steps[0], "unconditional")
        return max(LEAST_HISTORY, core.least_observations(self.margin) + seeding)

    def first_stage(self) -> Self:
        return self._with(margins=core.first_stage(self.margins), label=None)

    def completed(self, first_stage: Any, window: Window) -> Model:
        if not core.has_later_stage(self.margin):
            return first_stage
        complete = functools.partial(core.completed, self.margin)
        return first_stage._with(margins=first_stage.each(complete, by_asset.columns_of(window)))

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return [{}] if self.dependence is None else self.dependence.regime_properties()
