"""The composite likelihood of DCC (Pakel, Shephard, Sheppard and Engle, 2021).

Any two assets of a DCC model follow a DCC model with the same parameters. So the mean of the
log-likelihoods of some pairs estimates those, at a cost that is linear in the number of pairs.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jaxrisk.models.portfolios.correlation import CorrelationFilter
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.loops import scan, scan_sum

# A few assets can afford more pairs than their neighbours, and so estimate more precisely.
_LEAST_PAIRS = 128
# Two copies of one series have an unbounded likelihood, which would outweigh all other pairs.
_DUPLICATES = 0.9999
_LEAST_COMMON_DATES = 30
# Pairs that are evaluated side by side. More would not stay in a CPU's cache.
_PAIRS_AT_ONCE = 128

Moments = tuple[Scalar, Scalar, Scalar]  # of x x, y y and x y


def _groups(pairs: int) -> int:
    return -(-pairs // _PAIRS_AT_ONCE) if jax.default_backend() == "cpu" else 1


def slots(assets: int) -> int:
    """Count the places for pairs, rounded up to fill groups of one size."""
    pairs = min(assets * (assets - 1) // 2, max(assets, _LEAST_PAIRS))
    return pairs + -pairs % _groups(pairs)


def pair_window(
    shocks: Float[Array, "time asset"],
    observed: Bool[Array, "time asset"],
    modelled: Bool[Array, " asset"],
    init: str,
) -> Window:
    """By date, the two shocks of each pair, and the weight with which the date is scored.

    The modelled assets stand in a ring. Each is paired with the next, then with the next but one,
    and so on. So the pairs are those that the table would have without its other columns.
    """
    order, size = jnp.argsort(~modelled, stable=True), jnp.maximum(modelled.sum(), 1)
    places = jnp.arange(slots(len(modelled)))
    first, second = order[places % size], order[(places + places // size + 1) % size]
    x, y, both = shocks[:, first], shocks[:, second], observed[:, first] & observed[:, second]
    xx, yy, xy = _mean_products(x, y, both)
    used = places < jnp.minimum(size * (size - 1) // 2, jnp.maximum(size, _LEAST_PAIRS))
    used &= (both.sum(axis=0) >= _LEAST_COMMON_DATES) & (xy**2 < _DUPLICATES**2 * xx * yy)
    weight = both.astype(shocks.dtype) / jnp.maximum(used.sum(), 1).astype(shocks.dtype)
    values = jnp.where(used, jnp.stack([x, y, weight], axis=1), 0)
    return Window(values, None, jnp.zeros_like(values[0]), jnp.ones_like(values[0]), init)


def _mean_products(x: Array, y: Array, counted: Array) -> Moments:
    count = jnp.maximum(counted.sum(axis=0), 1).astype(x.dtype)
    xx, yy, xy = (jnp.where(counted, p, 0).sum(axis=0) / count for p in (x * x, y * y, x * y))
    return xx, yy, xy


class PairLikelihood(CorrelationFilter):
    """The composite likelihood on a `pair_window`. Each pair's target is its mean of e e'."""

    def loglik(self, window: Window) -> Scalar:
        return self._over_pairs(scan_sum, window)

    def _pointwise_loglik(self, window: Window) -> Float[Array, " time"]:
        """Each date's part of `loglik`."""
        return self._over_pairs(lambda *loop: scan(*loop)[1], window)

    def _over_pairs(self, loop: Callable[..., Array], window: Window) -> Array:
        a, b = self.a, self.b

        def pair(x: Array, y: Array, weight: Array, target: Moments) -> Array:
            def step(q: Moments, day: tuple[Scalar, Scalar, Scalar]) -> tuple[Moments, Scalar]:
                x, y, weight = day
                parts = zip(target, (x * x, y * y, x * y), q, strict=True)
                xx, yy, xy = ((1 - a - b) * mean + a * news + b * old for mean, news, old in parts)
                rho = q[2] * jax.lax.rsqrt(q[0] * q[1])
                return (xx, yy, xy), weight * pair_log_density(rho, x, y, self.nu)

            return loop(step, target, (x, y, weight))

        def group(first: Array) -> Array:
            x, y, weight = (
                jax.lax.dynamic_slice(window.values, (0, k, first), (dates, 1, size))[:, 0]
                for k in range(3)
            )
            xx, yy, xy = _mean_products(x, y, weight > 0)
            target = jnp.where(xx > 0, xx, 1), jnp.where(yy > 0, yy, 1), xy  # unused pairs are zero
            return jax.vmap(pair, (1, 1, 1, 0))(x, y, weight, target).sum(axis=0)

        dates, _, pairs = window.values.shape
        size = pairs // _groups(pairs)
        return jax.lax.map(group, jnp.arange(0, pairs, size)).sum(axis=0)


def pair_log_density(rho: Scalar, x: Scalar, y: Scalar, nu: Scalar | None) -> Scalar:
    """Return the log-density of two normal or t shocks with unit variances."""
    determinant = 1 - rho * rho
    distance = (x * x + y * y - 2 * rho * x * y) / determinant
    volume = -math.log(2 * math.pi) - jnp.log(determinant) / 2
    if nu is None:
        return volume - distance / 2
    return volume + jnp.log(nu / (nu - 2)) - (nu + 2) / 2 * jnp.log(1 + distance / (nu - 2))
