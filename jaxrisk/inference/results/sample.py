"""The data of a single fit."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.inference.estimators.base import Workload
from jaxrisk.runtime.batches import take
from jaxrisk.runtime.devices import Devices
from jaxrisk.window import Input, Window


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Checked returns and inputs, and the conventions that they are fitted under."""

    returns: Any  # a Series, or a DataFrame for a portfolio model
    init: str
    seed: int
    inputs: pd.DataFrame | None = None

    @functools.cached_property
    def window(self) -> Window:
        columns = () if self.inputs is None else self.inputs.items()
        inputs = {str(name): Input(*_with_moments(column.to_numpy())) for name, column in columns}
        values, mean, variance = _with_moments(self.returns.to_numpy())
        return Window(values, None, mean, variance, self.init, inputs or None)

    def batch(self) -> Window:
        return take(self.window, None)

    def workload(self) -> Workload:
        return Workload(Devices(1), 1, self.returns.shape, self.seed, None)


def _with_moments(values: np.ndarray) -> tuple[Any, Any, Any]:
    return values, values.mean(0, keepdims=True)[0, ...], values.var(0, keepdims=True)[0, ...]
