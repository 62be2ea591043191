"""The parameters of a factor model, and their constraints."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxrisk.parameters.constraints import Constraint, Context, Interval, Location, Value, param
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import factors

# The least specific variance, as a share of each asset's variance.
SPECIFIC_FLOOR = 1e-4
_MOST_PERSISTENCE = 0.999


@dataclasses.dataclass(frozen=True)
class LowerTriangular(Constraint):
    """A row for each asset, within `reach` of its standard deviations; zero above the diagonal."""

    reach: float = 12.0

    def size(self, shape: tuple[int, ...]) -> int:
        return shape[0] * shape[1] - shape[1] * (shape[1] - 1) // 2

    def decode(self, u: Value, shape: tuple[int, ...], context: Context) -> tuple[Value, Scalar]:
        free = np.tri(shape[0], shape[1]) > 0
        places = np.maximum(free.cumsum().reshape(shape) - 1, 0)
        width = 2 * self.reach * context.window.scale[:, None]
        value = jnp.where(free, width * (u[places] - 0.5), 0)
        return value, jnp.where(free, jnp.log(width), 0).sum()

    def encode(self, value: Value, context: Context) -> Value:
        shares = value / (2 * self.reach * context.window.scale[:, None]) + 0.5
        return shares[np.tril_indices(value.shape[0], 0, value.shape[1])]


@dataclasses.dataclass(frozen=True)
class ProbabilityRows(Constraint):
    """Rows that sum to one, each broken off like a stick."""

    margin: float = 1e-3

    def size(self, shape: tuple[int, ...]) -> int:
        return shape[0] * (shape[1] - 1)

    def decode(self, u: Value, shape: tuple[int, ...], context: Context) -> tuple[Value, Scalar]:
        width = 1 - 2 * self.margin
        pieces, rests = [], [jnp.ones(shape[0], u.dtype)]
        for share in self.margin + width * u.reshape(shape[0], -1).T:
            pieces.append(rests[-1] * share)
            rests.append(rests[-1] * (1 - share))
        return jnp.stack([*pieces, rests[-1]], 1), jnp.log(width * jnp.stack(rests[:-1])).sum()

    def encode(self, value: Value, context: Context) -> Value:
        shares = (value / jax.lax.cumsum(value, axis=1, reverse=True))[:, :-1]
        return ((shares - self.margin) / (1 - 2 * self.margin)).ravel()


class Component(eqx.Module):
    """One factor analyser, of which each regime has one or a mixture.

    Returns are `mu + loadings @ factors`, plus independent noise of variance `specific`.
    """

    mu: Float[Array, " asset"] = param(dataclasses.MISSING, Location(-4.0, 4.0))
    loadings: Float[Array, "asset factor"] = param(dataclasses.MISSING, LowerTriangular())
    specific: Float[Array, " asset"] = param(
        dataclasses.MISSING, Interval(SPECIFIC_FLOOR, 150.0, unit=2, bend=10.0)
    )

    @classmethod
    def usual(cls, assets: int, factors: int, variance: float) -> Self:
        """A common factor, and weaker ones that set groups of assets against each other."""
        waves = np.cos(np.outer(np.arange(assets), np.arange(factors)) * 2) / np.arange(
            1, factors + 1
        )
        loadings = np.tril(0.6 * np.sqrt(variance) * waves)
        return cls(np.zeros(assets), loadings, np.full(assets, variance / 2))  # type: ignore[arg-type]

    @property
    def gram(self) -> factors.Square:
        return factors.gram(self.loadings, self.specific)

    @property
    def variance(self) -> Float[Array, " asset"]:
        """Each asset's variance. Here and below, each factor has a variance of one."""
        return (self.loadings**2).sum(1) + self.specific

    def precision_parts(self) -> tuple[Float[Array, " asset"], Float[Array, "asset factor"]]:
        """The diagonal of the inverse covariance, and that inverse times the loadings."""
        weighted = self.loadings / self.specific[:, None]
        identity = jnp.eye(weighted.shape[1], dtype=weighted.dtype)
        gain = weighted @ jnp.linalg.inv(identity + self.loadings.T @ weighted)
        return 1 / self.specific - (gain * weighted).sum(1), gain

    def collapsed(self, window: Window) -> Array:
        """Whether the floor holds the likelihood up, the other assets leaving one no freedom.

        A lone specific variance on its floor is harmless: that asset is then a factor.
        """
        return (self.precision_parts()[0] * window.variance * SPECIFIC_FLOOR > 1 / 3).any()


def _room_for_beta3(dynamics: "GQARCH", window: Window) -> Array:
    return _MOST_PERSISTENCE - dynamics.beta2


def _most_asymmetry(dynamics: "GQARCH", window: Window) -> Array:
    """beta1^2 < 4 beta0 beta2 keeps the variance positive."""
    return 1.999 * jnp.sqrt(dynamics.beta0 * dynamics.beta2)


def _least_asymmetry(dynamics: "GQARCH", window: Window) -> Array:
    return -_most_asymmetry(dynamics, window)


class GQARCH(eqx.Module):
    """Each factor's variance is beta0 + beta1 z + beta2 z^2 + beta3 times its last (Sentana, 1995).

    Only the product of a factor and its loadings is seen, so beta0 is set to give a long-run
    variance of one.
    """

    beta2: Float[Array, " factor"] = param(dataclasses.MISSING, Interval(1e-4, 0.99, bend=3.0))
    beta3: Float[Array, " factor"] = param(
        dataclasses.MISSING, Interval(0.0, _room_for_beta3, bend=-4.0)
    )
    beta1: Float[Array, " factor"] = param(
        dataclasses.MISSING, Interval(_least_asymmetry, _most_asymmetry)
    )

    @classmethod
    def usual(cls, factors: int) -> Self:
        return cls(np.full(factors, 0.08), np.full(factors, 0.88), np.zeros(factors))  # type: ignore[arg-type]

    @property
    def beta0(self) -> Float[Array, " factor"]:
        return 1 - self.beta2 - self.beta3

    @property
    def coefficients(self) -> factors.Square:
        return factors.entries(jnp.stack([self.beta0, self.beta1, self.beta2, self.beta3], 1))
