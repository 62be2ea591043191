"""The observations that one fit may see."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrisk.errors import InputError, check_choice
from jaxrisk_kernels.compiler.loops import scan

INITS = ("sample", "unconditional", "backcast")
_BACKCAST_DAYS, _BACKCAST_DECAY = 75, 0.94


class Input(NamedTuple):
    """One input over a window. `values[t]` was known at the close of the window's date t."""

    values: Float[Array, " time"]
    mean: Float[Array, ""]
    variance: Float[Array, ""]


class Window(eqx.Module):
    """Returns in date order, with their moments and any inputs. Build one with `Window.of`.

    Attributes:
        values: One row for each date. Rows from `count` on are padding, which lets windows of
            different lengths share a compiled program.
        count: The number of real rows, or None if all are real.
        mean, variance: Of the real rows, for each column.
        init: "sample" asks a model to start from these moments, and "unconditional" from the
            long-run values that its parameters imply. "backcast" asks it to start from the first
            days.
        inputs: Each input's `values`, `mean` and `variance` by name; None if there are none.

    Example:
        >>> window = jaxrisk.Window.of([1.0, -1.0, 3.0])
        >>> float(window.mean), window.size
        (1.0, 3)
    """

    values: Float[Array, "time ..."]
    count: Int[Array, ""] | None
    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    init: str = eqx.field(static=True)
    inputs: dict[str, Input] | None = None

    @classmethod
    def of(
        cls,
        values: ArrayLike,
        init: str = "sample",
        count: ArrayLike | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """The window of these returns. `inputs` has a column by name, with a row for each."""
        returns = _floats(values)
        if not returns.ndim or not len(returns):
            raise InputError(f"a window needs an array of returns; got the shape {returns.shape}")
        live = None if count is None else jnp.asarray(count)
        columns = {}
        for name, given in () if inputs is None else inputs.items():
            column = _floats(given).astype(returns.dtype)
            if column.shape not in (returns.shape[:1], returns.shape):
                raise InputError(
                    f"input {name!r} has the shape {column.shape}; it needs one value for each of "
                    f"the {len(returns)} returns"
                )
            columns[name] = Input(*_with_moments(column, live))
        returns, mean, variance = _with_moments(returns, live)
        init = check_choice("init", init, INITS)
        return cls(returns, live, mean, variance, init, columns or None)

    @property
    def size(self) -> int | Int[Array, ""]:
        """The number of observations."""
        return len(self.values) if self.count is None else self.count

    @property
    def valid(self) -> Bool[Array, " time"]:
        """Which rows are observations."""
        return jnp.arange(len(self.values)) < self.size

    @property
    def scale(self) -> Float[Array, "..."]:
        """The standard deviation, which is the unit of the parameters' bounds."""
        return jnp.sqrt(self.variance)

    @property
    def mean_square(self) -> Float[Array, "..."]:
        """The mean of the squared returns."""
        return self.variance + self.mean**2

    @property
    def _first_square(self) -> Float[Array, "..."]:
        """The variance that a filter starts from. A backcast weighs the first days, as in arch."""
        if self.init != "backcast":
            return self.mean_square
        first = self.values[:_BACKCAST_DAYS]
        decay = (_BACKCAST_DECAY ** np.arange(len(first))).astype(first.dtype)
        weights = jnp.where(self.valid[: len(first)], decay, 0)
        return weights @ (first - self.mean) ** 2 / weights.sum()

    def shifted(self, offset: Float[Array, "..."]) -> "Window":
        """The window with `offset` taken from each return."""
        return dataclasses.replace(self, values=self.values - offset, mean=self.mean - offset)

    def column(self, index: int) -> "Window":
        """One series of a window that holds several."""
        mean, variance = self.mean[index], self.variance[index]
        return Window(self.values[:, index], self.count, mean, variance, self.init, self.inputs)


def as_window(data: Any) -> Window:
    """A window as it is, or the window of an array of returns."""
    return data if isinstance(data, Window) else Window.of(data)


def input_values(window: Window, first: int = 0) -> dict[str, Float[Array, " time"]] | None:
    """Each input's values from row `first` on."""
    return {name: x.values[first:] for name, x in (window.inputs or {}).items()} or None


def inputs_from(window: Window, first: int) -> dict[str, Input] | None:
    """The window's inputs without their first rows. Their moments stay."""
    return window.inputs and {
        n: x._replace(values=x.values[first:]) for n, x in window.inputs.items()
    }


def unit_window(shape: tuple[int, ...], input_names: Any = (), dtype: Any = float) -> Window:
    """Return a window that stands for data of variance one, which the defaults are meant for."""
    zero, one = jnp.zeros(shape, dtype), jnp.ones((), dtype)
    inputs = {name: Input(one[None], one, one) for name in input_names}
    return Window(zero[None], None, zero, zero + 1, "sample", inputs or None)


def _floats(values: Any) -> Array:
    array = jnp.asarray(
        values if isinstance(values, jax.Array | list | tuple) else np.asarray(values)
    )
    return array.astype(jnp.result_type(array, float))


def _with_moments(values: Array, count: Int[Array, ""] | None) -> tuple[Array, Array, Array]:
    """The values with zeros for padding, their mean and their variance."""
    size = len(values) if count is None else count
    # Sums in date order do not depend on padding or on the batch's shape, as `jnp.sum` may.
    zero = jnp.zeros_like(values[0])
    shift = scan(lambda total, y: (total + (y - values[0]), None), zero, values, count)[0]
    mean = values[0] + shift / size
    squares = scan(lambda total, y: (total + (y - mean) ** 2, None), zero, values, count)[0]
    if count is not None:
        real = (jnp.arange(len(values)) < count).reshape(-1, *[1] * (values.ndim - 1))
        values = jnp.where(real, values, 0)
    return values, mean, squares / size
