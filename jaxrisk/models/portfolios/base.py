"""A margin for each of any number of assets, and a dependence that plugs in to join them."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.distributions.simulation import Simulation
from jaxrisk.errors import InputError
from jaxrisk.models import core
from jaxrisk.models.core import Inputs, Model, Search, State
from jaxrisk.models.names.series import as_series_model
from jaxrisk.models.portfolios import margins as by_asset
from jaxrisk.models.portfolios import naming
from jaxrisk.models.portfolios.correlation import CorrelationFilter
from jaxrisk.models.portfolios.hedges import Hedges, hedges_of
from jaxrisk.models.portfolios.margins import Mask, Shocks, Vector
from jaxrisk.parameters.frozen import Frozen
from jaxrisk.parameters.leaves import Leaf, NamesParameters, find_leaves, tagged
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import where
from jaxrisk.status import Status
from jaxrisk.window import Window
from jaxrisk_kernels.numerics.gaps import Filling, Twins

# A function of a key and the numbers of days and paths that gives shocks by day, path and asset.
Sampler = Callable[[PRNGKeyArray, int, int], Float[Array, "day path asset"]]

# With fewer returns in a window, an asset has the fallback.
LEAST_HISTORY = 100
# A CPU takes windows until they bring about this many margins, which keeps its lanes busy.
_MARGINS_AT_ONCE, _MOST_ROWS = 128, 8


class PortfolioState(NamedTuple):
    margins: State  # with a leading axis of assets
    modelled: Mask
    relative: Vector
    filling: Filling
    dependence: State
    twins: Twins
    hedges: Hedges | None = None
    history: State = None  # the latest returns, for a model that refits to each portfolio

    @property
    def correlations(self) -> Float[Array, "asset asset"]:
        """A matrix with tomorrow's correlations, under DCC."""
        q = self.dependence.q
        return q if self.hedges is None else self.hedges.applied(q)

    def hedged(self, shocks: Float[Array, "... asset"]) -> Float[Array, "... asset"]:
        """Give drawn shocks the correlations of any close pairs."""
        return shocks if self.hedges is None else self.hedges.mixed(self.dependence.q, shocks)


