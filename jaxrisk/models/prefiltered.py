"""A mean that is fitted by least squares before the model of its residuals."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.errors import InputError
from jaxrisk.models.frozen import Frozen
from jaxrisk.models.means import Constant, Mean
from jaxrisk.models.protocol import Model, Search
from jaxrisk.models.with_mean import MeanState, WithMean
from jaxrisk.models.wrapper import Wrapper
from jaxrisk.parameters.leaves import parameter_values
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.window import Window
from jaxrisk_kernels import newton


def least_squares(mean: Mean, window: Window) -> Mean:
    """The admissible mean with the least sum of squared residuals, by Gauss-Newton from `mean`."""
    if type(mean) is Constant:
        return Constant(window.mean)
    space = ParameterSpace(mean)
    if not space.size:
        return mean

    def residuals(u: Coordinates) -> tuple[Array, Array]:
        found = space.decode(u, window).filtered(window)[1]
        return (found.values * jax.lax.rsqrt(window.variance * window.size),) * 2

    def local(u: Coordinates) -> newton.Quadratic:
        slopes, values = jax.vmap(lambda along: jax.jvp(residuals, (u,), (along,), True)[1:])(
            jnp.eye(len(u), dtype=u.dtype)
        )
        return values[0] @ values[0] / 2, slopes @ values[0], slopes @ slopes.T

    zero = jnp.zeros_like(window.mean)
    start = space.encode(mean, Window(zero[None], None, zero, zero + 1, window.init))
    return space.decode(newton.minimise(local, start, *space.box)[0], window)


class PrefilteredState(NamedTuple):
    mean: Mean
    filter: MeanState


class Prefiltered(Wrapper):
    """`mean` by least squares, then `model` on its residuals: SARIMA first, as for `gas-gev`.

    Use it where `model`'s likelihood sees only some of the residuals, and so cannot estimate a
    mean. To the likelihood the mean is a statistic of the window, like the variance that starts a
    filter. So optimisers and samplers move only `model`'s parameters.
    """

    model: Model
    # The mean that least squares starts from, kept out of the leaves, which are parameters.
    form: Frozen = eqx.field(static=True, repr=False)
    mean: Mean | None

    def __init__(self, mean: Mean, model: Model) -> None:
        if not isinstance(mean, Mean):
            raise InputError(f"Prefiltered needs a mean such as SARIMA(...) first; got {mean!r}")
        self.form = Frozen.of(jax.tree.map(lambda a: np.asarray(a, float), mean))
        self.model, self.mean = model, None

    @property
    def _start(self) -> Mean:
        return self.form.thawed()

    def _mean_for(self, window: Window) -> Mean:
        return least_squares(self._start, window) if self.mean is None else self.mean

    def residual_window(self, window: Window) -> Window:
        """What `model` is fitted to."""
        return self._mean_for(window).filtered(window)[1]

    # The stages.

    def first_stage(self) -> Self:
        return self._with(model=self.model.first_stage(), mean=None, label=None)

    def completed(self, first_stage: Any, window: Window) -> Self:
        mean = least_squares(self._start, window)
        model = self.model.completed(first_stage.model, mean.filtered(window)[1])
        return self._with(model=model, mean=mean)

    def later_parameters(self) -> dict[str, Scalar]:
        return parameter_values(self.mean) | self.model.later_parameters()

    def loglik(self, window: Window) -> Scalar:
        return self.model.loglik(self.residual_window(window))

    @property
    def scores_each_date(self) -> bool:
        return self.model.scores_each_date

    def scored_blocks(self, days: Int[Array, ""] | int) -> tuple[int, Int[Array, ""] | int]:
        return self.model.scored_blocks(days)

    @property
    def search(self) -> Search:
        return self.model.search

    @property
    def least_observations(self) -> int:
        return max(self._start.least_observations, self.model.least_observations)

    def random_starts(self, rng: np.random.Generator, count: int) -> Self | None:
        model = self.model.random_starts(rng, count)
        return None if model is None else self._with(model=model)

    def ordered(self, window: Window) -> Self:
        return self._with(model=self.model.ordered(self.residual_window(window)))

    # The filter is that of `WithMean`, with the mean in the state.

    def _joined(self, state: PrefilteredState) -> WithMean:
        return WithMean(state.mean, self.model)

    def init(self, window: Window) -> PrefilteredState:
        mean = self._mean_for(window)
        return PrefilteredState(mean, WithMean(mean, self.model).init(window))

    def predict(self, state: PrefilteredState) -> Any:
        return self._joined(state).predict(state.filter)

    def step(self, state: PrefilteredState, y: Scalar) -> tuple[PrefilteredState, Scalar]:
        after, loglik = self._joined(state).step(state.filter, y)
        return state._replace(filter=after), loglik

    def update(self, state: PrefilteredState, y: Scalar) -> PrefilteredState:
        return self.step(state, y)[0]

    def conditioning(self, init: str) -> int:
        return self._start.conditioning + self.model.conditioning(init)

    def seed(self, state: PrefilteredState, y: Scalar) -> PrefilteredState:
        return state._replace(filter=self._joined(state).seed(state.filter, y))

    def absorb(self, window: Window) -> tuple[PrefilteredState, Int[Array, ""]]:
        mean = self._mean_for(window)
        state, residuals = mean.filtered(window)
        inner, status = self.model.absorb(residuals)
        return PrefilteredState(mean, MeanState(state, inner)), status

    def status(self, state: PrefilteredState) -> Int[Array, ""] | int:
        return self.model.status(state.filter.residual)

    def has_shortfall(self, state: PrefilteredState, upper: bool) -> Bool[Array, ""] | bool:
        return self.model.has_shortfall(state.filter.residual, upper)

    def sample_paths(
        self, state: PrefilteredState, key: PRNGKeyArray, steps: int, paths: int
    ) -> Float[Array, "steps paths"]:
        return self._joined(state).sample_paths(state.filter, key, steps, paths)

    def paths_from_shocks(
        self, state: PrefilteredState, shocks: Float[Array, "steps paths"]
    ) -> Float[Array, "steps paths"]:
        return self._joined(state).paths_from_shocks(state.filter, shocks)

    def regime_probabilities(self, state: PrefilteredState) -> Float[Array, " regime"]:
        return self.model.regime_probabilities(state.filter.residual)

    def default_name(self) -> str:
        return self._start.prefix + self.model.name.removeprefix("zero-")
