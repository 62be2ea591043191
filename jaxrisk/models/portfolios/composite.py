"""DCC for any number of assets: a composite likelihood over pairs, and a shrunk target."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxrisk.distributions.copulas.elliptical import t_radius
from jaxrisk.distributions.copulas.joint import EllipticalLaw, Matrix, Vector
from jaxrisk.models.core import Model
from jaxrisk.models.portfolios.base import Portfolio, PortfolioState, Sampler
from jaxrisk.models.portfolios.margins import LARGEST_SHOCK, Shocks
from jaxrisk.models.portfolios.pairs import PairLikelihood, pair_window, slots
from jaxrisk.window import Window
from jaxrisk_kernels.numerics.gaps import Filling
from jaxrisk_kernels.numerics.shrinkage import shrunk_moments


class Correlations(NamedTuple):
    q: Matrix
    target: Matrix
    shrinkage: Scalar


def bounded(shocks: Any) -> Any:
    return shocks.clip(-LARGEST_SHOCK, LARGEST_SHOCK)


class CompositeDCC(Portfolio):
    """What `DCC` becomes under `method="composite"`. Only a simulation factorises a matrix."""

    dependence: PairLikelihood

    def __init__(self, margin: Model, full: Any) -> None:
        self._set_margin(margin)
        self.dependence = PairLikelihood(full.a, full.b, full.nu, fixed=full.fixed)

    def composite(self) -> Model:
        return self

    def default_name(self) -> str:
        return f"dcc-{self.margin.name}"

    def dependence_window(self, shocks: Shocks, init: str) -> Window:
        return pair_window(bounded(shocks.values), shocks.observed, shocks.modelled, init)

    def dependence_states(self, shocks: Shocks) -> tuple[Correlations, Correlations]:
        """Return the first and the last state. The last is one weighted product of the shocks."""
        a, b, values = self.dependence.a, self.dependence.b, bounded(shocks.values)
        target, shrinkage = shrunk_moments(values, shocks.days, shocks.modelled)
        age = shocks.days - 1 - jnp.arange(len(values))
        news = jnp.where(age >= 0, a * b ** jnp.maximum(age, 0).astype(values.dtype), 0)
        q = (1 - news.sum()) * target + (news[:, None] * values).T @ values
        start = Correlations(target, target, shrinkage)
        return start, start._replace(q=q)

    def after_shocks(self, state: Correlations, shocks: Vector, filling: Filling) -> Correlations:
        """Update Q. A missing shock enters by the expectation of e e', given the others."""
        a, b = self.dependence.a, self.dependence.b
        e, unexplained = filling.expected(bounded(shocks))
        # Assets that are missing together have their usual correlation in what is unexplained.
        left = jnp.sqrt(unexplained / jnp.diagonal(state.target))
        news = e * e[:, None] + state.target * left * left[:, None]
        return state._replace(q=(1 - a - b) * state.target + a * news + b * state.q)

    def predict(self, state: PortfolioState) -> EllipticalLaw:
        return EllipticalLaw(*self.moments(state)[:2], state.correlations, self.dependence.nu)

    def dependence_shape(self, days: int) -> tuple[int, ...]:
        return days, 3, slots(len(self.columns))

    def sampler(self, state: Correlations) -> Sampler:
        """Return a function that draws paths of shocks.

        A path's Q is a weighted sum of today's, the target and its own e e' so far.

        Independent draws from each of those add up to a draw from Q, so no path holds a matrix.
        """
        a, b, nu = self.dependence.a, self.dependence.b, self.dependence.nu
        matrices = jnp.stack([state.q, state.target])
        factors, diagonals = jnp.linalg.cholesky(matrices), jnp.diagonal(matrices, 0, 1, 2)
        size, dtype = len(state.q), matrices.dtype

        def draw(key: PRNGKeyArray, steps: int, paths: int) -> Array:
            def day(carry: tuple, number: Array) -> tuple[tuple, None]:
                past, news, shares, squares = carry
                keys = jax.random.split(jax.random.fold_in(key, number), 3)
                normals = jax.random.normal(keys[0], (2, paths, size), dtype)
                e = (jnp.sqrt(shares)[:, None, None] * (normals @ factors.mT)).sum(axis=0)
                mixing = jnp.sqrt(news)[:, None] * _by_day(keys[1], steps, paths, dtype)
                e += (mixing[..., None] * past).sum(axis=0)
                e /= jnp.sqrt(shares @ diagonals + squares)
                if nu is not None:
                    radius = jax.vmap(t_radius, (0, None))(jax.random.split(keys[2], paths), nu)
                    e *= radius[:, None] * jnp.sqrt(1 - 2 / nu)
                past, news = past.at[number].set(e), (b * news).at[number].set(a)
                return (past, news, (b * shares).at[1].add(1 - a - b), b * squares + a * e**2), None

            blank = jnp.zeros((steps, paths, size), dtype)
            start = (blank, jnp.zeros(steps, dtype), jnp.array([1, 0], dtype), blank[0])
            return jax.lax.scan(day, start, jnp.arange(steps))[0][0]

        return draw


def _by_day(key: PRNGKeyArray, steps: int, paths: int, dtype: Any) -> Float[Array, "day path"]:
    """Normal draws whose first rows do not depend on how many there are."""
    return jax.vmap(lambda day: jax.random.normal(jax.random.fold_in(key, day), (paths,), dtype))(
        jnp.arange(steps)
    )