class Portfolio(
    core.SeveralAssets,
    core.Staged,
    core.HasRegimes,
    NamesParameters,
    Model,
):
    """The base of portfolio models that have a margin for each asset.

    The margins are one model with a leading axis, so no program grows with their number.

    An asset's filter skips the dates on which neither it nor a twin has a return. An asset whose
    parameters are NaN, or whose filter is not sound on the window, has the fallback: a mean of
    zero, and a multiple of the typical volatility of the others.

    Attributes:
        margins: The margin as it was given; after `for_columns`, a copy for each asset.
        dependence: What is estimated from the margins' shocks, if anything is.
    """

    has_margins: ClassVar[bool] = True
    has_likelihood: ClassVar[bool] = False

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
        """Return the dependence's states before a window's shocks and after them."""

    def sampler(self, state: State) -> Sampler:
        """Return a function that draws standardised shocks, for the default `_simulation`."""
        raise NotImplementedError

    def after_shocks(self, state: State, shocks: Vector, filling: Filling) -> State:
        """The dependence's next state. NaN marks an asset without a shock."""
        return state

    def dependence_window(self, shocks: Shocks, init: str) -> Window | None:
        """What `dependence` is fitted to."""
        return None

    def dependence_shape(self, days: int) -> tuple[int, ...]:
        """The shape of that window's values."""
        return days, len(self.columns)

    def least_returns(self, days: Any) -> Any:
        """The returns that an asset needs in a window of `days`, to have a model of its own."""
        return self._least_observations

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
        return by_asset.filtered(self.margins, window, self.least_returns(window.size), None)

    def moments(self, state: PortfolioState) -> tuple[Vector, Vector, Mask]:
        """Return each asset's mean and spread, and whether they come from its own model.

        An asset without a model, or whose filter has broken down, gets the fallback.
        """
        mean, spread = self.each(by_asset.moments, state.margins)
        own = state.modelled & jnp.isfinite(mean + spread)
        fallback = state.relative * by_asset.typical(spread, own)
        return jnp.where(own, mean, 0), jnp.where(own, spread, fallback), own

    # The filter.

    def _states(self, window: Window) -> tuple[PortfolioState, PortfolioState, Int[Array, ""]]:
        """The state with the dependence before the window; that after it; the margins' status."""
        found = self.filtered(window)
        shocks = by_asset.shocks_of(found)
        both, hedges = self.dependence_states(shocks), (None, None)
        free = isinstance(self.dependence, CorrelationFilter) and not self.dependence.fixed
        if free and len(self.columns) > 2:
            hedges = hedges_of(shocks, self.dependence.nu)  # type: ignore[assignment, union-attr]
        parts = (found.state, found.modelled, found.relative, shocks.filling)
        before, after = (PortfolioState(*parts, both[k], found.twins, hedges[k]) for k in (0, 1))
        return before, after, found.status.max()

    def init(self, window: Window) -> PortfolioState:
        def start(margin: Model, column: Window) -> State:
            return jax.tree.map(jnp.asarray, margin.init(column))

        margins = self.each(start, by_asset.columns_of(window))
        return self._states(window)[0]._replace(margins=margins)

    def _absorb(self, window: Window) -> tuple[PortfolioState, Int[Array, ""]]:
        _, state, status = self._states(window)
        return state, jnp.maximum(status, self.status(state))

    def _taken(self, state: PortfolioState, y: Vector, x: Inputs) -> tuple[Vector, Mask]:
        """A date's returns with any that a twin supplies, and which of them the filters take."""
        y = state.twins.expected(y)
        return y, jnp.isfinite(sum((x or {}).values(), y))

    def update(self, state: PortfolioState, y: Vector, x: Inputs = None) -> PortfolioState:
        mean, spread, own = self.moments(state)
        y, seen = self._taken(state, y, x)
        seen &= own
        shocks = jnp.where(seen, (y - mean) / spread, jnp.nan)
        return state._replace(
            margins=where(seen, self.each(core.update, state.margins, y, x), state.margins),
            dependence=self.after_shocks(state.dependence, shocks, state.filling),
            hedges=state.hedges and state.hedges.after(shocks),
        )

    def step(
        self, state: PortfolioState, y: Vector, x: Inputs = None
    ) -> tuple[PortfolioState, Scalar]:
        return self.update(state, y, x), jnp.full_like(y[0], jnp.nan)

    def loglik(self, window: Window) -> Scalar:
        """Return NaN, as no density of all the returns is estimated."""
        return jnp.full((), jnp.nan, window.values.dtype)

    def status(self, state: PortfolioState) -> Int[Array, ""]:
        return jnp.where(state.modelled.any(), 0, int(Status.FAILED)).astype(jnp.int32)

    def simulation(
        self, state: PortfolioState, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Simulation:
        sampler, (_, spread, own) = self.sampler(state.dependence), self.moments(state)
        inputs = {name: days.T for name, days in (x or {}).items()} or None

        def draw(key: PRNGKeyArray, count: int) -> Array:
            shock_key, input_key = jax.random.split(key)
            shocks = state.hedged(sampler(shock_key, steps, count))
            keys = jax.random.split(input_key, len(self.columns))
            returns = self.each(
                core.paths_by_date, state.margins, jnp.moveaxis(shocks, -1, 0), inputs, keys
            )
            return jnp.where(own, jnp.moveaxis(returns, 0, -1), spread * shocks)

        return Simulation.drawn(draw, key, paths, len(self.columns))

    def sample_paths(
        self, state: PortfolioState, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Float[Array, "steps paths asset"]:
        return self.simulation(state, key, steps, paths, x).outcomes()

    # Estimation.

    def for_assets(self, count: int) -> Self:
        if count == len(self.columns):
            return self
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
        of_margin, *others = map(find_leaves, self.steps)
        return naming.named_leaves(
            leaves, of_margin, others[0] if others else [], self.columns, self.has_likelihood
        )

    def fallbacks(
        self, returns: np.ndarray, days: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        """By fit and asset, whether the asset went without a model of its own.

        `returns` counts each asset's returns among the `days` of each fit's window.
        """
        short = returns < np.reshape(self.least_returns(days), (-1, 1))
        names = {name: place for place, name in enumerate(ParameterSpace(self).names)}
        for first in ParameterSpace(self.steps[0]).names[:1]:
            short |= np.isnan(parameters[:, [names[tagged(first, each)] for each in self.columns]])
        return short

    def fix(self, **values: Any) -> Self:
        return self._with(dependence=self._restrictable().fix(**values))

    def share(self, *names: str) -> Self:
        return self._with(dependence=self._restrictable().share(*names))

    def _restrictable(self) -> Model:
        if self.dependence is None:
            raise InputError(f"{self.name} has only its margins; restrict one before passing it in")
        return self.dependence

    @property
    def search(self) -> Search:
        """Set how many windows a batch holds. Each step searches as its own model asks."""
        margins = _MARGINS_AT_ONCE * (1 if jax.default_backend() == "cpu" else 64)
        most = _MOST_ROWS * margins // _MARGINS_AT_ONCE
        return Search(lanes=int(np.clip(margins // max(len(self.columns), 1), 1, most)))

    @property
    def _least_observations(self) -> int:
        seeding = core.conditioning(self.steps[0], "unconditional")
        return max(LEAST_HISTORY, core.least_observations(self.margin) + seeding)

    def first_stage(self) -> Self:
        return self._with(margins=core.first_stage(self.margins), label=None)

    def completed(self, first_stage: Any, window: Window) -> Model:
        if not core.has_later_stage(self.margin):
            return first_stage
        complete = functools.partial(core.completed, self.margin)
        return first_stage._with(margins=first_stage.each(complete, by_asset.columns_of(window)))

    # The regimes are those of the dependence.

    def _declaring(self, capability: type) -> Model | None:
        if capability is core.HasRegimes:
            return self if self.dependence and core.has_regimes(self.dependence) else None
        return super()._declaring(capability)

    def regime_probabilities(self, state: PortfolioState) -> Float[Array, " regime"]:
        return core.regime_probabilities(self.dependence, state.dependence)

    def regime_transition(self) -> Float[Array, "regime regime"]:
        return core.regime_transition(self.dependence)

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return [{}] if self.dependence is None else self.dependence.regime_properties()
