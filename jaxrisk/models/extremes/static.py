"""Models whose likelihood is that of the extreme losses alone, and the static `gev` and `gpd`."""

import abc
import dataclasses
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxrisk.distributions import LocationScale
from jaxrisk.distributions.extreme import GEV, GPD
from jaxrisk.distributions.extreme_fits import GREATEST_SHAPE, LEAST_SHAPE, Extremes
from jaxrisk.distributions.sides import Exceedances, Maxima, Side
from jaxrisk.distributions.spliced import Spliced
from jaxrisk.distributions.tails import Tail
from jaxrisk.models import core
from jaxrisk.models.core import Model, Search, State
from jaxrisk.models.core.filtering import filter_path
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.window import Window
from jaxrisk_kernels.numerics.extremes import block_maxima, gev_log_density, gpd_log_density
from jaxrisk_kernels.numerics.sorting import sort_ascending

# The mean of a block's worst loss lies a few deviations above that of the losses.
LOCATION = Interval(
    lambda _, window: -jnp.abs(window.mean) - window.scale,
    lambda _, window: jnp.abs(window.mean) + 5 * window.scale,
)
SCALE = Interval(1e-3, 10.0, unit=1, bend=5.0)
_SHAPE = Interval(LEAST_SHAPE, GREATEST_SHAPE)


class ExtremesModel(
    core.Staged,
    Model,
):
    """The likelihood gives the left tail. `completed` adds the right tail and the body.

    Both are fitted to the returns over `spread`. Until then the law is symmetric.
    """

    rest: Spliced | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        _ = self.tail

    @property
    @abc.abstractmethod
    def tail(self) -> Tail: ...

    @abc.abstractmethod
    def spread(self, state: State) -> Scalar:
        """Return roughly the next return's standard deviation."""

    @abc.abstractmethod
    def losses(self, state: State) -> Side:
        """The next return's left tail, in units of `spread`."""

    def predict(self, state: State) -> LocationScale:
        side, rest = self.losses(state), self.rest
        if rest is None:
            rest = Spliced.symmetric(side, self.tail.share)
        return LocationScale(dataclasses.replace(rest, losses=side), 0.0, self.spread(state))

    def update(self, state: State, y: Scalar) -> State:
        return self.step(state, y)[0]

    def first_stage(self) -> Self:
        return self._with(rest=None, label=None)

    def completed(self, first_stage: Any, window: Window) -> Self:
        scaled = filter_path(first_stage, window, lambda state, y, _: y / first_stage.spread(state))
        return first_stage._with(rest=self.tail.fit(scaled, window.count))

    @property
    def _scores_each_date(self) -> bool:
        return False

    def _absorb(self, window: Window) -> tuple[State, Int[Array, ""]]:
        state, status = core.absorb_by_date(self, window)
        return state, jnp.maximum(status, core.failed_unless_finite(self.rest))

    def _has_shortfall(self, state: State, upper: bool) -> Bool[Array, ""]:
        return self.predict(state).shock.has_mean(upper)  # type: ignore[attr-defined]

    @property
    def _least_observations(self) -> int:
        return self.tail.least_observations


class Block(NamedTuple):
    """The block under way. `day` is negative on days that belong to no block."""

    worst: Scalar
    day: Int[Array, ""]

    def after(self, y: Scalar, length: int) -> tuple["Block", Bool[Array, ""]]:
        """The block after the return `y`, and whether that was its last."""
        worst = jnp.where(self.day <= 0, -y, jnp.maximum(self.worst, -y))
        closing = self.day == length - 1
        return Block(worst, jnp.where(closing, 0, self.day + 1)), closing


def gev_loglik(law: GEV, maxima: Float[Array, "..."]) -> Float[Array, "..."]:
    return gev_log_density((maxima - law.location) / law.scale, law.shape) - jnp.log(law.scale)


def spread_of_maxima(law: GEV, block: int) -> Scalar:
    """The deviation of normal returns whose maxima reach location + scale as often."""
    return (jnp.abs(law.location) + law.scale) / NormalDist().inv_cdf(np.exp(-1 / np.e / block))


