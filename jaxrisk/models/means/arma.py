"""A constant mean, and ARMA."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxrisk.errors import check_count
from jaxrisk.models.core import State
from jaxrisk.models.means.base import Mean
from jaxrisk.parameters import Location, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.parameters.structured import StablePolynomial
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import convolution

MAX_ORDER = 30


class Constant(Mean):
    """The mean `mu` on every date.

    Args:
        mu: The first start of its estimation.

    Example:
        >>> WithMean(Constant(), GARCH()).name
        'garch-norm'
    """

    mu: Number = param(0.0, Location())

    def init(self, window: Window) -> tuple[State, Window]:
        return None, window.shifted(self.mu)

    def predict(self, state: State) -> Scalar:
        return self.mu

    def update(self, state: State, y: Scalar, residual: Scalar) -> State:
        return None

    def residuals(self, window: Window) -> Window:
        return window.shifted(self.mu)

    @property
    def prefix(self) -> str:
        return ""


class ARMAState(NamedTuple):
    """The past deviations from the mean and the past residuals, latest first."""

    deviations: tuple[Scalar, ...]
    residuals: tuple[Scalar, ...]


class ARMA(Mean):
    """The mean mu + sum ar_i (y_{t-i} - mu) + sum ma_j e_{t-j} (Box and Jenkins, 1970).

    y are the returns and e the residuals. It is kept stationary and invertible. Before the window,
    returns are taken to be at `mu` and residuals at zero.

    Args:
        ar, ma: The orders, or lists of coefficients.
        mu: The long-run mean.

    Example:
        >>> WithMean(ARMA(1, 1), GARCH()).name
        'arma11-garch-norm'
    """

    mu: Number = param(0.0, Location())
    ar: Float[Array, " p"] = param(dataclasses.MISSING, StablePolynomial(1))
    ma: Float[Array, " q"] = param(dataclasses.MISSING, StablePolynomial(-1))

    def __init__(self, ar: int | ArrayLike = 0, ma: int | ArrayLike = 0, mu: float = 0.0) -> None:
        self.mu, self.ar, self.ma = mu, coefficients("ar", ar), coefficients("ma", ma)  # type: ignore[assignment]

    def init(self, window: Window) -> tuple[ARMAState, Window]:
        zero = jnp.zeros_like(window.mean)
        return ARMAState((zero,) * len(self.ar), (zero,) * len(self.ma)), window.shifted(self.mu)

    def predict(self, state: ARMAState) -> Scalar:
        pairs = zip((*self.ar, *self.ma), (*state.deviations, *state.residuals), strict=True)
        return sum((weight * value for weight, value in pairs), self.mu)

    def update(self, state: ARMAState, y: Scalar, residual: Scalar) -> ARMAState:
        return ARMAState((y - self.mu, *state.deviations)[:-1], (residual, *state.residuals)[:-1])

    def residuals(self, window: Window) -> Window:
        centred = window.shifted(self.mu)
        values = convolution.divided(convolution.multiplied(centred.values, -self.ar), self.ma)
        return dataclasses.replace(centred, values=values)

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
    """Draw starts whose AR and MA roots cancel, where near-white returns have their maxima."""
    ar, ma = np.zeros((count, p)), np.zeros((count, q))
    ar[:, 0] = 0.97 * np.sin(rng.uniform(-np.pi / 2, np.pi / 2, count))
    ma[:, 0] = -ar[:, 0]
    return ar, ma


def coefficients(name: str, given: int | ArrayLike) -> Any:
    """Return the given coefficients, or zeros if only their number was given."""
    if not (isinstance(given, list | tuple) or np.ndim(given)):
        return np.zeros(check_count(f"the {name} order", given, 0, MAX_ORDER))
    return np.asarray(given, float) if isinstance(given, list | tuple) else given
