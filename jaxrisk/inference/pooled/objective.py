"""The summed loss of many windows at one point of the unit-free coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree, Scalar

from jaxrisk.models import core
from jaxrisk.models.core.training import penalties
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import grouped, take
from jaxrisk.runtime.devices import split_over
from jaxrisk.window import Window


class Rows(NamedTuple):
    """Windows, a network's features of them, and how each counts. Padding has a weight of zero."""

    windows: Window
    features: PyTree
    weight: Float[Array, " row"]
    days: Float[Array, " row"]  # that are scored

    @property
    def size(self) -> Any:
        """The number of returns that count."""
        return (self.weight * self.days).sum()


class Layout(NamedTuple):
    """How rows are shared out: over the `mesh`, and `lanes` at a time on each device."""

    mesh: Mesh | None
    lanes: int

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def for_rows(self, count: int) -> "Layout":
        """The same layout, with no more lanes than these rows can fill."""
        each = -(-count // self.devices)
        return self._replace(lanes=-(-each // -(-each // self.lanes)))

    def places(self, count: int) -> np.ndarray:
        """The numbers from zero to `count`, and on to a whole number of groups."""
        return np.arange(count + -count % (self.devices * self.lanes))


def window_losses(space: ParameterSpace, point: Coordinates, rows: Rows) -> Float[Array, " row"]:
    def loss(window: Window, features: PyTree) -> Scalar:
        model = space.decode(point, window)
        if features is not None:
            return -model.loglik_of(features)
        return -model.loglik(window) / (1.0 if core.has_law(model) else model.loss_unit(window))

    return jax.vmap(loss)(rows.windows, rows.features)


def penalty(space: ParameterSpace, point: Coordinates, rows: Rows) -> Scalar | int:
    return sum(penalties(space.decode(point, take(rows.windows, 0))))


def mean_loss(space: ParameterSpace, layout: Layout, point: Coordinates, rows: Rows) -> Scalar:
    """The loss for each return, without any penalty."""
    return _summed(space, layout, point, rows, False) / rows.size


def penalised_loss(
    space: ParameterSpace, layout: Layout, point: Coordinates, rows: Rows, size: Scalar
) -> Scalar:
    """`mean_loss`, and the penalty shared among the `size` returns of the whole panel."""

    @jax.custom_jvp
    def loss(point: Coordinates, rows: Rows) -> Scalar:
        return mean_loss(space, layout, point, rows)

    @loss.defjvp
    def loss_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
        """Differentiate the loss group by group, so that nothing is kept between groups."""
        value, gradient = _summed(space, layout, primals[0], primals[1], True)
        return value / primals[1].size, gradient @ tangents[0] / primals[1].size

    return loss(point, rows) + penalty(space, point, rows) / size


def _summed(
    space: ParameterSpace, layout: Layout, point: Coordinates, rows: Rows, gradient: bool
) -> PyTree:
    parts = split_over(layout.mesh, _on_device, (space, point, layout.lanes, gradient), rows)
    return jax.tree.map(lambda a: a.sum(axis=0), parts)


def _on_device(shared: tuple, rows: Rows) -> PyTree:
    space, point, lanes, gradient = shared

    def of_group(rows: Rows) -> PyTree:
        def loss(point: Coordinates) -> Scalar:
            losses = window_losses(space, point, rows)
            return jnp.where(rows.weight != 0, rows.weight * losses, 0).sum()

        return jax.value_and_grad(loss)(point) if gradient else loss(point)

    return jax.lax.map(of_group, grouped(rows, lanes))
