"""The recursion of DCC, and its full likelihood."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxrisk.distributions.copulas.elliptical import DEGREES_OF_FREEDOM
from jaxrisk.distributions.copulas.joint import (
    EllipticalLaw,
    Matrix,
    Vector,
    elliptical_logpdf,
    elliptical_of,
)
from jaxrisk.models import core
from jaxrisk.models.core import Model, Search
from jaxrisk.models.portfolios.dependence import dependence_lanes
from jaxrisk.models.volatility.base import log_uniform
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.loops import scan
from jaxrisk_kernels.numerics.correlation import written_out

_MOST_PERSISTENCE = 0.9999
# Added to the target's diagonal, so that a window in which two series coincide can be factorised.
_RIDGE = 1e-8
# Up to this many assets, a CPU is faster without any matrix product.
_FEW_ASSETS = 8
# A block of dates holds about this many elements, which stay in a CPU's cache.
_BLOCK_ELEMENTS, _CPU_BLOCK, _ACCELERATOR_BLOCK = 2**15, (8, 64), 512


def _block(days: int, size: int) -> int:
    on_cpu = jax.default_backend() == "cpu"
    most = int(np.clip(_BLOCK_ELEMENTS // size**2, *_CPU_BLOCK)) if on_cpu else _ACCELERATOR_BLOCK
    return -(-days // -(-days // most))


def _outer(y: Float[Array, "... asset"]) -> Float[Array, "... asset asset"]:
    return y[..., None] * y[..., None, :]


def _target(window: Window) -> Matrix:
    shocks = jnp.asarray(window.values)
    return shocks.T @ shocks / window.size + _RIDGE * jnp.eye(shocks.shape[1], dtype=shocks.dtype)


class CorrelationState(NamedTuple):
    q: Matrix
    target: Matrix
    falls: Matrix | None = None  # the mean of n n', under asymmetric DCC


class CorrelationFilter(core.SeveralAssets, Model):
    """Q' = (1 - a - b) S + a e e' + b Q, where S is the window's mean of e e'."""

    a: Number = param(0.02, Interval(0.0, lambda m, _: _MOST_PERSISTENCE - m.b, bend=5.0))
    b: Number = param(0.95, Interval(0.0, lambda m, _: _MOST_PERSISTENCE - m.a, bend=-5.0))
    nu: Scalar | None = param(None, DEGREES_OF_FREEDOM)

    def init(self, window: Window) -> CorrelationState:
        target = _target(window)
        return CorrelationState(target, target)

    def predict(self, state: CorrelationState) -> EllipticalLaw:
        zeros = jnp.zeros_like(state.q[0])
        return EllipticalLaw(zeros, zeros + 1, state.q, self.nu)

    def news(self, state: CorrelationState, y: Float[Array, "... asset"]) -> Array:
        """What a date's shocks add to Q, which is zero on average."""
        return self.a * (_outer(y) - state.target)

    def update(self, state: CorrelationState, y: Vector) -> CorrelationState:
        return state._replace(
            q=(1 - self.b) * state.target + self.news(state, y) + self.b * state.q
        )

    def loglik(self, window: Window) -> Scalar:
        few = window.values.shape[1] <= _FEW_ASSETS and jax.default_backend() == "cpu"
        return self._by_element(window) if few else _loglik(self, window)

    def _by_element(self, window: Window) -> Scalar:
        """Compute the log-likelihood of a few assets, with each element of Q as a path in time."""
        start, y = self.init(window), jnp.asarray(window.values)
        size = y.shape[1]
        rows, columns = np.tril_indices(size)
        news = self.news(start, y)[:, rows, columns]
        excess = scan(lambda e, today: (today + self.b * e, e), 0 * news[0], news)[1]
        paths = iter((start.target[rows, columns] + excess).T)
        lower = [[next(paths) for _ in range(row + 1)] for row in range(size)]
        variances = [row[-1] for row in lower]
        scaled = [shock * jnp.sqrt(each) for shock, each in zip(y.T, variances, strict=True)]
        log_det, distance = written_out(lower, scaled)
        log_volume = (jnp.log(math.prod(variances)) - log_det) / 2
        return jnp.where(window.valid, elliptical_of(log_volume, distance, size, self.nu), 0).sum()

    def _in_blocks(self, window: Window) -> Scalar:
        """Compute the log-likelihood in blocks of dates, whose matrices are factorised together."""
        start, (days, size) = self.init(window), window.values.shape
        lanes = _block(days, size)
        padded = (
            jnp.pad(a, [(0, -days % lanes), (0, 0)][: a.ndim])
            for a in (window.values, window.valid)
        )
        shocks, valid = (a.reshape(-1, lanes, *a.shape[1:]) for a in padded)
        powers = jnp.cumprod(jnp.full(lanes + 1, self.b).at[0].set(1))
        lags = np.arange(lanes + 1)[:, None] - 1 - np.arange(lanes)
        decay = jnp.where(lags >= 0, powers[np.maximum(lags, 0)], 0)

        def block(excess: Matrix, dates: tuple[Array, Array]) -> tuple[Matrix, Scalar]:
            y, counted = dates
            path = jnp.tensordot(decay, self.news(start, y), 1) + powers[:, None, None] * excess
            terms = elliptical_logpdf(start.target + path[:-1], y, self.nu)
            return path[-1], jnp.where(counted, terms, 0).sum()

        return jax.lax.scan(block, jnp.zeros_like(start.q), (shocks, valid))[1].sum()

    @property
    def search(self) -> Search:
        return Search(starts=2, carried=2, lanes=dependence_lanes())

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        a = log_uniform(rng, np.full(count, 0.003), 0.08)
        return self._with(a=a, b=1 - a - log_uniform(rng, np.full(count, 0.003), 0.4))

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return [{"persistence": self.a + self.b}]


