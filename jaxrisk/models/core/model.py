"""The filter protocol, against which everything else is written."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.distributions.simulation import Simulation
from jaxrisk.errors import InputError
from jaxrisk.models.core import long_memory, measurement, stepping
from jaxrisk.models.core.paths import InputKey, Paths, on_own_keys, paths_by_date
from jaxrisk.models.core.stepping import Day, Inputs, Observation, State
from jaxrisk.parameters.frozen import changed
from jaxrisk.parameters.inputs import InputReader, Row, for_inputs, with_named_slopes
from jaxrisk.parameters.leaves import Restricted, find_leaves, select
from jaxrisk.window import Window, as_window
from jaxrisk_kernels.compiler.fusion import computed_once
from jaxrisk_kernels.compiler.loops import scan, scan_sum


@dataclasses.dataclass(frozen=True)
class Search:
    """How hard to look for the highest maximum of the likelihood.

    Args:
        starts: Starts for a backtest's window that has no predecessor; `fit` takes more.
        carried: Distinct maxima that one window hands to the next.
        scouts: Fresh starts under way at any time. Each is optimised a little on every window.
        lanes: Likelihoods to evaluate side by side; None picks what suits the device.

    Example:
        >>> as_model("ms2-gjr-std").search
        Search(starts=48, carried=4, scouts=4, lanes=None)
    """

    starts: int = 4
    carried: int = 2
    scouts: int = 0
    lanes: int | None = None


def _taking_arrays(loglik: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Lets `loglik` be called with an array of returns, and still be written for a `Window`."""

    @functools.wraps(loglik)
    def on_any_data(self: "Model", window: Any, *args: Any, **kwargs: Any) -> Scalar:
        window = as_window(window)
        return loglik(for_inputs(self, window.inputs, self.name), window, *args, **kwargs)

    return on_any_data


