"""The filter protocol, against which everything else is written."""

import abc
import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.errors import InputError
from jaxrisk.parameters.leaves import find_leaves, select
from jaxrisk.window import Window
from jaxrisk_kernels.fusion import computed_once
from jaxrisk_kernels.loops import scan, scan_sum

State: TypeAlias = Any  # a pytree of arrays
Observation = Float[Array, "..."]


@dataclasses.dataclass(frozen=True)
class Search:
    """How hard to look for the highest maximum of the likelihood.

    Attributes:
        starts: Starts for a window with no predecessor in a backtest; `fit` takes more.
        carried: Distinct maxima handed from one window to the next.
        scouts: Fresh starts under way at any time, each going on over several windows.
        lanes: Likelihoods to evaluate side by side; None picks what suits the device.
    """

    starts: int = 4
    carried: int = 2
    scouts: int = 0
    lanes: int | None = None


class Model(eqx.Module):
    """A pure filter whose floating-point array leaves are its parameters.

    A subclass gives `init`, `predict` and `update`, and can then be estimated, simulated and
    backtested. The other methods have defaults that suit a model with one regime.
    """

    # Whether an observation is a row of several series.
    multivariate: ClassVar[bool] = False
    # Whether its parameters come from several likelihoods in turn, so that it has no posterior.
    stepwise: ClassVar[bool] = False

    fixed: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)
    shared: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)
    label: str | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    @abc.abstractmethod
    def init(self, window: Window) -> State:
        """The state before the window's first observation."""

    @abc.abstractmethod
    def predict(self, state: State) -> Any:
        """The law of the next observation."""

    @abc.abstractmethod
    def update(self, state: State, y: Observation) -> State:
        """The state after the observation `y`."""

    # Restrictions.

    def fix(self, **values: ArrayLike) -> Self:
        """Hold parameters at values in the data's units: `nu=8` in all regimes, `nu_2=8` in one."""
        arrays, tree = jax.tree.flatten(self)
        for name, value in values.items():
            for leaf in select(find_leaves(self), name):
                arrays[leaf.position] = np.asarray(value, float)
                if np.shape(value) != leaf.shape or not np.isfinite(value).all():
                    wanted = f"an array of shape {leaf.shape}" if leaf.shape else "a finite number"
                    raise InputError(f"{name} must be {wanted}; got {value!r}")
        return tree.unflatten(arrays)._with(fixed=(*self.fixed, *values))

    def share(self, *names: str) -> Self:
        """Give all regimes one value of each named parameter."""
        for name in names:
            leaves = select(find_leaves(self), name)
            if len(leaves) < 2:
                raise InputError(f"{name} cannot be shared: only one part of the model has it")
            if len({(leaf.constraint, leaf.shape) for leaf in leaves}) > 1:
                raise InputError(f"{name} cannot be shared: it means different things by regime")
        return self._with(shared=(*self.shared, *names))

    def named(self, label: str) -> Self:
        """The same model, called `label` in results."""
        return self._with(label=label)

    def _with(self, **fields: Any) -> Self:
        """A copy with these fields replaced, without running `__init__` or its checks."""
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    # The likelihood.

    def step(self, state: State, y: Observation) -> tuple[State, Scalar]:
        """The next state and the log-density of `y`. Override it if the two share work."""
        return self.update(state, y), self.predict(state).logpdf(y)

    @property
    def scores_each_date(self) -> bool:
        """Whether the likelihood is the product of `predict`'s densities of a single series."""
        return not self.multivariate

    def scored_blocks(self, days: Int[Array, ""] | int) -> tuple[int, Int[Array, ""] | int]:
        """The length of the runs of days that the likelihood scores whole, and the first start."""
        return 1, 0

    def conditioning(self, init: str) -> int:
        """How many observations at a window's start only `seed` the filter."""
        return 0

    def seed(self, state: State, y: Observation) -> State:
        """Absorb an observation that is not in the likelihood."""
        return self.update(state, y)

    def begin(
        self, window: Window
    ) -> tuple[State, Float[Array, "time ..."], Int[Array, ""] | None]:
        """The state after seeding, the observations still to come, and how many are real."""
        skipped = self.conditioning(window.init)
        state = self.init(window)
        if skipped == 1:
            state = self.seed(state, window.values[0])
        elif skipped:
            state = scan(lambda s, y: (self.seed(s, y), None), state, window.values[:skipped])[0]
        count = None if window.count is None else window.count - skipped
        return state, window.values[skipped:], count

    def loglik(self, window: Window) -> Scalar:
        """The log-likelihood of the window."""
        return scan_sum(self.step, *self.begin(window))

    def absorb(self, window: Window) -> tuple[State, Int[Array, ""]]:
        """The state after the whole window, and the gravest `status` met on the way."""

        def step(carry: tuple[State, Array], y: Observation) -> tuple[tuple[State, Array], None]:
            state = self.update(carry[0], y)
            return (state, jnp.maximum(carry[1], self.status(state))), None

        state, values, count = self.begin(window)
        return scan(step, (state, jnp.zeros((), jnp.int32)), values, count)[0]

    def status(self, state: State) -> Int[Array, ""] | int:
        """A `Status` code for a state that should not be trusted, or zero."""
        return 0

    # Forecasts.

    def sample_paths(
        self, state: State, key: PRNGKeyArray, steps: int, paths: int
    ) -> Float[Array, "steps paths ..."]:
        """Returns that go on from `state`. A longer path extends a shorter one of the same key.

        Drawing from the predictive law and updating the filter gives the model's joint law, the
        lasting effect of hidden regimes included.
        """

        def draw(state: State, key: PRNGKeyArray) -> tuple[State, Array]:
            y = self.predict(state).sample(key)
            y = computed_once(y, y)
            return self.update(state, y), y

        def day(states: State, index: Array) -> tuple[State, Array]:
            return jax.vmap(draw)(states, jax.random.split(jax.random.fold_in(key, index), paths))

        states = jax.tree.map(lambda a: jnp.broadcast_to(a, (paths, *jnp.shape(a))), state)
        return scan(day, states, jnp.arange(steps))[1]

    def paths_from_shocks(
        self, state: State, shocks: Float[Array, "steps paths"]
    ) -> Float[Array, "steps paths"]:
        """The returns that go on from `state` with these standardised residuals."""

        def day(state: State, shock: Scalar) -> tuple[State, Scalar]:
            law = self.predict(state)
            y = law.mean + law.spread * shock
            return self.update(state, y), y

        # With the loop inside `vmap`, what no shock moves is not copied for each path.
        return jax.vmap(lambda path: scan(day, state, path)[1], 1, 1)(shocks)

    def has_shortfall(self, state: State, upper: bool) -> Array | bool:
        """Whether that tail has a mean. Simulated paths cannot tell."""
        return True

    def return_levels(self, state: State, days: Float[Array, "..."]) -> Float[Array, "..."]:
        """The loss that one day in `days` would exceed, if tomorrow's law lasted."""
        return -self.predict(state).quantile(1 / jnp.asarray(days))

    def alternatives(self, state: State) -> "tuple[Model, State, float] | None":
        """Batched models and states whose forecasts give an interval, and its coverage."""
        return None

    # Estimation.

    @property
    def search(self) -> Search:
        return Search()

    @property
    def least_observations(self) -> int:
        """The shortest window, if that is more than its number of parameters suggests."""
        return 0

    def random_starts(self, rng: np.random.Generator, count: int) -> Self | None:
        """A model whose parameters have a leading axis of `count` plausible values.

        They are for returns of variance one. None asks for noise around the defaults.
        """
        return None

    def first_stage(self) -> "Model":
        """The part that the likelihood estimates. Models that have it in common share a fit."""
        return self._with(label=None)

    def for_assets(self, count: int) -> Self:
        """A multivariate model with parameters of the right shapes for `count` series."""
        return self

    def for_columns(self, names: Sequence[str]) -> Self:
        """`for_assets`. A model that names parameters after the series keeps them as `columns`."""
        return self.for_assets(len(names))

    def completed(self, first_stage: "Model", window: Window) -> "Model":
        """The whole model, given its estimated first stage."""
        return first_stage

    def completing(self, model: "Model", window: Window) -> "Model":
        """`model`, completed by this estimated first stage. A set of draws does so one by one."""
        return model.completed(self, window)

    def later_parameters(self) -> dict[str, Scalar]:
        """What `completed` estimated, by name."""
        return {}

    # Regimes.

    def update_in_regime(self, state: State, y: Observation, probability: Scalar) -> State:
        """`update` as one regime of a switching model, which had this probability of giving `y`."""
        return self.update(state, y)

    def regime_probabilities(self, state: State) -> Float[Array, " regime"]:
        """The probability of each regime on the last date absorbed."""
        return jnp.ones(1)

    def regime_transition(self) -> Float[Array, "regime regime"]:
        return jnp.ones((1, 1))

    def regime_properties(self) -> list[dict[str, Scalar]]:
        """For each regime, what its parameters imply, such as its persistence."""
        return [{}]

    def ordered(self, window: Window) -> Self:
        """The same model, with its regimes numbered from calm to turbulent."""
        return self

    @property
    def name(self) -> str:
        return self.label or self.default_name()

    def default_name(self) -> str:
        return type(self).__name__.lower()