class StaticGEV(ExtremesModel):
    """`gev`: the worst loss of each `block` days, from the window's first, has one GEV law."""

    location: Number = param(0.6, LOCATION)
    scale: Number = param(0.6, SCALE)
    shape: Number = param(0.1, _SHAPE)
    block: int = eqx.field(default=5, static=True)

    @property
    def tail(self) -> Tail:
        return Tail("gev", block=self.block)

    @property
    def _law(self) -> GEV:
        return GEV(*map(jnp.asarray, (self.location, self.scale, self.shape)))

    def _scored_blocks(self, days: Int[Array, ""] | int) -> tuple[int, int]:
        return self.block, 0

    def init(self, window: Window) -> Block:
        return Block(jnp.zeros_like(window.mean), jnp.int32(0))

    def step(self, state: Block, y: Scalar, x: core.Inputs = None) -> tuple[Block, Scalar]:
        state, closing = state.after(y, self.block)
        return state, jnp.where(closing, gev_loglik(self._law, state.worst), 0)

    def loglik(self, window: Window) -> Scalar:
        sample = Extremes(block_maxima(-window.values, self.block), window.size // self.block)
        return jnp.where(sample.real, gev_loglik(self._law, sample.losses), 0).sum()

    def spread(self, state: Block) -> Scalar:
        return spread_of_maxima(self._law, self.block)

    def losses(self, state: Block) -> Maxima:
        return Maxima(self._law.in_units_of(self.spread(state)), self.block)

    def later_parameters(self) -> dict[str, Scalar]:
        return {"end_point": self._law.exceeded_with(jnp.zeros_like(self.shape))}

    @property
    def search(self) -> Search:
        return Search(starts=2, carried=1)

    def default_name(self) -> str:
        return self.tail.name


class Threshold(NamedTuple):
    loss: Scalar
    share: Scalar  # of the window's losses that exceed it
    deviation: Scalar


class StaticGPD(ExtremesModel):
    """`gpd`: the losses beyond their `threshold` quantile in the window follow one GPD."""

    scale: Number = param(0.6, SCALE)
    shape: Number = param(0.1, _SHAPE)
    threshold: float = eqx.field(default=0.95, static=True)
    threshold_loss: Scalar | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def tail(self) -> Tail:
        return Tail("gpd", self.threshold)

    def _exceedances(self, window: Window) -> Extremes:
        values = jnp.asarray(window.values)
        return self.tail.extremes(values, sort_ascending(values, window.size), window.size, False)

    def _log_density(self, excess: Float[Array, "..."]) -> Float[Array, "..."]:
        terms = gpd_log_density(jnp.maximum(excess, 0) / self.scale, self.shape)
        return jnp.where(excess > 0, terms - jnp.log(self.scale), 0)

    def init(self, window: Window) -> Threshold:
        sample = self._exceedances(window)
        share = jnp.asarray(sample.count, window.mean.dtype) / window.size
        return Threshold(jnp.asarray(sample.threshold), share, window.scale)

    def step(self, state: Threshold, y: Scalar, x: core.Inputs = None) -> tuple[Threshold, Scalar]:
        return state, self._log_density(-y - state.loss)

    def loglik(self, window: Window) -> Scalar:
        return self._log_density(self._exceedances(window).excesses).sum()

    def spread(self, state: Threshold) -> Scalar:
        return state.deviation

    def losses(self, state: Threshold) -> Exceedances:
        law = GPD(state.loss / state.deviation, self.scale / state.deviation, self.shape)
        return Exceedances(law, state.share)

    def first_stage(self) -> Self:
        return super().first_stage()._with(threshold_loss=None)

    def completed(self, first_stage: Any, window: Window) -> Self:
        whole = super().completed(first_stage, window)
        return whole._with(threshold_loss=self._exceedances(window).threshold)

    def later_parameters(self) -> dict[str, Scalar]:
        if self.threshold_loss is None:
            return {}
        end = GPD(self.threshold_loss, self.scale, self.shape).exceeded_with(0 * self.scale)
        return {"threshold": self.threshold_loss, "end_point": end}

    @property
    def search(self) -> Search:
        return Search(starts=2, carried=1)

    def default_name(self) -> str:
        return self.tail.name
