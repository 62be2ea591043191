"""What `fit` and the rolling driver ask of a method of estimation."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.models import Model
from jaxrisk.models.parallel import has_parallel_form
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime import Devices
from jaxrisk.window import Window

if TYPE_CHECKING:
    from jaxrisk.inference.result import Fit, Sample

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


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A method of estimation, with its settings.

    Args:
        parallel_time: Compute the likelihood by associative scans. None does so for a single fit
            on an accelerator, where the model allows it.
    """

    name: ClassVar[str]

    parallel_time: bool | None = dataclasses.field(default=None, kw_only=True)

    def in_parallel(self, model: Model, workload: Workload) -> bool:
        if self.parallel_time is None:
            few_lanes = workload.spacing is None and workload.devices.platform != "cpu"
            return few_lanes and has_parallel_form(model)
        if self.parallel_time and not has_parallel_form(model):
            raise InputError(
                f"{model.name} has no parallel-in-time form; garch, gjr and tgarch have one, "
                "with a zero or constant mean, and with msK switching"
            )
        return self.parallel_time

    @abc.abstractmethod
    def estimator(self, model: Model, workload: Workload) -> Estimator: ...

    @abc.abstractmethod
    def fit(self, model: Model, sample: "Sample", devices: Devices) -> "Fit":
        """Estimate once, with all that a single fit reports."""

    def chain_days(self, model: Model) -> int:
        """For how many days of daily refits each window starts from the one before."""
        return 32

    def rows(self, model: Model) -> int | None:
        """The windows that a device takes at once; None for a few to each of its lanes."""
        return model.search.lanes

    def describe(self) -> dict[str, Any]:
        """The name and those settings that differ from the defaults, for stored results."""
        changed = {
            field.name: _plain(getattr(self, field.name))
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default
        }
        return {"name": self.name, **changed}


def check_interval(interval: float) -> None:
    if not 0 < interval < 1:
        raise InputError(f"interval must lie in (0, 1), such as 0.9; got {interval!r}")


def _plain(value: Any) -> Any:
    if isinstance(value, Method):
        return value.describe()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, bool | int | float | str | None):
        return value
    if hasattr(value, "arg_constraints"):  # a numpyro distribution
        arguments = {
            name: np.asarray(getattr(value, name)).tolist() for name in value.arg_constraints
        }
        return f"{type(value).__name__}({arguments})"
    return type(value).__name__
