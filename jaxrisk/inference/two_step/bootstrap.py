"""The bootstrap of a two-step model: both steps again, on series drawn from the fitted model."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxrisk.inference.bootstrap.refits import Bootstrapper, Plan, bootstrapper, refitted
from jaxrisk.inference.bootstrap.resampling import Bootstrapped, replicate, replicate_keys
from jaxrisk.inference.estimators.base import Workload
from jaxrisk.inference.objectives import Likelihood
from jaxrisk.inference.optimisers.solver import Solver
from jaxrisk.inference.two_step.estimator import (
    assembled,
    by_column,
    margin_shocks,
    margin_workload,
)
from jaxrisk.models import Model, core
from jaxrisk.models.copulas.two_step import TwoStep, stacked
from jaxrisk.models.core.ensemble import Ensemble
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import grouped, merged
from jaxrisk.window import Window


@bootstrapper.register
def _in_two_steps(model: TwoStep, plan: Plan, workload: Workload) -> Bootstrapper:
    return TwoStepBootstrapper(plan, model, workload)


class TwoStepBootstrapper(Bootstrapper):
    def resample(
        self, centres: Model, windows: Window, active: np.ndarray, positions: np.ndarray
    ) -> Bootstrapped:
        model, workload, count = self.space.template, self._workload, self._plan.replicates
        devices, names = workload.devices, self.names(positions)
        live = active.repeat(count)
        plan = (model, count, self._plan.interval)
        samples, columns, starts = devices.split(_drawn, plan, centres, windows, names)
        solver = self._solver_of(model.margins[0], margin_workload(workload))
        points = refitted(solver, columns, starts, live.repeat(len(model.margins)))
        margins, shocks, starts = devices.split(_first_step, plan, centres, samples, points)
        points = refitted(self._solver_of(model.dependence, workload), shocks, starts, live)
        return devices.split(_second_step, plan, centres, names, margins, shocks, points)

    def _solver_of(self, step: Model, workload: Workload) -> Solver:
        return Solver(
            Likelihood(ParameterSpace(step)),
            workload.devices,
            workload.lanes(step),
            workload.rows * self._plan.replicates,
            self._plan.optimizer,
        )


def _repeated(models: Model, count: int) -> Model:
    return jax.tree.map(lambda a: a.repeat(count, axis=0) if eqx.is_array(a) else a, models)


def _encoded(template: Model, models: Model, windows: Window) -> Array:
    return eqx.filter_vmap(ParameterSpace(template).encode)(models, windows)


def _decoded(template: Model, points: Array, windows: Window) -> Model:
    space = ParameterSpace(template)
    return eqx.filter_vmap(lambda u, w: core.ordered(space.decode(u, w), w))(points, windows)


def _drawn(
    plan: tuple, centres: TwoStep, windows: Window, names: Array
) -> tuple[Window, Window, Array]:
    """The replicates, the same by column, and each column's start: the window's own estimates."""
    model, count, _ = plan

    def of_window(centre: TwoStep, window: Window, name: Array) -> tuple[Window, Model]:
        whole = model.completed(centre, window)
        draw = jax.vmap(lambda key: replicate(whole, window, key, "recursive"))
        return draw(replicate_keys(name, count)), stacked(centre.margins)  # type: ignore[return-value]

    samples, margins = eqx.filter_vmap(of_window)(centres, windows, names)
    samples = merged(samples)
    columns = by_column(None, samples)
    return samples, columns, _encoded(model.margins[0], merged(_repeated(margins, count)), columns)


def _first_step(
    plan: tuple, centres: TwoStep, samples: Window, points: Array
) -> tuple[Model, Window, Array]:
    model, count, _ = plan
    margins = _decoded(model.margins[0], points, by_column(None, samples))
    shocks = margin_shocks(model, margins, samples)[0]
    return margins, shocks, _encoded(model.dependence, _repeated(centres.dependence, count), shocks)


def _second_step(
    plan: tuple, centres: TwoStep, names: Array, margins: Model, shocks: Window, points: Array
) -> Bootstrapped:
    model, count, coverage = plan
    members = assembled(model, margins, _decoded(model.dependence, points, shocks))
    replicates = Ensemble(grouped(members, count), count, coverage)
    return Bootstrapped(centres, replicates, names, "recursive")
