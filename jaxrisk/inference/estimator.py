"""What `fit` and the rolling driver ask of an estimator."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Integer, PyTree

from jaxrisk.errors import InputError
from jaxrisk.models import Model
from jaxrisk.parameters.inputs import input_names
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import CPU_LANES, AnyArray, map_steps_in_groups, swapped, take, to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.runtime.devices import Devices
from jaxrisk.sliding import SlidingWindows, row_of
from jaxrisk.window import Window, unit_window
from jaxrisk_kernels.compiler.jaxprs import shapes_of, trace

# What a chain's window hands to the next: named arrays, with a row for each chain.
State = TypeVar("State")


@dataclasses.dataclass(frozen=True)
class Workload:
    """The shape of the batches to come.

    Attributes:
        rows: Windows on each device at each step.
        shape: Of one window's values.
        spacing: Days from one refit to the next, or None for a single fit.
        chain_days: The length of a chain, as for daily refits.
        in_bulk: Whether many such single fits are expected, which then share the lanes.
    """

    devices: Devices
    rows: int
    shape: tuple[int, ...]
    seed: int
    spacing: int | None
    chain_days: int = 32
    in_bulk: bool = False

    @property
    def has_few_chains(self) -> bool:
        """Whether the chains are too few to keep a CPU's usual lanes busy."""
        usual = self.devices.platform == "cpu" and not self.devices.most_lanes
        return usual and self.spacing is not None and self.rows <= CPU_LANES

    def of_margins(self) -> "Workload":
        """The workload of a portfolio's margins, with a row for each window and asset."""
        length, assets = self.shape
        return dataclasses.replace(self, rows=self.rows * assets, shape=(length,))

    def lanes(self, model: Model) -> int:
        """How many of this model's likelihoods a device evaluates side by side."""
        if self.devices.platform == "cpu":
            # A dozen states for each date. Tracing for the true figure would slow every start.
            usual = self.devices.lanes(8 * 16 * math.prod(self.shape))
        else:
            usual = self.devices.lanes(lane_bytes(model, self.shape))
        return min(model.search.lanes or usual, self.devices.most_lanes or 2**31)


def lane_bytes(model: Model, shape: tuple[int, ...]) -> int:
    """The memory that one likelihood and its gradient need: all their arrays, as traced."""
    window = unit_window(shape[1:], input_names(model))

    def gradient(model: Model, values: Array) -> Any:
        data = Window.of(values, inputs=dict.fromkeys(window.inputs or (), values))
        return eqx.filter_grad(lambda model: model.loglik(data))(model)

    arrays, rest = eqx.partition(model, eqx.is_array)
    values = jax.ShapeDtypeStruct(shape, window.mean.dtype)
    jaxpr = trace(lambda a, y: gradient(eqx.combine(a, rest), y), arrays, values).jaxpr
    arrays = shapes_of([*jaxpr.invars, *(v for equation in jaxpr.eqns for v in equation.outvars)])
    return sum(array.size * array.dtype.itemsize for array in arrays)


class Batch(NamedTuple):
    """The windows of some chains, for some consecutive steps.

    Attributes:
        windows: `SlidingWindows`, or any pytree with a row for each. Chain c's window at step s is
            row `c * steps + s`.
        stop: How many of the steps each chain takes.
        positions: Where in its series each window starts. Random choices depend on that and on the
            seed alone.
    """

    windows: PyTree
    usable: Bool[np.ndarray, "chain step"]
    stop: Int[np.ndarray, " chain"]
    positions: Int[np.ndarray, "chain step"]

    @classmethod
    def of(cls, windows: PyTree, active: np.ndarray, positions: np.ndarray) -> Self:
        """Build a batch of one step, with a window for each chain."""
        return cls(windows, active[:, None], np.ones(len(active), int), positions[:, None])

    @classmethod
    def alone(cls, window: Window) -> Self:
        return cls.of(take(window, None), np.ones(1, bool), np.zeros(1, int))


