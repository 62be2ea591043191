"""Pooled estimates as each window of a backtest gets them."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxrisk.inference.estimator import Estimates, StepByStep, Workload
from jaxrisk.inference.pooled.training import Pool, on_own_scale
from jaxrisk.models import Model
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import take
from jaxrisk.window import Window


class Schedule(NamedTuple):
    """The pools of a backtest, and for each series and origin the number of the one in force."""

    pools: Pool
    in_force: Sequence[np.ndarray]


class FromSchedule(StepByStep[tuple]):
    """An estimator that only gives each window the pool that is in force at its origin."""

    seconds_per_step = 0.01

    def __init__(self, model: Model, schedule: Schedule, workload: Workload) -> None:
        self.space, self._devices = ParameterSpace(model), workload.devices
        self._pools, self._in_force = schedule

    def for_series(self, numbers: Sequence[int]) -> Self:
        own = copy.copy(self)
        own._in_force = [self._in_force[number] for number in numbers]
        return own

    def _step(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, state: tuple | None
    ) -> tuple[Estimates, tuple]:
        pairs = zip(self._in_force, positions, strict=True)
        pools = take(self._pools, np.array([own.take(at, mode="clip") for own, at in pairs]))
        models, parameters, own = self._devices.map(on_own_scale, self.space, pools.point, windows)
        # No window's own likelihood is needed, and a network's would cost more than its forecast.
        loglik, evaluations = np.full(len(active), np.nan), np.zeros(len(active), int)
        status = np.maximum(pools.status, own)
        return Estimates(models, np.asarray(parameters), loglik, status, evaluations), ()