@eqx.filter_custom_jvp
def _loglik(model: CorrelationFilter, window: Window) -> Scalar:
    return model._in_blocks(window)


@_loglik.def_jvp
def _loglik_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Differentiate the likelihood in forward mode, so that no date's matrix is kept."""
    model, window = primals
    if jax.tree.leaves(tangents[1]):
        return eqx.filter_jvp(CorrelationFilter._in_blocks, primals, tangents)
    moving = jax.tree.map(lambda a, t: None if t is None else a, model, tangents[0])

    def twice(moving: CorrelationFilter) -> tuple[Scalar, Scalar]:
        return (eqx.combine(moving, model)._in_blocks(window),) * 2

    slopes, value = jax.jacfwd(twice, has_aux=True)(moving)
    return value, sum(map(jnp.multiply, jax.tree.leaves(slopes), jax.tree.leaves(tangents[0])))


def _fall_share(window: Window) -> Scalar:
    """The largest share of any portfolio's variance that falls alone make up; at least a half."""
    target, falls = AsymmetricFilter.moments(window)
    factor = jnp.linalg.cholesky(target)
    half = jax.scipy.linalg.solve_triangular(factor, falls, lower=True)
    whitened = jax.scipy.linalg.solve_triangular(factor, half.T, lower=True)
    return jnp.fmax(jnp.linalg.eigvalsh(whitened)[-1], 0.5)


class AsymmetricFilter(CorrelationFilter):
    """Adds g (n n' - N), where n = min(e, 0) and N is the window's mean of n n'.

    The bound on g keeps every Q positive definite (Cappiello, Engle and Sheppard, 2006).
    """

    g: Scalar = param(
        0.005, Interval(0.0, lambda m, w: (_MOST_PERSISTENCE - m.a - m.b) / _fall_share(w))
    )

    @staticmethod
    def moments(window: Window) -> tuple[Matrix, Matrix]:
        falls = jnp.minimum(window.values, 0)
        return _target(window), falls.T @ falls / window.size

    def init(self, window: Window) -> CorrelationState:
        target, falls = self.moments(window)
        return CorrelationState(target, target, falls)

    def news(self, state: CorrelationState, y: Float[Array, "... asset"]) -> Array:
        assert state.falls is not None
        return super().news(state, y) + self.g * (_outer(jnp.minimum(y, 0)) - state.falls)

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        drawn = super().random_starts(rng, count)
        return drawn._with(g=rng.uniform(0, 1, count) * (_MOST_PERSISTENCE - drawn.a - drawn.b))

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return [{"persistence": self.a + self.b + self.g / 2}]
