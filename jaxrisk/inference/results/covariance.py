"""Standard errors, from the curvature of a likelihood at its maximum."""

import warnings
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxrisk.errors import JaxriskWarning
from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.inference.search.on_host import Gradients
from jaxrisk.models import Model, core
from jaxrisk.models.core.training import is_penalised
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import take, to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.window import Window

KINDS = ("hessian", "sandwich")
# Central differences of the exact gradient are good to about seven digits, and compile far faster
# than second derivatives. Wider steps also smooth the kinks of |y - mu|.
STEP = 1e-5
_MOST_PARAMETERS = 400
# Up to this many parameters times returns, the probes are not worth optimising.
_BRIEF = 30_000


class Curvature(NamedTuple):
    """A likelihood around its maximum, along the coordinates that are clear of their bounds.

    A likelihood that is `flat` there is held at its estimates, so it has no such coordinates.
    """

    centre: Float[np.ndarray, " free"]
    moves: Float[np.ndarray, "inner free"]  # a small step along each of those coordinates
    inverse: Float[np.ndarray, "inner inner"]  # of the information
    scores: Float[np.ndarray, "inner date"]
    jacobian: Float[np.ndarray, "inner parameter"]
    flat: bool

    @classmethod
    def at(cls, space: ParameterSpace, model: Model, window: Window, lanes: int) -> Self:
        if not is_measured(space):
            dates = len(window.values) - core.conditioning(model, window.init)
            sizes = (space.size, 0, dates, len(space.names))
            return cls(np.zeros(space.size), *(np.zeros((0, size)) for size in sizes), False)  # type: ignore[call-arg, arg-type]
        around = _briefly_around if space.size * window.values.size <= _BRIEF else _long_around
        centre, inner, points, *probes = to_host(around(space, model, window, lanes == 1))
        # Without a penalty, this is the program that the search has compiled.
        objective = (_Unpenalised if is_penalised(space.template) else Likelihood)(space)
        gradients = Gradients(objective, take(window, None), lanes)(points)[1]
        return cls.of_probes(centre, inner, gradients, *probes)

    @classmethod
    def of_probes(cls, centre: np.ndarray, inner: np.ndarray, *probes: np.ndarray) -> Self:
        """Build the curvature from the gradients, dates' terms and parameters at `probe_points`."""
        size = len(centre)
        hessian, scores, jacobian = ((a[:size] - a[size:])[inner] / (2 * STEP) for a in probes)
        information, moves = (
            (hessian[:, inner] + hessian[:, inner].T) / 2,
            STEP * np.eye(size)[inner],
        )
        if _positive_definite(information):
            return cls(centre, moves, np.linalg.inv(information), scores, jacobian, False)
        return cls(centre, moves[:0], information[:0, :0], scores[:0], jacobian[:0], True)

    @property
    def influence(self) -> Float[np.ndarray, "inner date"]:
        """How each date moves the coordinates."""
        return self.inverse @ self.scores

    @property
    def known(self) -> Float[np.ndarray, " parameter"]:
        """A mask: one for an estimated parameter, and NaN for one that is fixed or on a bound."""
        return np.where(np.abs(self.jacobian).sum(axis=0) > 0, 1, np.nan)

    def covariances(self) -> dict[str, np.ndarray]:
        """The covariance of the parameters, by the inverse Hessian and by the sandwich."""
        known, effects = np.outer(self.known, self.known), self.jacobian.T @ self.influence
        return {
            "hessian": known * (self.jacobian.T @ self.inverse @ self.jacobian),
            "sandwich": known * (effects @ effects.T),
        }


def is_measured(space: ParameterSpace) -> bool:
    return 0 < space.size <= _MOST_PARAMETERS


def warn_of_flat(what: str = "") -> None:
    warnings.warn(
        f"no standard errors{f' for {what}' * bool(what)}: the likelihood is flat or not concave "
        "at the estimates, so some parameter is not identified",
        JaxriskWarning,
        stacklevel=2,
    )


def _positive_definite(matrix: np.ndarray) -> bool:
    """Whether the matrix is positive definite by more than the error of the differences."""
    diagonal = np.diag(matrix)
    if not (len(diagonal) and np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    return np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > 1e-6


class _Unpenalised(Likelihood):
    def __call__(self, u: Coordinates, data: Window) -> Scalar:
        return -self.space.decode(u, data).loglik(data)


def probe_points(
    space: ParameterSpace, model: Model, window: Window, in_turn: bool = False
) -> tuple[Array, ...]:
    """The estimates' coordinates, which of them are clear of their bounds, and points to either
    side, with each date's log-likelihood and the parameters there."""
    centre, (lower, upper) = space.encode(model, window), space.box
    inner = (centre > lower + STEP) & (centre < upper - STEP)
    steps = STEP * np.eye(space.size) * inner
    points = jnp.concatenate([centre + steps, centre - steps])

    def at(u: Coordinates) -> tuple[Array, Array]:
        model = space.decode(u, window)
        return core.pointwise_loglik(model, window), space.flatten(model)

    return centre, inner, points, *(jax.lax.map(at, points) if in_turn else jax.vmap(at)(points))


def probes_with_gradients(space: ParameterSpace, model: Model, window: Window) -> tuple[Array, ...]:
    """The arguments of `Curvature.of_probes`, in one program that suits a batch of windows."""
    centre, inner, points, *probes = probe_points(space, model, window)
    gradients = jax.vmap(jax.grad(lambda u: _Unpenalised(space)(u, window)))(points)
    return centre, inner, gradients, *probes


_briefly_around, _long_around = compiled(probe_points, brief=True), compiled(probe_points)
