"""What every copula family offers.

Points are normal scores, z = Phi^-1(u). They keep both tails precise, where u rounds to one, and a
rotation is a change of sign.
"""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Scalar

from jaxrisk.distributions.law import Value

Pairs = Float[Array, " pair"]
Scores = Float[Array, "... asset"]


class Prepared(NamedTuple):
    """What a density needs of a point, as far as that does not depend on the coordinates."""

    features: PyTree


class Association(NamedTuple):
    """Each pair's dependence. Outside the elliptical families, `correlation` is sin(pi tau / 2)."""

    correlation: Pairs
    lower_tail: Pairs
    upper_tail: Pairs


class Family(eqx.Module):
    """A copula's parameters. Those that may vary in time enter as real coordinates, `f`."""

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @property
    @abc.abstractmethod
    def coordinates(self) -> Pairs:
        """The unbounded coordinates of the family's own parameters."""

    @property
    @abc.abstractmethod
    def limits(self) -> tuple[float, float]:
        """The range in which a moving coordinate is held."""

    @abc.abstractmethod
    def for_assets(self, count: int) -> Self: ...

    @abc.abstractmethod
    def random_starts(self, rng: np.random.Generator, count: int) -> Self: ...

    @abc.abstractmethod
    def features(self, z: Scores) -> PyTree:
        """Precompute what the density needs of `z`, for all dates and outside a filter's loop."""

    @abc.abstractmethod
    def density_and_score(self, f: Pairs, features: PyTree) -> tuple[Scalar, Pairs]:
        """The copula's log-density at one point, and its gradient in `f`."""

    @abc.abstractmethod
    def sample(self, f: Pairs, key: PRNGKeyArray) -> Scores:
        """Draw one point from the copula at the coordinates `f`."""

    @abc.abstractmethod
    def conditional(self, f: Pairs, i: ArrayLike, j: ArrayLike, z_i: Value, z_j: Value) -> Value:
        """P(Z_j <= z_j | Z_i = z_i)."""

    @abc.abstractmethod
    def association(self, f: Pairs) -> Association: ...

    def evaluate(self, f: Pairs, point: Scores | Prepared) -> tuple[Scalar, Pairs]:
        prepared = isinstance(point, Prepared)
        features = point.features if prepared else self.features(jnp.asarray(point))  # type: ignore[union-attr]
        return self.density_and_score(f, features)


class CopulaLaw(eqx.Module):
    """A family at the coordinates `f`: what a model of dependence predicts."""

    family: Family
    f: Pairs
    # In a mixture, a date comes as a plain tuple with a prepared point for each regime.
    regime: int = eqx.field(default=0, static=True)

    def logpdf(self, point: Scores | Prepared | tuple[Prepared, ...]) -> Scalar:
        own = point[self.regime] if type(point) is tuple else point
        return self.family.evaluate(self.f, own)[0]  # type: ignore[arg-type]

    def split_density(self, point: Scores | Prepared) -> tuple[Scalar, float]:
        return self.logpdf(point), 1.0

    def sample(self, key: PRNGKeyArray, shape: tuple[()] = ()) -> Scores:
        return self.family.sample(self.f, key)

    def conditional(self, i: ArrayLike, j: ArrayLike, z_i: Value, z_j: Value) -> Value:
        return self.family.conditional(self.f, i, j, z_i, z_j)

    @property
    def association(self) -> Association:
        return self.family.association(self.f)
