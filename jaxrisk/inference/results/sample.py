"""The data of a single fit."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxrisk.inference.estimator import Workload
from jaxrisk.models import Model
from jaxrisk.runtime.batches import take
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.program_names import is_own_code
from jaxrisk.window import Input, Window

_LEAST_STEP = 128


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Checked returns and inputs, and the conventions that they are fitted under."""

    returns: Any  # a Series, or a DataFrame for a portfolio model
    init: str
    seed: int
    inputs: pd.DataFrame | None = None  # for a portfolio, with columns by input and asset
    dtype: str = "float64"  # of the search for a maximum

    @functools.cached_property
    def window(self) -> Window:
        inputs = {name: Input(*_with_moments(x)) for name, x in input_arrays(self.inputs).items()}
        values, mean, variance = _with_moments(self.returns.to_numpy())
        return Window(values, None, mean, variance, self.init, inputs or None)

    def padded_for(self, model: Model) -> Window:
        """The window at one of a few lengths, so that a longer sample needs no new program.

        A user's model gets none of the padding, as its `init` may read the values.
        """
        if self.returns.ndim > 1 or not is_own_code(jax.tree.structure(model)):
            return self.window
        return self._padded

    @functools.cached_property
    def _padded(self) -> Window:
        count = len(self.returns)
        step = max(1 << (count - 1).bit_length() >> 2, _LEAST_STEP)
        padded = jax.tree.map(
            lambda a: np.append(a, np.zeros(-count % step, a.dtype)) if a.ndim else a, self.window
        )
        return dataclasses.replace(padded, count=np.asarray(count, np.int32))

    def batch(self) -> Window:
        return take(self.window, None)

    def workload(self) -> Workload:
        return Workload(Devices(1), 1, self.returns.shape, self.seed, None)


def input_arrays(inputs: pd.DataFrame | None) -> dict[str, np.ndarray]:
    """Each input's values by date, and for a portfolio by asset."""
    return (
        {} if inputs is None else {str(n): inputs[n].to_numpy() for n in inputs.columns.unique(0)}
    )


def _with_moments(values: np.ndarray) -> tuple[Any, Any, Any]:
    return values, values.mean(0, keepdims=True)[0, ...], values.var(0, keepdims=True)[0, ...]
