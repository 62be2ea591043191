"""What `fit` and `backtest` ask of a method of estimation."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

from jaxrisk.errors import unknown
from jaxrisk.inference.estimator import Estimator, Workload
from jaxrisk.inference.results.fit import Fit
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.identity import structure

# The memory of one series' likelihood and gradient on a usual window, with room for draws.
_USUAL_LANE_BYTES = 2**19


class Paired(NamedTuple):
    """`model @ method`: a model that is estimated by a method of its own."""

    model: str | Model
    method: "Method"


class _CheckingSettings(abc.ABCMeta):
    """Answers a misspelt setting with the closest one, where Python would raise a TypeError."""

    def __call__(cls, *args: Any, **settings: Any) -> Any:
        names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        for name in settings.keys() - set(names):
            raise unknown(f"argument for method {cls.name!r}:", name, names)  # type: ignore[attr-defined]
        return super().__call__(*args, **settings)


@dataclasses.dataclass(frozen=True)
class Method(metaclass=_CheckingSettings):
    """A method of estimation, with its settings. A name such as "nuts" is short for `NUTS()`.

    `model @ method` gives one model of a backtest a method of its own.

    Args:
        parallel_time: Compute the likelihood by associative scans. None does so for a single fit
            on a TPU, where the model allows it.

    Example:
        >>> models = ["ms2-gjr-std", "ms2-gjr-std" @ jaxrisk.MAP(stickiness=100)]
        >>> models[1].method.describe()
        {'name': 'map', 'stickiness': 100}
    """

    name: ClassVar[str]
    # Whether its fits hold posterior draws.
    samples: ClassVar[bool] = False

    parallel_time: bool | None = dataclasses.field(default=None, kw_only=True)

    def __rmatmul__(self, model: str | Model) -> Paired:
        return Paired(model, self)

    @abc.abstractmethod
    def estimator(self, model: Model, workload: Workload) -> Estimator:
        """What refits the model on a backtest's windows."""

    @abc.abstractmethod
    def fit(self, model: Model, sample: Sample, devices: Devices) -> Fit:
        """Estimate once, with all that a single fit reports."""

    def adapted(self, model: Model) -> Model:
        """The form of the model that this method estimates."""
        return model

    def chain_days(self, usual: int, for_the_model: int) -> int:
        """For how many days of daily refits each window starts from the one before."""
        return for_the_model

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


def lanes_for(model: Model) -> int:
    """About how many of the model's likelihoods a device takes at once, before data is known."""
    return model.search.lanes or Devices(1).lanes(_USUAL_LANE_BYTES)


def _plain(value: Any) -> Any:
    return value.describe() if isinstance(value, Method) else structure(value)
