"""Which tail to fit, to which extremes of a sample, and how."""

import dataclasses
import math
import re
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from jaxrisk.distributions import extreme_fits as fits
from jaxrisk.distributions.empirical import Resampled
from jaxrisk.distributions.extreme_fits import Extremes
from jaxrisk.distributions.sides import Exceedances, Maxima, Side, share_of_blocks
from jaxrisk.distributions.spliced import Spliced, body_probabilities
from jaxrisk.errors import InputError, check_choice, check_count, unknown
from jaxrisk_kernels.numerics.extremes import block_maxima
from jaxrisk_kernels.numerics.sorting import sort_ascending, sorted_quantile

Count = int | Int[Array, ""]
Values = Float[Array, " time"]

DEFAULTS = {"threshold": 0.95, "block": 5}
_LEAST_EXCEEDANCES = 8
_LEAST_BLOCKS = 15


class _Family(NamedTuple):
    setting: str | None
    estimators: dict[str, Callable[[Extremes], Any]]  # the default comes first


FAMILIES = {
    "gpd": _Family("threshold", {"mle": fits.gpd_by_likelihood, "lmoments": fits.gpd_by_moments}),
    "gev": _Family("block", {"mle": fits.gev_by_likelihood, "lmoments": fits.gev_by_moments}),
    "glo": _Family("block", {"lmoments": fits.logistic_by_moments}),
    "lp3": _Family("threshold", {"lmoments": fits.log_pearson_by_moments}),
    "biexp": _Family("threshold", {"mle": fits.biexponential_by_likelihood}),
    "wakeby": _Family("block", {"lmoments": fits.wakeby_by_moments}),
    "fhs": _Family(None, {}),
}


@dataclasses.dataclass(frozen=True)
class Tail:
    """The settings of a tail.

    Args:
        family: "gpd", "lp3" or "biexp" on the losses beyond a threshold; "gev", "glo" or "wakeby"
            on block maxima; or "fhs", the sample itself.
        threshold: The probability whose sample quantile is the threshold; by default 0.95.
        block: The days in a block; by default 5.
        method: "mle" or "lmoments". Only "gpd" and "gev" have both, and default to "mle".

    Example:
        >>> Tail.of("gev21").block
        21
    """

    family: str = "gpd"
    threshold: float | None = None
    block: int | None = None
    method: str | None = None

    def __post_init__(self) -> None:
        setting, estimators = FAMILIES[check_choice("tail", self.family, FAMILIES)]
        defaults = {setting: DEFAULTS.get(setting or ""), "method": next(iter(estimators), None)}
        for name in ("threshold", "block", "method"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, defaults.get(name))
            elif defaults.get(name) is None:
                hint = f"; it takes a {setting}" if setting else ""
                raise InputError(f"the {self.family} tail has no {name}{hint}")
        if self.method is not None:
            check_choice(f"method for the {self.family} tail", self.method, estimators)
        if self.block is not None:
            object.__setattr__(self, "block", check_count("block", self.block, 2))
        threshold = self.threshold
        if threshold is not None and not (isinstance(threshold, Real) and 0.6 <= threshold < 1):
            raise InputError(
                "threshold must be a probability from 0.6 to below 1, such as 0.95 (95 in a "
                f"name); got {threshold!r}"
            )

    @classmethod
    def of(cls, given: "str | Tail") -> "Tail":
        """Parse a tail's name: family, threshold in percent or block size, `lm` for L-moments."""
        if isinstance(given, Tail):
            return given
        if not isinstance(given, str):
            raise InputError(f"a tail must be a name such as 'gpd90' or a Tail; got {given!r}")
        match = re.fullmatch(rf"({'|'.join(FAMILIES)})_?(\d+(?:\.\d+)?)?(lm)?", given.lower())
        if not match:
            raise unknown("tail", given, FAMILIES)
        family, number, method = match[1], match[2], match[3] and "lmoments"
        if number is None:
            return cls(family, method=method)
        if FAMILIES[family].setting == "block":
            block: Any = int(number) if number.isdigit() else float(number)
            return cls(family, block=block, method=method)
        return cls(family, round(float(number) / 100, 12), method=method)

    @property
    def name(self) -> str:
        usual = Tail(self.family)
        number = f"{100 * self.threshold:.10g}" if self.threshold else str(self.block)
        number = number * ((self.threshold, self.block) != (usual.threshold, usual.block))
        glue = "_" * bool(number and self.family[-1].isdigit())
        return self.family + glue + number + "lm" * (self.method != usual.method)

    @property
    def share(self) -> float:
        """The share of days on each side that the tail describes, ties and rounding apart."""
        return 1 - self.threshold if self.threshold else share_of_blocks(self.block or 1)

    @property
    def least_observations(self) -> int:
        if self.threshold:
            return math.ceil(_LEAST_EXCEEDANCES / self.share - 1e-6)
        return _LEAST_BLOCKS * (self.block or 0)

    def extremes(self, values: Values, ordered: Values, count: Count, upper: Any) -> Extremes:
        """The extreme losses of the first `count` returns, or with `upper` their extreme gains.

        `ordered` is `sort_ascending` of the returns.
        """
        sign = jnp.where(upper, 1, -1).astype(values.dtype)
        if self.block:
            return Extremes(block_maxima(sign * values, self.block), count // self.block)
        ranks = jnp.arange(min(math.ceil(self.share * len(values)) + 2, len(values)))
        worst = sign * ordered[jnp.where(upper, jnp.maximum(count - 1 - ranks, 0), ranks)]
        threshold = sorted_quantile(worst, count, self.share)
        return Extremes(worst, ((worst > threshold) & (ranks < count)).sum(), threshold)

    def side(self, sample: Extremes, days: Count) -> Side:
        """Fit the extremes of so many days."""
        estimator = FAMILIES[self.family].estimators[self.method or ""]
        if not self.block:
            return Exceedances(
                estimator(sample), jnp.asarray(sample.count, sample.losses.dtype) / days
            )
        if self.method == "lmoments":
            sample = sample._replace(losses=-sort_ascending(-sample.losses, sample.count))
        return Maxima(estimator(sample), self.block)

    def fit(self, values: Values, count: Count | None = None) -> Spliced | Resampled:
        """The law of the first `count` of `values`, with both of its tails fitted."""
        size = len(values) if count is None else count
        ordered = sort_ascending(values, size)
        if self.family == "fhs":
            return Resampled(ordered, jnp.asarray(size, jnp.int32))
        # One graph serves both sides.
        sides = jax.vmap(lambda upper: self.side(self.extremes(values, ordered, size, upper), size))
        both = sides(jnp.array([False, True]))
        losses, gains = (jax.tree.map(lambda a, i=i: a[i], both) for i in range(2))
        quantiles = sorted_quantile(ordered, size, body_probabilities(self.share))
        return Spliced.of(losses, gains, quantiles, ordered.sum() / size, self.share)


def side_parameters(side: Side, prefix: str = "") -> dict[str, Scalar]:
    law = side.law
    return {prefix + field.name: getattr(law, field.name) for field in dataclasses.fields(law)}