Codes = Integer[AnyArray, "*window"]
Values = Float[AnyArray, "*window"]


class Estimates(NamedTuple):
    """The estimates of each window. `models` is batched, and ready to forecast."""

    models: Model
    parameters: Float[AnyArray, "*window parameter"]
    loglik: Values
    status: Codes
    evaluations: Codes
    level_status: Codes | None = None  # by level too, for a model that is fitted at each level
    loglik_at_mean: Values | None = None  # for a sampler, whose `loglik` is that of its best draw


class Refits(NamedTuple, Generic[State]):
    """What an estimator makes of a `Batch`."""

    estimates: Estimates  # by step, then chain; a step that no chain takes holds anything
    before_last: State | None  # what each chain's last window started from
    after: State

    @property
    def first(self) -> Estimates:
        """The estimates of the first step."""
        return take(self.estimates, 0)


class Estimator(abc.ABC, Generic[State]):
    """Estimates one model on batch after batch of windows."""

    space: ParameterSpace
    # The most steps in a batch, and a guess at the seconds that each will need.
    steps_at_once, seconds_per_step = 1, 1.0

    @abc.abstractmethod
    def refit(self, batch: Batch, state: State | None) -> Refits[State]:
        """Estimate on each usable window. `state` is None if the chains have no earlier window."""

    def traced(self, window: Window) -> Estimates:
        """One window's estimates from fresh starts, as a pure function that has derivatives."""
        raise InputError(f"this estimator of {self.space.template.name} cannot be traced")

    def blank_state(self, chains: int) -> PyTree:
        """A state of the right structure, into which the storage fills its arrays."""
        return ()

    def for_series(self, numbers: Sequence[int]) -> Self:
        """The estimator for chains that belong to these series of a backtest."""
        return self


class StepByStep(Estimator[State]):
    """An estimator that takes one step at a time, with that step's windows copied out."""

    @abc.abstractmethod
    def _step(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, state: State | None
    ) -> tuple[Estimates, State]: ...

    def refit(self, batch: Batch, state: State | None) -> Refits[State]:
        windows, usable, stop, positions = batch
        if isinstance(windows, SlidingWindows):
            windows = _windows_at(windows, np.arange(len(stop), dtype=np.int32))
        estimates, after = self._step(windows, usable[:, 0] & (stop > 0), positions[:, 0], state)
        return Refits(take(to_host(estimates), None), state, to_host(after))


@compiled
def _windows_at(windows: SlidingWindows, rows: Array) -> Window:
    return jax.vmap(windows.window)(rows)


class NothingToEstimate(Estimator[tuple]):
    """The estimator of a model without free parameters."""

    steps_at_once, seconds_per_step = 128, 0.01

    def __init__(self, space: ParameterSpace, devices: Devices) -> None:
        self.space, self._devices = space, devices

    def refit(self, batch: Batch, state: tuple | None) -> Refits[tuple]:
        taken = np.arange(batch.usable.shape[1]) < batch.stop[:, None]
        found = to_host(self._devices.split(_as_given, self.space, batch.windows, taken))
        zeros = np.zeros(batch.usable.shape, np.int32)
        return Refits(swapped(Estimates(*found, zeros, zeros + 1)), (), ())  # type: ignore[call-arg]

    def traced(self, window: Window) -> Estimates:
        model = self.space.template
        return Estimates(model, self.space.flatten(model), _loglik(model, window), 0, 1)


def _as_given(space: ParameterSpace, windows: PyTree, taken: Bool[Array, "chain step"]) -> PyTree:
    def given(row: Array) -> tuple[Model, Array, Array]:
        model = space.template
        return model, space.flatten(model), model.loglik(row_of(windows, row))

    rows = jax.numpy.arange(taken.size).reshape(taken.shape)
    return swapped(map_steps_in_groups(eqx.filter_vmap(given), (rows.T,), taken.T))


@compiled
def _loglik(model: Model, window: Window) -> Array:
    return model.loglik(window)
