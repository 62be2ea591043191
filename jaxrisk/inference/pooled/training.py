"""One point of the unit-free coordinates for many windows, each with its own scale."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree
from tqdm import tqdm

from jaxrisk.inference.pooled import by_days
from jaxrisk.inference.pooled.descent import Descent, Panel, Reached, descend
from jaxrisk.inference.pooled.host_search import OnHost
from jaxrisk.inference.pooled.objective import Layout, Rows, penalised_loss
from jaxrisk.inference.pooled.validation import Weighted, split_in_time
from jaxrisk.inference.search.solvers import solver_for
from jaxrisk.inference.search.starts import StartPool
from jaxrisk.models import Model, core
from jaxrisk.models.core.loss import AtAnyLevel, ByLevel
from jaxrisk.models.core.training import Network, is_penalised
from jaxrisk.models.means.prefiltered import Prefiltered
from jaxrisk.parameters.leaves import tagged
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.risk.judging import THIN_SHARE, window_status
from jaxrisk.runtime.batches import take, to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.status import Status
from jaxrisk.window import Window

# The gain for each return that is not worth another step. A network's last gains are only noise.
_TOLERANCE, _NETWORK_TOLERANCE = 1e-11, 6e-7
# A network takes days without a trade for calm ones, so fewer of them mislead it.
_NETWORK_THIN_SHARE = 0.1
_USUAL_PATIENCE = 25
# An optax run is not `ok` if BFGS gains this much for each return from its end, in so many epochs.
_SHORT_OF_A_MAXIMUM, _CHECK_EPOCHS = 5e-4, 60

_loss_at = compiled(penalised_loss)


class Pool(NamedTuple):
    """The estimate from one panel; or, with a leading axis, those from many."""

    point: Any
    status: Any
    evaluations: Any


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Maximises the sum of some windows' likelihoods, `lanes` of them at a time on each device.

    A model that has features may be scored on each window's last `scored_days` alone. `Pooled`
    documents the other settings.
    """

    model: Model
    lanes: int
    seed: int
    starts: int | None
    max_evaluations: int
    optimizer: Any = None
    batch_size: int | None = None
    patience: int | None = None
    scored_days: int | None = None
    mesh: Mesh | None = None
    progress: bool | None = False

    def __call__(self, windows: Window, held: np.ndarray | None = None) -> Pool:
        return self.train(windows, held)[0]

    def train(self, windows: Window, held: np.ndarray | None) -> tuple[Pool, pd.DataFrame]:
        """The estimate and its history. Each window's last `held` dates only validate.

        An untrusted window trains nothing, unless all are stale, which the status then says.
        """
        sizes = [None] * len(windows.values) if windows.count is None else windows.count
        faults = np.array(
            [window_status(y[:n]) for y, n in zip(windows.values, sizes, strict=True)]
        )
        if self.model._allows_zeros:
            faults[faults == Status.STALE_DATA] = Status.OK
        failed = Pool(np.full(ParameterSpace(self.model).size, np.nan), Status.FAILED, 0)
        if faults.min() > Status.STALE_DATA:
            return failed, pd.DataFrame()
        windows, held = take((windows, held), faults == faults.min())
        training, validation = split_in_time(self.model, windows, held)
        if not len(training.weight):
            return failed, pd.DataFrame()
        on_host = is_penalised(self.model) and not (self.optimizer or self.patience or validation)
        count = len(training.weight)
        layout = (
            Layout(None, self.lanes) if on_host else Layout(self.mesh, self.lanes).for_rows(count)
        )
        panel = Panel(
            self._rows(training, layout), validation and self._rows(validation, layout), count
        )
        found = [
            self._search(ParameterSpace(part), panel, layout, on_host)
            for part in _parts(self.model)
        ]
        points, statuses, evaluations = zip(*(pool for pool, _ in found), strict=True)
        pool = Pool(np.concatenate(points), Status(max(*statuses, faults.min())), sum(evaluations))
        return pool, self._history([losses for _, losses in found], validation is not None)

    def _rows(self, given: Weighted, layout: Layout) -> Rows:
        count = len(given.weight)
        places = layout.places(count)
        groups = [
            to_host(_prepared(self.model, take(given.windows, rows % count), self.scored_days))
            for rows in places.reshape(-1, layout.lanes)
        ]
        windows, features = jax.tree.map(lambda *parts: np.concatenate(parts), *groups)
        weight = np.where(places < count, given.weight[places % count], 0)
        days = np.broadcast_to(self.scored_days or given.days[places % count], places.shape)
        rows = Rows(windows, features, *(a.astype(windows.mean.dtype) for a in (weight, days)))  # type: ignore[arg-type]
        mesh = layout.mesh
        return jax.device_put(rows, mesh and NamedSharding(mesh, PartitionSpec(*mesh.axis_names)))

    def _search(
        self, space: ParameterSpace, panel: Panel, layout: Layout, on_host: bool
    ) -> tuple[Pool, np.ndarray]:
        if not space.size:
            return Pool(np.zeros(0), Status.OK, 0), np.zeros((0, 2))
        if on_host and isinstance(self.model, AtAnyLevel):
            start = StartPool.of(space, self.seed, ()).default
            point, losses = by_days.trained_by_days(space, panel.training, start, self.seed)
            status = Status.OK if np.isfinite(point).all() else Status.FAILED
            return Pool(point, status, by_days.STEPS), np.stack([losses, losses * np.nan], 1)
        rows, host = (
            panel.training,
            OnHost(space, panel.training, layout.lanes) if on_host else None,
        )
        pool, search = StartPool.of(space, self.seed, ()), space.template.search
        wanted, size = self.starts or search.carried, np.asarray(rows.size)
        drawn = [pool.default, *pool.points[: max(search.starts, wanted) - 1]]
        values = np.array(
            [host(u)[0] if host else _loss_at(space, layout, u, rows, size) for u in drawn], float
        )
        values[~np.isfinite(values)] = np.inf
        order = [k for k in np.argsort(values, kind="stable")[:wanted] if np.isfinite(values[k])]
        if not order:
            return Pool(pool.default, Status.FAILED, len(drawn)), np.zeros((0, 2))
        rules, epochs = self._rules(space, layout, panel), self.max_evaluations
        runs: list[Reached] = []
        hidden = None if self.progress is None else not self.progress
        for start in (drawn[k] for k in order):
            with tqdm(None, self.model.name, epochs, unit="epoch", disable=hidden) as bar:
                report = functools.partial(_show, bar)
                if host:
                    runs.append(
                        host.minimised(start, values.min(), rules.tolerance, epochs, report)
                    )
                else:
                    runs.append(descend(rules, panel, start, self.seed, epochs, report))
        best = min(runs, key=lambda run: run.value)
        status = Status.OK if best.converged else Status.NOT_CONVERGED
        if not np.isfinite(best.value):
            status = Status.FAILED
        elif best.converged and self.optimizer is not None and panel.validation is None:
            status = self._checked(rules, panel, best)
        spent = len(drawn) + sum(len(run.history) for run in runs)
        return Pool(best.point, status, spent), best.history

    def _rules(self, space: ParameterSpace, layout: Layout, panel: Panel) -> Descent:
        watches = self.optimizer is not None or panel.validation is not None
        has_weights = is_penalised(self.model) or not np.isfinite(space.box[0]).all()
        exact = panel.training.weight.dtype == np.float64 and not (watches or has_weights)
        return Descent(
            space,
            solver_for(space.size, self.optimizer),
            layout,
            self.batch_size,
            self.patience or (_USUAL_PATIENCE if watches else None),
            _TOLERANCE if exact else _NETWORK_TOLERANCE,
        )

    def _checked(self, rules: Descent, panel: Panel, end: Reached) -> Status:
        """Check by BFGS whether an optax optimiser stopped at a maximum; return a status."""
        own = {"solver": solver_for(rules.space.size), "batch_size": None, "patience": None}
        start = end.point.astype(panel.training.weight.dtype)
        reached = descend(dataclasses.replace(rules, **own), panel, start, 0, _CHECK_EPOCHS)  # type: ignore[arg-type]
        return (
            Status.NOT_CONVERGED if reached.value < end.value - _SHORT_OF_A_MAXIMUM else Status.OK
        )

    def _history(self, parts: Sequence[np.ndarray], validated: bool) -> pd.DataFrame:
        """Tabulate the losses by epoch, with columns for each level that was fitted."""
        levels, columns = core.forecast_levels(self.model) or (), {}
        for number, losses in enumerate(parts):
            for name, values in zip(
                ("loss", "validation_loss")[: 1 + validated], losses.T, strict=False
            ):
                title = tagged(name, f"{levels[number]:g}") if len(levels) > 1 else name
                columns[title] = pd.Series(values, range(1, len(values) + 1))
        return pd.DataFrame(columns).rename_axis("epoch")


