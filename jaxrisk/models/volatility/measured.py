"""What the models of a realised measure share."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Scalar

from jaxrisk.errors import InputError
from jaxrisk.parameters.inputs import InputReader
from jaxrisk.window import Window

# The realised measures, in order of preference.
MEASURES = ("rv", "range")


class ReadsMeasure(InputReader):
    """A model that reads one measure of the day's variance: `rv`, or else `range`."""

    nonnegative_inputs: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.inputs is not None and len(self.inputs) != 1:
            raise InputError(f"{type(self).__name__} reads one input; got {list(self.inputs)}")

    def _bound(self, names: tuple[str, ...]) -> Self:
        found = self.inputs or [name for name in MEASURES if name in names]
        if not found:
            kind = type(self).__name__
            raise InputError(
                f"{kind.lower()} reads the input 'rv' or 'range', and got {', '.join(names)}; "
                f"rename the column, or choose it with {kind}(inputs=[{names[0]!r}])"
            )
        return super()._bound((found[0],))

    @property
    def measure(self) -> str:
        """The input's name, once the model has met its data."""
        return (self.inputs or MEASURES)[0]

    def mean_measure(self, window: Window) -> Scalar:
        """Return the measure's mean, or the window's variance if that mean is not positive."""
        mean = (window.inputs or {})[self.measure].mean
        return jnp.where(mean > 0, mean, window.variance)
