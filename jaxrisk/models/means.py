"""Filters for the conditional mean: their protocol, a constant and ARMA."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jaxrisk.errors import check_count
from jaxrisk.models.protocol import State
from jaxrisk.parameters import Location, param
from jaxrisk.parameters.structured import StablePolynomial
from jaxrisk.window import Window
from jaxrisk_kernels.loops import scan

MAX_ORDER = 30


class Mean(eqx.Module):
    """A filter for the conditional mean."""

    @abc.abstractmethod
    def init(self, window: Window) -> tuple[State, Window]:
        """The first state, and a window with about the moments of the residuals."""

    @abc.abstractmethod
    def predict(self, state: State) -> Scalar: ...

    @abc.abstractmethod
    def update(self, state: State, y: Scalar, residual: Scalar) -> State: ...

    @property
    @abc.abstractmethod
    def prefix(self) -> str:
        """Its part of a model's name."""

    @property
    def conditioning(self) -> int:
        """How many returns at a window's start have no residual."""
        return 0

    @property
    def least_observations(self) -> int:
        """The shortest window, besides `conditioning`."""
        return 0

    def filtered(self, window: Window) -> tuple[State, Window]:
        """The state after the window, and its residuals with the moments that `init` gives them."""

        def step(state: State, y: Scalar) -> tuple[State, Scalar]:
            residual = y - self.predict(state)
            return self.update(state, y, residual), residual

        state, moments = self.init(window)
        state, residuals = scan(step, state, window.values, window.count)
        return state, dataclasses.replace(moments, values=residuals)

    @property
    def starts(self) -> int:
        """The least number of starts that its likelihood needs."""
        return 1

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        return self


class LongMean(Mean):
    """A mean whose state is too large to store for each date or path, or that skips returns.

    Likelihoods and simulations filter whole series with it, apart from the model of the residuals.
    """

    @abc.abstractmethod
    def filtered(self, window: Window) -> tuple[State, Window]:
        """The state after the window, and the residuals from `conditioning` on."""

    @abc.abstractmethod
    def returns(
        self, state: State, residuals: Float[Array, "steps paths"]
    ) -> Float[Array, "steps paths"]:
        """The returns that go on from `state` with these residuals."""

    @abc.abstractmethod
    def started(self, state: State) -> Bool[Array, ""]:
        """Whether the first `conditioning` returns have passed."""


class Constant(Mean):
    """The mean `mu` on every date."""

    mu: Scalar = param(0.0, Location())

    def init(self, window: Window) -> tuple[State, Window]:
        return None, window.shifted(self.mu)

    def predict(self, state: State) -> Scalar:
        return self.mu

    def update(self, state: State, y: Scalar, residual: Scalar) -> State:
        return None

    @property
    def prefix(self) -> str:
        return ""


class ARMAState(NamedTuple):
    """Latest first."""

    deviations: tuple[Scalar, ...]
    residuals: tuple[Scalar, ...]


class ARMA(Mean):
    """mu + sum ar_i (y_{t-i} - mu) + sum ma_j e_{t-j}, stationary and invertible.

    Before the window, returns are taken to be at `mu` and residuals at zero.
    """

    mu: Scalar = param(0.0, Location())
    ar: Float[Array, " p"] = param(dataclasses.MISSING, StablePolynomial(1))
    ma: Float[Array, " q"] = param(dataclasses.MISSING, StablePolynomial(-1))

    def __init__(self, ar: int | ArrayLike = 0, ma: int | ArrayLike = 0, mu: float = 0.0) -> None:
        """`ar` and `ma` are orders, or lists of coefficients."""
        self.mu, self.ar, self.ma = mu, coefficients("ar", ar), coefficients("ma", ma)  # type: ignore[assignment]

    def init(self, window: Window) -> tuple[ARMAState, Window]:
        zero = jnp.zeros_like(window.mean)
        return ARMAState((zero,) * len(self.ar), (zero,) * len(self.ma)), window.shifted(self.mu)

    def predict(self, state: ARMAState) -> Scalar:
        pairs = zip((*self.ar, *self.ma), (*state.deviations, *state.residuals), strict=True)
        return sum((weight * value for weight, value in pairs), self.mu)

    def update(self, state: ARMAState, y: Scalar, residual: Scalar) -> ARMAState:
        return ARMAState((y - self.mu, *state.deviations)[:-1], (residual, *state.residuals)[:-1])

    @property
    def prefix(self) -> str:
        p, q = len(self.ar), len(self.ma)
        if p and q:
            return f"arma{p}{q}-" if max(p, q) < 10 else f"arma{p}.{q}-"
        return f"ma{q}-" if q else f"ar{p}-"

    @property
    def starts(self) -> int:
        return 8 if len(self.ar) and len(self.ma) else 1

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        if self.starts == 1:
            return self
        drawn = cancelling_roots(len(self.ar), len(self.ma), rng, count)
        return eqx.tree_at(lambda mean: (mean.ar, mean.ma), self, drawn)


def cancelling_roots(
    p: int, q: int, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns are close to white noise, so maxima lie along the ridge where the roots cancel."""
    ar, ma = np.zeros((count, p)), np.zeros((count, q))
    ar[:, 0] = 0.97 * np.sin(rng.uniform(-np.pi / 2, np.pi / 2, count))
    ma[:, 0] = -ar[:, 0]
    return ar, ma


def coefficients(name: str, given: int | ArrayLike) -> Any:
    """Zeros for an order; otherwise the coefficients that were given."""
    if not (isinstance(given, list | tuple) or np.ndim(given)):
        return np.zeros(check_count(f"the {name} order", given, 0, MAX_ORDER))
    return np.asarray(given, float) if isinstance(given, list | tuple) else given