class Model(Restricted):
    """A pure filter whose floating-point array leaves are its parameters.

    A subclass gives `init`, `predict` and `update`, and can then be estimated, simulated and
    backtested. The other methods have defaults that suit a model with one regime.

    Example:
        >>> class Smoother(Model):
        ...     decay: float = param(0.94, Interval(0.5, 0.999))
        ...     def init(self, window):
        ...         return window.mean_square
        ...     def predict(self, variance):
        ...         return LocationScale(Normal(), 0.0, variance**0.5)
        ...     def update(self, variance, y):
        ...         return self.decay * variance + (1 - self.decay) * y**2
        >>> round(float(Smoother().loglik([1.0, -1.0, 1.0])), 3)
        -4.257
    """

    label: str | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if "loglik" in vars(cls):
            cls.loglik = _taking_arrays(cls.loglik)  # type: ignore[method-assign]

    @abc.abstractmethod
    def init(self, window: Window) -> State:
        """The state before the window's first observation."""

    @abc.abstractmethod
    def predict(self, state: State) -> Any:
        """The law of the next observation."""

    @abc.abstractmethod
    def update(self, state: State, y: Observation) -> State:
        """The state after the observation `y`."""

    # Restrictions and names.

    def fix(self, **values: Any) -> Self:
        """Hold parameters at values in the data's units: `nu=8` in all regimes, `nu_2=8` in one."""
        model = with_named_slopes(self, values)
        arrays, tree = jax.tree.flatten(model)
        for name, value in values.items():
            for leaf in select(find_leaves(model), name):
                arrays[leaf.position] = np.asarray(value, float)
                if np.shape(value) != leaf.shape or not np.isfinite(value).all():
                    wanted = f"an array of shape {leaf.shape}" if leaf.shape else "a finite number"
                    raise InputError(f"{name} must be {wanted}; got {value!r}")
        return tree.unflatten(arrays)._with(fixed=(*self.fixed, *values))

    def share(self, *names: str) -> Self:
        """Give all regimes one value of each named parameter."""
        model = with_named_slopes(self, names)
        for name in names:
            leaves = select(find_leaves(model), name)
            if len(leaves) < 2:
                raise InputError(f"{name} cannot be shared: only one part of the model has it")
            if len({(leaf.constraint, leaf.shape) for leaf in leaves}) > 1:
                raise InputError(f"{name} cannot be shared: it means different things by regime")
        return model._with(shared=(*self.shared, *names))

    def named(self, label: str) -> Self:
        """The same model, called `label` in results."""
        return self._with(label=label)

    @property
    def name(self) -> str:
        """What results call the model."""
        return self.label or self.default_name()

    def default_name(self) -> str:
        """The name of a model that has not been given one."""
        return type(self).__name__.lower()

    def for_assets(self, count: int) -> Self:
        """A portfolio model with parameters of the right shapes for `count` series."""
        return self

    def _with(self, **fields: Any) -> Self:
        return changed(self, **fields)

    # The likelihood and simulation.

    def step(self, state: State, y: Observation, x: Inputs = None) -> tuple[State, Scalar]:
        """The next state and the log-density of `y`. Override it if the two share work."""
        return stepping.update(self, state, y, x), self.predict(state).logpdf(y)

    @_taking_arrays
    def loglik(self, window: Window) -> Scalar:
        """The log-likelihood of a `Window`, or of an array of returns."""
        return scan_sum(lambda s, day: stepping.step(self, s, *day), *stepping.begin(self, window))

    def status(self, state: State) -> Int[Array, ""] | int:
        """A `Status` code for a state that should not be trusted, or zero."""
        return 0

    def sample_paths(
        self, state: State, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Float[Array, "steps paths ..."]:
        """Returns that go on from `state`. A longer path extends a shorter one of the same key.

        Drawing from the predictive law and updating the filter gives the model's joint law, the
        lasting effect of hidden regimes included. `x` holds each input's value on each day.
        """
        keys = jax.vmap(functools.partial(jax.random.fold_in, key))(jnp.arange(steps))
        state = long_memory.for_horizon(state, steps)

        def path(number: Array) -> Array:
            def draw(state: State, day: Day) -> tuple[State, Array]:
                own_key = jax.random.fold_in(day.y, number)
                y = self.predict(state).sample(own_key)
                y = computed_once(y, y)
                inputs = measurement.drawn_inputs(self, state, y, own_key, day.x)
                return stepping.update(self, state, y, inputs), y

            return scan(draw, on_own_keys(state, number, key), Day(keys, x))[1]

        return jax.vmap(path, out_axes=1)(jnp.arange(paths))

    # Hints for estimation and for the summary.

    @property
    def search(self) -> Search:
        """How hard to look for the highest maximum."""
        return Search()

    def random_starts(self, rng: np.random.Generator, count: int) -> Self | None:
        """A model whose parameters have a leading axis of `count` plausible values.

        They are for returns of variance one. None asks for noise around the defaults.
        """
        return None

    def regime_properties(self) -> list[dict[str, Scalar]]:
        """For each regime, what its parameters imply, such as its persistence."""
        return [{}]

    # Private hooks, which built-in models override. Generic code calls them through `core`.

    def _declaring(self, capability: type) -> "Model | None":
        return self if isinstance(self, capability) else None

    def _conditioning(self, init: str) -> int:
        """How many of a window's first returns only start the filter, and are not scored."""
        return 0

    def _seed(self, state: State, y: Observation, x: Inputs = None) -> State:
        """The state after one of the returns that only start the filter."""
        return stepping.update(self, state, y, x)

    def _update_in_regime(
        self, state: State, y: Observation, probability: Scalar, x: Inputs = None
    ) -> State:
        """`update` for a regime, which is also told its probability of having given `y`."""
        return stepping.update(self, state, y, x)

    def _has_shortfall(self, state: State, upper: bool) -> Array | bool:
        """Whether the tail has a mean, which simulated paths cannot tell."""
        return True

    @property
    def _allows_zeros(self) -> bool:
        """Whether it is made for series with many days without a move."""
        return False

    @property
    def _least_observations(self) -> int:
        """The shortest window, for a model that needs more than its parameters suggest."""
        return 0

    @property
    def _learns_from_window(self) -> bool:
        """Whether a part of its law is a statistic of the window, which no burn-in forgets."""
        return False

    @property
    def _scores_each_date(self) -> bool:
        """Whether the likelihood is the product of `predict`'s densities over the dates."""
        return True

    def _scored_blocks(self, days: Any) -> tuple[int, Any]:
        """Block length and offset, for likelihoods of block maxima. (1, 0) scores every day."""
        return 1, 0

    # Private hooks that only give speed.

    def _prepared(self, window: Window) -> Any:
        """The observations that `step` takes, transformed for all dates at once."""
        return window.values

    def _absorb(self, window: Window) -> stepping.Absorbed:
        return stepping.absorb_by_date(self, window)

    @property
    def _scores_at_once(self) -> bool:
        """Whether `_log_densities` spares the likelihood's loop a long state."""
        return False

    def _log_densities(self, window: Window) -> Float[Array, " time"]:
        """Each date's term of the log-likelihood, with zeros for those that are not scored."""
        return jnp.pad(self._pointwise_loglik(window), (self._conditioning(window.init), 0))

    def _pointwise_loglik(self, window: Window) -> Float[Array, " time"]:
        return scan(lambda s, day: stepping.step(self, s, *day), *stepping.begin(self, window))[1]

    def _paths_from_shocks(
        self, state: State, shocks: Paths, x: Inputs = None, key: InputKey = None
    ) -> Paths:
        return paths_by_date(self, state, shocks, x, key)

    def _simulation(
        self, state: State, key: PRNGKeyArray, steps: int, paths: int, x: Inputs = None
    ) -> Simulation:
        """A portfolio's `sample_paths`, which a large model draws a batch at a time."""
        inputs = stepping.inputs_for(self, x)
        return Simulation.of(self.sample_paths(state, key, steps, paths, *inputs))


class ReadsInputs(InputReader, Model):
    """A model whose `update` also gets `x`: the inputs known at the close of `y`'s date, by name.

    `init` finds each input's `mean` and `variance` in `window.inputs`.

    Args:
        inputs: The names of the inputs to read; by default all that are given.

    Example:
        >>> class FromVix(ReadsInputs):
        ...     ratio: float = param(0.8, Interval(0.1, 2.0))
        ...     def init(self, window):
        ...         return window.scale
        ...     def predict(self, volatility):
        ...         return LocationScale(Normal(), 0.0, volatility)
        ...     def update(self, volatility, y, x):
        ...         return self.ratio * x["vix"] / 252**0.5
        >>> window = jaxrisk.Window.of([1.0, -1.0], inputs={"vix": [20.0, 25.0]})
        >>> round(float(FromVix().loglik(window)), 3)
        -2.838
    """

    @abc.abstractmethod
    def update(self, state: State, y: Observation, x: Row) -> State:  # type: ignore[override]
        """The state after the return `y` and the inputs `x` of the same date."""


def declaring(model: Model, capability: type) -> Model | None:
    """The model, or the one that it wraps, that has this capability."""
    # Equinox makes a new module of each bound method, which would cost more than the call.
    return type(model)._declaring(model, capability)
