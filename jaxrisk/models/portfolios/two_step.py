"""What copulas and full DCC share: their dependence is a model of the shocks, with a density."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.distributions import Law
from jaxrisk.distributions.simulation import Simulation
from jaxrisk.errors import InputError
from jaxrisk.models import core
from jaxrisk.models.core import Inputs, Model, State
from jaxrisk.models.core.paths import on_own_keys
from jaxrisk.models.portfolios import margins as by_asset
from jaxrisk.models.portfolios.base import LEAST_HISTORY, Portfolio, PortfolioState
from jaxrisk.models.portfolios.margins import Scoring, Shocks, Vector
from jaxrisk.parameters.inputs import takes_inputs
from jaxrisk.parameters.leaves import tagged
from jaxrisk.runtime.batches import library_of, take, where
from jaxrisk.window import Window


class TwoStep(Portfolio):
    """A portfolio model whose dependence is a model of the shocks, with a density.

    A margin's status shows in the portfolio's, and only a margin without a fit has the fallback.

    `fix` and `share` reach the dependence. Restrict a margin before passing it in.
    """

    has_likelihood: ClassVar[bool] = True

    dependence: Model

    def _set_margin(self, given: str | Model) -> None:
        """Set the margin, and size the model for two assets unless it awaits its inputs."""
        super()._set_margin(given)
        if not takes_inputs(self.margins):
            sized = super().for_columns(("1", "2"))
            self.margins, self.columns, self.given = sized.margins, sized.columns, sized.given

    # What sets the families apart.

    @abc.abstractmethod
    def shock(self, law: Law, y: Scalar) -> Scalar:
        """What the dependence sees of a return that had this predictive law."""

    @abc.abstractmethod
    def margin_term(self, law: Law, log_density: Scalar) -> Scalar:
        """A margin's part of a date's log-likelihood."""

    @abc.abstractmethod
    def drawing(self, state: PortfolioState) -> Callable[[State, Vector], Vector]:
        """A map from the margins' states and drawn shocks to returns, for days after `state`."""

    def scoring(self, margin: Model, state: State) -> Scoring:
        return Scoring(self.shock, lambda values: values, self.margin_term)

    def copula_of(self, state: State) -> Any:
        """The `CopulaLaw`, or `Mixture` of them, at a state of the dependence."""
        return self.dependence.predict(state)

    # The dependence.

    def filtered(self, window: Window) -> by_asset.Filtered:
        least = self.least_returns(window.size)
        return by_asset.filtered(self.margins, window, least, self.scoring)

    def dependence_window(self, shocks: Shocks, init: str) -> Window:
        zeros = jnp.zeros_like(shocks.values[0])
        return Window(shocks.values, shocks.days, zeros, zeros + 1, init)

    def dependence_states(self, shocks: Shocks) -> tuple[State, State]:
        window = self.dependence_window(shocks, "sample")
        return self.dependence.init(window), core.absorb(self.dependence, window)[0]

    # The filter.

    def step(
        self, state: PortfolioState, y: Vector, x: Inputs = None
    ) -> tuple[PortfolioState, Scalar]:
        """Filter one date. A missing shock enters by its expectation, given the others."""

        def step(margin: Model, own: State, y: Scalar, x: Inputs) -> tuple[State, Scalar, Scalar]:
            law, (after, log_density) = margin.predict(own), core.step(margin, own, y, x)
            return after, self.shock(law, y), self.margin_term(law, log_density)

        y, seen = self._taken(state, y, x)
        margins, shocks, terms = self.each(step, state.margins, y, x)
        seen &= state.modelled
        shocks = jnp.where(seen, shocks, jnp.nan)
        state = state._replace(hedges=state.hedges and state.hedges.after(shocks))
        shocks = state.filling.expected(shocks)[0]
        dependence, log_density = self.dependence.step(state.dependence, shocks)
        after = state._replace(margins=where(seen, margins, state.margins), dependence=dependence)
        return after, jnp.where(seen, terms, 0).sum() + log_density

    def update(self, state: PortfolioState, y: Vector, x: Inputs = None) -> PortfolioState:
        return self.step(state, y, x)[0]

    def _conditioning(self, init: str) -> int:
        return core.conditioning(self.steps[0], init)

    def _seed(self, state: PortfolioState, y: Vector, x: Inputs = None) -> PortfolioState:
        seeded = self.each(core.seed, state.margins, y, x)
        return state._replace(margins=where(jnp.isfinite(y), seeded, state.margins))

    def loglik(self, window: Window) -> Scalar:
        found = self.filtered(window)
        shocks = self.dependence_window(by_asset.shocks_of(found), window.init)
        total = found.loglik.sum() + self.dependence.loglik(shocks)
        return jnp.where(found.modelled.any(), total, jnp.nan)

    def status(self, state: PortfolioState) -> Int[Array, ""]:
        codes = self.each(lambda m, own: jnp.asarray(m.status(own), jnp.int32), state.margins)
        return jnp.maximum(jnp.where(state.modelled, codes, 0).max(), super().status(state))

    def sample_paths(
        self, state: PortfolioState, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Float[Array, "steps paths asset"]:
        """Draw paths. The dependence takes the shocks as drawn, so no day needs a CDF."""
        returns, fallback = self.drawing(state), self.moments(state)[1]

        def day(carry: tuple[State, State], today: core.Day) -> tuple[tuple, Vector]:
            (margins, dependence), (key, given) = carry, today
            shocks = self.dependence.predict(dependence).sample(key)
            y = jnp.where(state.modelled, returns(margins, shocks), fallback * shocks)
            keys = jax.random.split(key, len(self.columns))
            inputs = self.each(core.drawn_inputs, margins, y, keys, given)
            margins = self.each(core.update, margins, y, inputs)
            return (margins, self.dependence.update(dependence, shocks)), y

        def path(keys: PRNGKeyArray) -> Array:
            start = on_own_keys((state.margins, state.dependence), jnp.int32(0), keys[0])
            return jax.lax.scan(day, start, core.Day(keys, x or None))[1]

        def keys(index: Array) -> PRNGKeyArray:
            return jax.random.split(jax.random.fold_in(key, index), paths)

        # With the loop inside `vmap`, what no draw moves is not copied for each path.
        return jax.vmap(path, 1, 1)(jax.vmap(keys)(jnp.arange(steps)))

    def _simulation(
        self, state: PortfolioState, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Simulation:
        return Simulation.of(self.sample_paths(state, key, steps, paths, x))

    def _has_shortfall(self, state: PortfolioState, upper: bool) -> Bool[Array, ""] | bool:
        """Tell whether both tails of every margin have a mean, as weights may be negative."""

        def both(margin: Model, own: State) -> Array:
            sides = (core.has_shortfall(margin, own, side) for side in (False, True))
            return jnp.logical_and(*sides)

        return (self.each(both, state.margins) | ~state.modelled).all()

    # Estimation.

    def for_columns(self, names: Sequence[str]) -> Self:
        """Size the model for these assets, keeping its values if their number is unchanged."""
        count, before = len(names), len(self.columns)
        if count == before:
            return self._with(columns=tuple(names))
        dependence = self.dependence.for_assets(count)
        shapes = (list(map(np.shape, jax.tree.leaves(m))) for m in (dependence, self.dependence))
        if any(name.startswith("rho") for name in dependence.fixed) and next(shapes) != next(
            shapes
        ):
            raise InputError(
                f"rho is fixed for {before or 'other'} series, and the data has {count}; it needs "
                f"{count * (count - 1) // 2} values"
            )
        return super().for_columns(names)._with(dependence=dependence)

    @property
    def _least_observations(self) -> int:
        return max(core.least_observations(self.margin), 2 * len(self.columns))

    def least_returns(self, days: Any) -> Any:
        """Return how many returns an asset needs. In a short window, half the days will do."""
        least = core.least_observations(self.margin)
        xp = np if isinstance(days, int) else library_of(days)
        return xp.maximum(least, xp.minimum(LEAST_HISTORY, days // 2))

    def later_parameters(self) -> dict[str, Scalar]:
        return {
            tagged(name, column): value
            for asset, column in enumerate(self.columns)
            for name, value in core.later_parameters(take(self.margins, asset)).items()
        }
