"""A multiplicative seasonal ARIMA mean."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from jaxrisk.errors import InputError, check_count
from jaxrisk.models.means.arma import cancelling_roots, coefficients
from jaxrisk.models.means.base import LongMean
from jaxrisk.parameters import Location, param
from jaxrisk.parameters.structured import StablePolynomial
from jaxrisk.window import Window, inputs_from
from jaxrisk_kernels.numerics.lag_polynomials import divide, multiply

MAX_DIFFERENCES = 2
MAX_SEASON = 100_000
# A seasonal coefficient needs this many pairs of returns that lie its lag apart.
_LEAST_PAIRS = 30


class _Factor(NamedTuple):
    """1 + sum coefficients_j B^(j lag), which the series is multiplied or divided by."""

    coefficients: Float[Array, " order"]
    lag: int
    divides: bool

    @property
    def reach(self) -> int:
        return len(self.coefficients) * self.lag

    def applied(self, series: Array) -> Array:
        return (divide if self.divides else multiply)(series, self.coefficients, self.lag)

    def inverse(self) -> "_Factor":
        return self._replace(divides=not self.divides)

    def from_past(self, past: Array) -> Scalar:
        """What it adds to today's value."""
        total = sum(c * past[j * self.lag - 1] for j, c in enumerate(self.coefficients, 1))
        return jnp.asarray(-total if self.divides else total, past.dtype)


class SARIMAState(NamedTuple):
    """The past inputs of each factor, or the past outputs of one that divides, latest first."""

    pasts: tuple[Array, ...]
    unseen: Int[Array, ""]  # returns that differencing still needs


