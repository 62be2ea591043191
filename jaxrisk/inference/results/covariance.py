"""Standard errors of maximum-likelihood estimates."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxrisk.errors import JaxriskWarning
from jaxrisk.inference.objectives import Likelihood
from jaxrisk.inference.optimisers.lone_window import Gradients
from jaxrisk.models import Model
from jaxrisk.models.core.filtering import pointwise_loglik
from jaxrisk.models.core.training import is_penalised
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import take, to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.window import Window

KINDS = ("hessian", "sandwich")
_STEP = 1e-5
_MOST_PARAMETERS = 400
# Up to this many parameters times returns, the probes are not worth optimising.
_BRIEF = 30_000


def covariances(
    space: ParameterSpace, model: Model, window: Window, lanes: int
) -> dict[str, np.ndarray]:
    """The covariance of `space.flatten(model)`, by the inverse Hessian and by the sandwich.

    A parameter on a bound is held there, and like a fixed one gets NaN. If the Hessian is not
    positive definite, all are NaN, with a warning.
    """
    size = len(space.names)
    unknown = {kind: np.full((size, size), np.nan) for kind in KINDS}
    if not 0 < space.size <= _MOST_PARAMETERS:
        return unknown
    # Central differences of the exact gradient are good to about seven digits, and compile far
    # faster than second derivatives. Wider steps also smooth the kinks of |y - mu|.
    around = _briefly_around if space.size * window.values.size <= _BRIEF else _long_around
    inner, points, *probes = to_host(around(space, model, window))
    # Without a penalty, this is the program that the search has compiled.
    objective = (_Unpenalised if is_penalised(space.template) else Likelihood)(space)
    gradients = Gradients(objective, take(window, None), lanes)
    probes.insert(0, -gradients(points)[1])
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


class _Unpenalised(Likelihood):
    def __call__(self, u: Coordinates, data: Window) -> Scalar:
        return -self.space.decode(u, data).loglik(data)


def _around(space: ParameterSpace, model: Model, window: Window) -> tuple[Array, ...]:
    """Points to either side of the estimates, with each date's log-likelihood and the parameters
    there; and which coordinates are clear of their bounds."""
    centre, (lower, upper) = space.encode(model, window), space.box
    inner = (centre > lower + _STEP) & (centre < upper - _STEP)
    steps = _STEP * np.eye(space.size) * inner
    points = jnp.concatenate([centre + steps, centre - steps])

    def at(u: Coordinates) -> tuple[Array, Array]:
        model = space.decode(u, window)
        return pointwise_loglik(model, window), space.flatten(model)

    return inner, points, *jax.vmap(at)(points)


_briefly_around, _long_around = compiled(_around, brief=True), compiled(_around)
