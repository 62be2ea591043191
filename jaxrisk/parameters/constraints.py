"""Where a parameter may lie, declared once as a bijection from a box of coordinates.

Optimisers work in the box, so that a maximum on a bound is reached exactly and can be left again.
Samplers reach the box through a logistic map, and add the log-Jacobians given here.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxrisk.window import Window

Value = Float[Array, "..."]
# A parameter is an array, though a plain number may be given for it.
if TYPE_CHECKING:
    Number: TypeAlias = Array | Any
else:
    Number = Scalar
Bound = float | Callable[[Any, Window], Any]


class Context(NamedTuple):
    """What a bound may depend on: the modules that hold the parameter, and the data."""

    owners: Sequence[Any]
    window: Window


class Constraint(abc.ABC):
    """A bijection between flat coordinates in `box` and a parameter's admissible values.

    Subclass it, as a frozen dataclass, for a set that no `Interval` describes. `box` is (0, 1), or
    the whole line.

    Example:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Percent(Constraint):
        ...     def decode(self, u, shape, context):
        ...         return 100 * u.reshape(shape), u.size * np.log(100)
        ...     def encode(self, value, context):
        ...         return value.ravel() / 100
        >>> Percent().encode(np.array(25.0), None)
        array([0.25])
    """

    box: tuple[float, float] = (0.0, 1.0)

    @property
    def dependent(self) -> bool:
        """Whether it reads other parameters of its module, which are then set before it."""
        return False

    def size(self, shape: tuple[int, ...]) -> int:
        """The number of coordinates."""
        return math.prod(shape)

    @abc.abstractmethod
    def decode(self, u: Value, shape: tuple[int, ...], context: Context) -> tuple[Value, Scalar]:
        """The value at the coordinates `u`, and the log-Jacobian of the map."""

    @abc.abstractmethod
    def encode(self, value: Value, context: Context) -> Value:
        """The coordinates of `value`; they lie outside the box if it is not admissible."""


@dataclasses.dataclass(frozen=True)
class Real(Constraint):
    """An unbounded parameter, such as a network's weight. A likelihood is safer with `Interval`.

    Example:
        >>> weights = param([0.0, 0.0, 0.0], Real())
    """

    box = (-math.inf, math.inf)

    def decode(self, u: Value, shape: tuple[int, ...], context: Context) -> tuple[Value, Scalar]:
        return u.reshape(shape), jnp.zeros((), u.dtype)

    def encode(self, value: Value, context: Context) -> Value:
        return value.ravel()


@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    """Values from `low` to `high`, both included.

    Args:
        low, high: Numbers, or functions of (module, window) for a joint constraint. Such a
            function sees fixed parameters, those with plain bounds and those declared earlier.
            Later ones read as zero.
        unit: The power of the returns' unit in the parameter: 2 for a variance. Numeric bounds
            are multiplied by that power of the window's standard deviation.
        bend: Resolves values finely near `low` if positive and near `high` if negative. Steps at
            the two ends differ by a factor of exp(bend).
        reciprocal: Take even steps in 1 / value, as suits degrees of freedom.

    Example:
        >>> omega = param(0.03, Interval(1e-6, 2.0, unit=2, bend=6))
        >>> beta = param(0.88, Interval(0.0, lambda model, window: 0.999 - model.alpha))
    """

    low: Bound
    high: Bound
    unit: int = 0
    bend: float = 0.0
    reciprocal: bool = False

    @property
    def dependent(self) -> bool:
        return callable(self.low) or callable(self.high)

    def bounds(self, context: Context) -> tuple[Value, Value]:
        """The range that suits every owner, of which a shared parameter has several."""
        return self._bound(self.low, "max", context), self._bound(self.high, "min", context)

    def _bound(self, bound: Bound, pick: Literal["min", "max"], context: Context) -> Value:
        window = context.window
        if callable(bound):
            values = [jnp.asarray(bound(owner, window)) for owner in context.owners]
            return values[0] if len(values) == 1 else getattr(jnp.stack(values), pick)(axis=0)
        return (
            bound * window.scale**self.unit if self.unit else jnp.asarray(bound, window.mean.dtype)
        )

    def decode(self, u: Value, shape: tuple[int, ...], context: Context) -> tuple[Value, Scalar]:
        low, high = self.bounds(context)
        u = u.reshape(shape)
        if self.reciprocal:
            value = 1 / ((1 - u) / low + u / high)
            return value, jnp.log(value**2 * (1 / low - 1 / high)).sum()
        share, log_slope = u, jnp.zeros_like(u)
        if self.bend:
            share = jnp.expm1(self.bend * u) / math.expm1(self.bend)
            log_slope = self.bend * u + math.log(self.bend / math.expm1(self.bend))
        return low + (high - low) * share, (jnp.log(high - low) + log_slope).sum()

    def encode(self, value: Value, context: Context) -> Value:
        low, high = self.bounds(context)
        if self.reciprocal:
            return ((1 / low - 1 / jnp.maximum(value, low / 2)) / (1 / low - 1 / high)).ravel()
        share = jnp.where(value == low, 0, (value - low) / (high - low))
        if not self.bend:
            return share.ravel()
        inside = jnp.clip(share, 0, 1)
        return (jnp.log1p(inside * math.expm1(self.bend)) / self.bend + share - inside).ravel()


@dataclasses.dataclass(frozen=True)
class Location(Interval):
    """A level of returns, within `low` to `high` standard deviations of the window's mean.

    Example:
        >>> mu = param(0.0, Location())
    """

    low: Bound = -2.0
    high: Bound = 2.0
    unit: int = 1

    def bounds(self, context: Context) -> tuple[Value, Value]:
        low, high = super().bounds(context)
        return context.window.mean + low, context.window.mean + high


def known_zero(value: Any) -> bool:
    """Whether it is zero already at tracing, as is a parameter that has yet to be decoded."""
    return isinstance(value, float | np.ndarray) and not np.any(value)


def _as_parameter(value: Any) -> Any:
    # NumPy, because building a model must neither start JAX's backend nor round to float32.
    return np.asarray(value, float) if isinstance(value, int | float | list | tuple) else value


def param(
    default: Any,
    constraint: Constraint | None = None,
    name: str | Callable[[Any], str] | None = None,
) -> Any:
    """Declare a field of a model or a law as a parameter.

    Args:
        default: Where estimation starts, read as if returns had a variance of one. Pass
            `dataclasses.MISSING` for a field without a default.
        constraint: Where the parameter may lie; by default anywhere.
        name: What results call it instead of the field's name, or a function of the module that
            gives that.

    Returns:
        A dataclass field.

    Example:
        >>> import equinox as eqx
        >>> class Smoother(eqx.Module):
        ...     decay: float = param(0.94, Interval(0.0, 1.0))
        >>> float(Smoother().decay)
        0.94
    """
    metadata = {"constraint": constraint or Real()} | ({"name": name} if name else {})
    return eqx.field(default=default, converter=_as_parameter, metadata=metadata)


def given(default: Any = dataclasses.MISSING) -> Any:
    """Declare an array field that is data or a setting, and no parameter."""
    return eqx.field(default=default, converter=_as_parameter, metadata={"estimated": False})