class SARIMA(LongMean):
    """The seasonal ARIMA mean of Box and Jenkins (1970). B is the lag operator, e the residual.

        phi(B) Phi(B^s) ((1 - B)^d (1 - B^s)^D y - mu) = theta(B) Theta(B^s) e

    phi(B) = 1 - sum ar_i B^i and theta(B) = 1 + sum ma_j B^j; `sar` and `sma` are the same for the
    season s. All four are kept stable. The first d + s D returns only start the differences.
    Before them the differenced series is taken to be at its mean, and the residuals at zero. A
    differenced model has no `mu`.

    Args:
        order: (p, d, q). Lists of coefficients may stand for p and q.
        seasonal_order: (P, D, Q, s), likewise.

    Example:
        >>> WithMean(SARIMA((1, 0, 1), (0, 1, 1, 5)), GARCH()).name
        'sarima101.011.5-garch-norm'
    """

    mu: Scalar | None = param(0.0, Location())
    ar: Float[Array, " p"] = param(dataclasses.MISSING, StablePolynomial(1))
    ma: Float[Array, " q"] = param(dataclasses.MISSING, StablePolynomial(-1))
    sar: Float[Array, " P"] = param(dataclasses.MISSING, StablePolynomial(1))
    sma: Float[Array, " Q"] = param(dataclasses.MISSING, StablePolynomial(-1))
    differences: int = eqx.field(default=0, static=True)
    seasonal_differences: int = eqx.field(default=0, static=True)
    season: int = eqx.field(default=0, static=True)

    def __init__(
        self,
        order: Sequence[int | ArrayLike] = (0, 0, 0),
        seasonal_order: Sequence[int | ArrayLike] = (0, 0, 0, 0),
        mu: float = 0.0,
    ) -> None:
        ar, d, ma = _unpacked("order", order, "p, d, q")
        sar, seasonal_d, sma, season = _unpacked("seasonal_order", seasonal_order, "P, D, Q, s")
        self.ar, self.ma = coefficients("ar", ar), coefficients("ma", ma)
        self.sar, self.sma = coefficients("sar", sar), coefficients("sma", sma)
        self.differences = check_count("d, the number of differences,", d, 0, MAX_DIFFERENCES)
        self.seasonal_differences = check_count(
            "D, the number of seasonal differences,", seasonal_d, 0, MAX_DIFFERENCES
        )
        seasonal = len(self.sar) or len(self.sma) or seasonal_d
        self.season = check_count("the season", season, 2, MAX_SEASON) if seasonal else 0
        if self.conditioning and mu:
            raise InputError(f"differencing removes the mean, so mu cannot be set; got {mu!r}")
        self.mu = None if self.conditioning else mu  # type: ignore[assignment]

    @property
    def conditioning(self) -> int:
        return self.differences + self.season * self.seasonal_differences

    @property
    def least_observations(self) -> int:
        return self.season * max(len(self.sar), len(self.sma)) + _LEAST_PAIRS

    def _factors(self, like: Array) -> tuple[list[_Factor], list[_Factor]]:
        """The differences, and the factors that follow them. None is multiplied out."""

        def binomial(order: int) -> list[int]:
            return [(-1) ** j * math.comb(order, j) for j in range(1, order + 1)]

        def present(*factors: tuple) -> list[_Factor]:
            return [_Factor(jnp.asarray(c, like.dtype), *rest) for c, *rest in factors if len(c)]

        s = self.season
        return present(
            (binomial(self.differences), 1, False), (binomial(self.seasonal_differences), s, False)
        ), present(
            (-self.ar, 1, False), (-self.sar, s, False), (self.ma, 1, True), (self.sma, s, True)
        )

    @property
    def _level(self) -> Scalar | float:
        return 0.0 if self.mu is None else self.mu

    # One date at a time.

    def init(self, window: Window) -> tuple[SARIMAState, Window]:
        differences, others = self._factors(window.mean)
        pasts = tuple(jnp.zeros(f.reach, window.mean.dtype) for f in differences + others)
        return SARIMAState(pasts, jnp.int32(self.conditioning)), self.filtered(window)[1]

    def started(self, state: SARIMAState) -> Bool[Array, ""]:
        return state.unseen == 0

    def predict(self, state: SARIMAState) -> Scalar:
        differences, others = self._factors(state.pasts[0] if state.pasts else jnp.zeros(()))
        pairs = zip(differences + others, state.pasts, strict=True)
        return jnp.asarray(self._level - sum(factor.from_past(past) for factor, past in pairs))

    def update(self, state: SARIMAState, y: Scalar, residual: Scalar) -> SARIMAState:
        differences, others = self._factors(jnp.asarray(y))
        value, pasts = y - self._level, []
        for index, (factor, past) in enumerate(zip(differences + others, state.pasts, strict=True)):
            if differences and index == len(differences):
                value = jnp.where(self.started(state), value, 0)
            output = value + factor.from_past(past)
            pasts.append(jnp.concatenate([(output if factor.divides else value)[None], past[:-1]]))
            value = output
        return SARIMAState(tuple(pasts), jnp.maximum(state.unseen - 1, 0))

    # All dates at once.

    def filtered(self, window: Window) -> tuple[SARIMAState, Window]:
        differences, others = self._factors(window.mean)
        series, size, pasts = jnp.asarray(window.values) - self._level, window.size, []
        for group, dropped in ((differences, self.conditioning), (others, 0)):
            for factor in group:
                output = factor.applied(series)
                padded = jnp.pad(output if factor.divides else series, (factor.reach, 0))
                pasts.append(lax.dynamic_slice_in_dim(padded, size, factor.reach)[::-1])
                series = output
            series, size = series[dropped:], size - dropped
        real = jnp.arange(len(series)) < size
        series = jnp.where(real, series, 0)
        mean = series.sum() / size
        variance = (jnp.where(real, series - mean, 0) ** 2).sum() / size
        count = None if window.count is None else jnp.asarray(size)
        state = SARIMAState(tuple(pasts), jnp.int32(0))
        return state, Window(
            series, count, mean, variance, window.init, inputs_from(window, self.conditioning)
        )

    def returns(
        self, state: SARIMAState, residuals: Float[Array, "steps paths"]
    ) -> Float[Array, "steps paths"]:
        # The filter is linear: the path with no news, plus the response to each path's news.
        def quiet_day(state: SARIMAState, _: None) -> tuple[SARIMAState, Scalar]:
            y = self.predict(state).astype(residuals.dtype)
            return self.update(state, y, 0 * y), y

        expected = lax.scan(quiet_day, state, length=len(residuals))[1]
        differences, others = self._factors(residuals)
        for factor in differences + others:
            residuals = factor.inverse().applied(residuals)
        return expected[:, None] + residuals

    @property
    def prefix(self) -> str:
        def joined(*orders: int) -> str:
            return ("" if max(orders) < 10 else "_").join(map(str, orders))

        plain = joined(len(self.ar), self.differences, len(self.ma))
        seasonal = joined(len(self.sar), self.seasonal_differences, len(self.sma))
        return f"sarima{plain}.{seasonal}.{self.season}-" if self.season else f"arima{plain}-"

    @property
    def _ridges(self) -> list[tuple[str, str]]:
        pairs = (("ar", "ma"), ("sar", "sma"))
        return [pair for pair in pairs if all(len(getattr(self, name)) for name in pair)]

    @property
    def starts(self) -> int:
        return 8 * len(self._ridges) or 1

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        drawn = {name: getattr(self, name) for name in ("ar", "ma", "sar", "sma")}
        for ar, ma in self._ridges:
            drawn[ar], drawn[ma] = cancelling_roots(len(drawn[ar]), len(drawn[ma]), rng, count)
        return eqx.tree_at(lambda m: (m.ar, m.ma, m.sar, m.sma), self, tuple(drawn.values()))


def _unpacked(name: str, given: Sequence, parts: str) -> Sequence:
    if not isinstance(given, list | tuple) or len(given) != len(parts.split()):
        raise InputError(f"{name} must be ({parts}); got {given!r}")
    return given
