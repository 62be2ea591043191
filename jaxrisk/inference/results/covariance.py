"""Standard errors of maximum-likelihood estimates."""

import warnings

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrisk.errors import JaxriskWarning
from jaxrisk.models import Model
from jaxrisk.models.core.filtering import pointwise_loglik
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.window import Window

KINDS = ("hessian", "sandwich")
_STEP = 1e-5
_MOST_PARAMETERS = 400
# Up to this many parameters times returns, the probes are not worth optimising.
_BRIEF = 30_000


def covariances(space: ParameterSpace, model: Model, window: Window) -> dict[str, np.ndarray]:
    """The covariance of `space.flatten(model)`, by the inverse Hessian and by the sandwich.

    A parameter on a bound is held there, and like a fixed one gets NaN. If the Hessian is not
    positive definite, all are NaN, with a warning.
    """
    size = len(space.names)
    unknown = {kind: np.full((size, size), np.nan) for kind in KINDS}
    if not 0 < space.size <= _MOST_PARAMETERS:
        return unknown
    centre = np.asarray(_coordinates(space, model, window))
    lower, upper = space.box
    inner = (centre > lower + _STEP) & (centre < upper - _STEP)
    # Central differences of the exact gradient are good to about seven digits, and compile far
    # faster than second derivatives. Wider steps also smooth the kinks of |y - mu|.
    steps = _STEP * np.diag(inner)
    probe = _brief_probe if space.size * window.values.size <= _BRIEF else _long_probe
    probes = to_host(probe(space, np.concatenate([centre + steps, centre - steps]), window))
    hessian, scores, jacobian = (
        (a[: space.size] - a[space.size :])[inner] / (2 * _STEP) for a in probes
    )
    information = -(hessian[:, inner] + hessian[:, inner].T) / 2
    if not _positive_definite(information):
        warnings.warn(
            "no standard errors: the likelihood is flat or not concave at the estimates, so some "
            "parameter is not identified",
            JaxriskWarning,
            stacklevel=2,
        )
        return unknown
    response = np.linalg.solve(information, jacobian)
    influence = scores.T @ response
    moves = np.abs(jacobian).max(axis=0) > 0
    known = np.where(np.outer(moves, moves), 1, np.nan)
    return {
        "hessian": known * (jacobian.T @ response),
        "sandwich": known * (influence.T @ influence),
    }


def _positive_definite(matrix: np.ndarray) -> bool:
    """By more than the error of the differences."""
    diagonal = np.diag(matrix)
    if not (len(diagonal) and np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    return np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > 1e-6


@compiled
def _coordinates(space: ParameterSpace, model: Model, window: Window) -> Coordinates:
    return space.encode(model, window)


def _probe(
    space: ParameterSpace, points: Float[Array, "probe free"], window: Window
) -> tuple[Array, ...]:
    def at(u: Coordinates) -> tuple[Array, Array, Array]:
        gradient = jax.grad(lambda u: space.decode(u, window).loglik(window))(u)
        model = space.decode(u, window)
        return gradient, pointwise_loglik(model, window), space.flatten(model)

    return jax.vmap(at)(points)


_brief_probe, _long_probe = compiled(_probe, brief=True), compiled(_probe)
