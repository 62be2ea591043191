"""Pooled estimation: one set of parameters for a panel of series."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from jaxrisk.errors import InputError, check_count
from jaxrisk.inference.estimator import Estimator, Workload
from jaxrisk.inference.method import Method
from jaxrisk.inference.pooled.result import Trained, TrainedFit, fit_at
from jaxrisk.inference.pooled.schedule import FromSchedule, Schedule
from jaxrisk.inference.pooled.training import Trainer, padded, stacked
from jaxrisk.inference.pooled.validation import held_dates, split_in_time
from jaxrisk.inference.results.fit import Fit
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.runtime.batches import CPU_LANES
from jaxrisk.runtime.devices import Devices

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Pooled(Method):
    """`"pooled"`: one set of parameters for all the series, each on its own scale.

    Args:
        pool_every: In a backtest, the panel's dates from one estimate to the next. Each uses all
            the series up to its date, and none beyond.
        starts: Starts that are run to the end; by default, what suits the model.
        max_evaluations: The most epochs that one of them may take. An epoch is a pass over all the
            training windows, which without `batch_size` is one gradient.
        optimizer: Any optax optimiser, which sees the mean loss of a return. The default is BFGS,
            with limited memory for many parameters.
        batch_size: The windows behind each of the `optimizer`'s steps. In `fit` a window is a
            series.
        validation: The latest share of the dates, which is not trained on. The estimate is that of
            the epoch with the least loss on them.
        patience: Stop after so many epochs without progress: in the validation loss, if there is
            one. It is 25 with an `optimizer` or `validation`.

    Example:
        >>> jaxrisk.Pooled(pool_every=125).describe()
        {'name': 'pooled', 'pool_every': 125}
    """

    name: ClassVar[str] = "pooled"

    pool_every: int = 250
    starts: int | None = None
    max_evaluations: int = 1000
    optimizer: "optax.GradientTransformation | None" = None
    batch_size: int | None = None
    validation: float | None = None
    patience: int | None = None

    def __post_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError(
                f"optimizer must be optax's, such as optax.adam(0.01); got {self.optimizer!r:.60}"
            )
        for name in ("batch_size", "patience"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.batch_size and self.optimizer is None:
            raise InputError("batch_size needs an optax optimizer, as BFGS needs exact gradients")
        share = self.validation
        if share is not None and not (isinstance(share, numbers.Real) and 0 < share < 1):
            raise InputError(f"validation is a share of the dates, between 0 and 1; got {share!r}")
        check_count("pool_every", self.pool_every)
        check_count("max_evaluations", self.max_evaluations)
        if self.starts is not None:
            check_count("starts", self.starts, most=1000)
        if self.parallel_time:
            raise InputError("pooled estimation is parallel over windows, not over time")

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"pool_every": self.pool_every}

    def rows(self, model: Model) -> int | None:
        """Return the windows to forecast at once, which may exceed the lanes of training."""
        return model.search.lanes and max(model.search.lanes, CPU_LANES)

    def check(self, model: Model) -> None:
        if core.has_assets(model):
            raise InputError(f"pooling needs a model of one series; got {model.name}")

    def trainer(self, model: Model, lanes: int, seed: int) -> Trainer:
        return Trainer(
            model,
            lanes,
            seed,
            self.starts,
            self.max_evaluations,
            self.optimizer,
            self.batch_size,
            self.patience,
        )

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        raise InputError("the method 'pooled' is for fit, forecast and backtest")

    def fit(self, model: Model, sample: Sample, devices: Devices) -> Fit:
        return self.fit_panel(model, {"": sample}, devices, False)[""]

    def fit_panel(
        self, model: Model, samples: Mapping[str, Sample], devices: Devices, progress: bool | None
    ) -> dict[str, TrainedFit]:
        """Train on these whole series, each of which is one window."""
        self.check(model)
        each, stage = list(samples.values()), core.first_stage(model)
        lanes = min(each[0].workload().lanes(stage), 1 << (len(each) - 1).bit_length())
        longest = max(len(sample.returns) for sample in each)
        windows = stacked([padded(sample.window, longest) for sample in each])
        held = held_dates([sample.returns.index for sample in each], self.validation)
        if held is not None and not len(split_in_time(stage, windows, held)[0].weight):
            raise InputError(f"validation={self.validation} leaves too few dates to train on")
        mesh = Devices(min(devices.count, len(each))).mesh
        trainer = self.trainer(stage, lanes, each[0].seed)
        trainer = dataclasses.replace(trainer, mesh=mesh, progress=progress)
        trained = Trained(model, *trainer.train(windows, held))
        return {name: fit_at(trained, sample) for name, sample in samples.items()}


@dataclasses.dataclass(frozen=True)
class Scheduled(Pooled):
    """The method once a backtest has estimated its pools."""

    schedule: Schedule = dataclasses.field(kw_only=True, compare=False, repr=False)

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        return FromSchedule(model, self.schedule, workload)
