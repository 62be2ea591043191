"""Standard errors of a two-step fit, with the margins' error carried into the dependence."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxrisk.errors import JaxriskWarning
from jaxrisk.models import Model, core
from jaxrisk.models.copulas.two_step import TwoStep
from jaxrisk.models.core.filtering import pointwise_loglik
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.window import Window

_STEP = 1e-5


class _Step(NamedTuple):
    """One step's likelihood around its maximum, along the coordinates that are off their bounds."""

    space: ParameterSpace
    centre: np.ndarray
    moves: np.ndarray  # a small step along each such coordinate
    inverse: np.ndarray  # of the information
    scores: np.ndarray  # by coordinate and date
    jacobian: np.ndarray  # by coordinate and reported parameter


def covariances(template: TwoStep, fitted: TwoStep, window: Window) -> dict[str, np.ndarray]:
    """Of all first-stage parameters, in the order of their names.

    "hessian" takes each step on its own. "sandwich" is Godambe's matrix for the stacked scores,
    in which the dependence also moves with the margins' estimates.
    """
    shocks = to_host(shocks_of(fitted, window))
    columns = [window.column(asset) for asset in range(len(fitted.margins))]
    margin_space = ParameterSpace(template.margins[0])
    margins = [
        _local(margin_space, margin, column, f"the margin of {name}")
        for margin, column, name in zip(fitted.margins, columns, fitted.columns, strict=True)
    ]
    last = _local(ParameterSpace(template.dependence), fitted.dependence, shocks, "the dependence")

    def slope(asset: int, point: np.ndarray) -> np.ndarray:
        """The gradient of the dependence's likelihood, with one margin moved to `point`."""
        moved = list(fitted.margins)
        moved[asset] = to_host(_decoded(margin_space, point, columns[asset]))
        data = to_host(shocks_of(fitted._with(margins=tuple(moved)), window))
        return last.moves @ np.asarray(_probe(last.space, last.centre, shocks, data)[0]) / _STEP

    dates = len(shocks.values)
    influences = [step.inverse @ _on_dates(step.scores, dates) for step in margins]
    scores = last.scores.copy()
    for asset, step in enumerate(margins if len(scores) else ()):
        for move, influence in zip(step.moves, influences[asset], strict=True):
            cross = slope(asset, step.centre + move) - slope(asset, step.centre - move)
            scores += np.outer(cross / (2 * _STEP), influence)
    influences.append(last.inverse @ scores)

    steps = [*margins, last]
    effects = np.vstack([step.jacobian.T @ i for step, i in zip(steps, influences, strict=True)])
    free = np.concatenate([np.abs(step.jacobian).sum(axis=0) > 0 for step in steps])
    known = np.where(np.outer(free, free), 1, np.nan)
    blocks = (step.jacobian.T @ step.inverse @ step.jacobian for step in steps)
    from scipy.linalg import block_diag

    return {
        "hessian": known * block_diag(*blocks),
        "sandwich": known * (effects @ effects.T),
    }


def _on_dates(scores: np.ndarray, dates: int) -> np.ndarray:
    return np.pad(scores, ((0, 0), (dates - scores.shape[1], 0)))


def _local(space: ParameterSpace, model: Model, window: Window, what: str) -> _Step:
    """By central differences of the exact gradient. A flat step is held at its estimates."""
    centre = np.asarray(_encoded(space, model, window))
    lower, upper = space.box
    moves = _STEP * np.eye(space.size)[(centre > lower + _STEP) & (centre < upper - _STEP)]
    dates = len(window.values) - core.conditioning(model, window.init)
    empty = (np.zeros((0, size)) for size in (space.size, 0, dates, len(space.names)))
    held = _Step(space, centre, *empty)
    if not len(moves):
        return held
    points = np.concatenate([centre + moves, centre - moves])
    probes = zip(*(to_host(_probe(space, point, window, window)) for point in points), strict=True)
    gradients, scores, jacobian = (
        np.subtract(*np.split(np.stack(values), 2)) / (2 * _STEP) for values in probes
    )
    hessian = gradients @ moves.T / _STEP
    information = -(hessian + hessian.T) / 2
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
        warnings.warn(
            f"no standard errors for {what}: its likelihood is flat or not concave at the "
            "estimates, so some parameter is not identified",
            JaxriskWarning,
            stacklevel=2,
        )
        return held
    return _Step(space, centre, moves, np.linalg.inv(information), scores, jacobian)


@compiled
def shocks_of(first_stage: TwoStep, window: Window) -> Window:
    return first_stage.completed(first_stage, window).filter_margins(window).shocks  # type: ignore[attr-defined]


_encoded, _decoded = compiled(ParameterSpace.encode), compiled(ParameterSpace.decode)


@compiled
def _probe(
    space: ParameterSpace, point: Coordinates, anchor: Window, data: Window
) -> tuple[Array, Array, Array]:
    """`anchor` sets the meaning of the coordinates, which must not move with `data`."""
    gradient = jax.grad(lambda u: space.decode(u, anchor).loglik(data))(point)
    model = space.decode(point, anchor)
    return gradient, pointwise_loglik(model, data), space.flatten(model)