def _show(bar: tqdm, losses: np.ndarray) -> None:
    shown = zip(("loss", "validation"), losses[-1], strict=True)
    bar.set_postfix({name: f"{value:.4f}" for name, value in shown if np.isfinite(value)}, False)
    bar.update(len(losses))


def _parts(model: Model) -> Sequence[Model]:
    """What is searched for, each on its own. Their coordinates, end to end, are the model's."""
    if isinstance(model, ByLevel):
        return model.models
    return [model.model if isinstance(model, Prefiltered) else model]


def _seen_by_parts(model: Model, window: Window) -> Window:
    if isinstance(model, ByLevel):
        return model.left_tailed(window)
    return model.inner_window(window) if isinstance(model, Prefiltered) else window


@compiled
def _prepared(model: Model, windows: Window, days: int | None) -> tuple[Window, PyTree]:
    windows = jax.vmap(lambda window: _seen_by_parts(model, window))(windows)
    if not isinstance(model, Network):
        return windows, None

    def scored(window: Window) -> PyTree:
        found = model.features(window)
        if days is None:
            return found
        return jax.tree.map(
            lambda rows: jax.lax.dynamic_slice_in_dim(rows, jnp.int32(window.size) - days, days),
            found,
        )

    return windows, jax.vmap(scored)(windows)


def on_own_scale(
    space: ParameterSpace, point: Coordinates, window: Window
) -> tuple[Model, Float[Array, " parameter"], Array]:
    """The model that a pooled point stands for in this window, its parameters and its status.

    What liquid series teach does not hold for a thin one.
    """
    seen = _seen_by_parts(space.template, window)
    model = space.decode(point.astype(window.mean.dtype), seen)
    model = core.ordered(model, window) if core.has_law(model) else model
    most = _NETWORK_THIN_SHARE if is_penalised(model) else THIN_SHARE
    thin = ((window.values == 0) & window.valid).sum() > most * window.size
    return model, space.flatten(model), thin * int(Status.STALE_DATA) * (not model._allows_zeros)


@compiled
def point_of(space: ParameterSpace, model: Model, window: Window) -> Coordinates:
    """The inverse of `on_own_scale`."""
    return space.encode(model, _seen_by_parts(space.template, window))


def padded(window: Window, length: int) -> Window:
    count = len(window.values)
    longer = jax.tree.map(lambda a: np.pad(a, (0, length - count)) if a.ndim else a, window)
    return dataclasses.replace(longer, count=np.asarray(count, np.int32))


def stacked(windows: Sequence[Window]) -> Window:
    return jax.tree.map(lambda *parts: np.stack(parts), *windows)
