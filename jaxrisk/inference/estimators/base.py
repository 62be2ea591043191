"""What `fit` and the rolling driver ask of an estimator."""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.models import Model
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.devices import Devices
from jaxrisk.window import Window

# What a window hands to its successor, a row for each: plain arrays, so that it can be stored.
Carry = list[np.ndarray]


@dataclasses.dataclass(frozen=True)
class Workload:
    """The shape of the batches to come.

    Attributes:
        rows: Windows on each device.
        shape: Of one window's values.
        spacing: Days from one refit to the next, or None for a single fit.
    """

    devices: Devices
    rows: int
    shape: tuple[int, ...]
    seed: int
    spacing: int | None

    def lanes(self, model: Model) -> int:
        return model.search.lanes or self.devices.lanes(lane_bytes(self.shape))


def lane_bytes(shape: tuple[int, ...]) -> int:
    """Memory for one likelihood and its gradient: the data, and a dozen states for each date."""
    return 8 * 16 * int(np.prod(shape))


class Estimates(NamedTuple):
    """A row for each window. `models` is batched, ready to forecast, and stays on the devices."""

    models: Model
    parameters: np.ndarray
    loglik: Any
    status: Any
    evaluations: Any


class Estimator(abc.ABC):
    """Estimates one model on batch after batch of windows."""

    space: ParameterSpace

    @abc.abstractmethod
    def refit(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, carry: Carry | None
    ) -> tuple[Estimates, Carry]:
        """Estimate on the `active` rows; what comes back for the others is ignored.

        `positions` says where in its series each window starts, and with the seed must be all that
        random choices depend on. `carry` comes from each row's previous window, if it has one.
        """
