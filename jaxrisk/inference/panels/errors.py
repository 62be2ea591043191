"""Covariances of one step's estimates. None stands for a likelihood that is flat."""

import warnings

import jax
import numpy as np
from jaxtyping import Array

from jaxrisk.errors import JaxriskWarning
from jaxrisk.inference.results.covariance import covariances
from jaxrisk.models import Model
from jaxrisk.models.copulas.pairs import PairLikelihood
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.window import Window

Covariances = dict[str, np.ndarray] | None

_STEP = 1e-5


def of_margin(space: ParameterSpace, margin: Model, column: Window) -> Covariances:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxriskWarning)  # the caller names all such assets at once
        found = covariances(space, margin, column)
    return None if space.size and np.isnan(found["sandwich"]).all() else found


def of_composite(space: ParameterSpace, model: PairLikelihood, pairs: Window) -> Covariances:
    """Godambe's sandwich. Pairs are not independent, so the inverse Hessian alone means nothing."""
    unknown = np.full((len(space.names),) * 2, np.nan)
    centre, (lower, upper) = np.asarray(_encoded(space, model, pairs)), space.box
    moves = _STEP * np.eye(space.size)[(centre > lower + _STEP) & (centre < upper - _STEP)]
    if not len(moves):
        return {"hessian": unknown, "sandwich": unknown}
    points = np.concatenate([centre + moves, centre - moves])
    probes = zip(*(to_host(_probe(space, point, pairs)) for point in points), strict=True)
    gradients, scores, jacobian = (
        np.subtract(*np.split(np.stack(values), 2)) / (2 * _STEP) for values in probes
    )
    hessian = gradients @ moves.T / _STEP
    information = -(hessian + hessian.T) / 2
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
        return None
    influence = scores.T @ np.linalg.solve(information, jacobian)
    free = np.abs(jacobian).max(axis=0) > 0
    sandwich = np.where(np.outer(free, free), influence.T @ influence, np.nan)
    return {"hessian": unknown, "sandwich": sandwich}


_encoded = compiled(ParameterSpace.encode)


@compiled
def _probe(space: ParameterSpace, point: Coordinates, pairs: Window) -> tuple[Array, Array, Array]:
    gradient = jax.grad(lambda u: space.decode(u, pairs).loglik(pairs))(point)
    model = space.decode(point, pairs)
    return gradient, model.terms(pairs), space.flatten(model)
