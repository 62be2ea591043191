"""One backtest's data, in the form that every statistic takes."""

import dataclasses
import functools
from typing import Any

import numpy as np

SIDES = ("long", "short")
SIGNIFICANCE = 0.05
Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Sample:
    """The days that can be judged, mirrored so that losses are always in the left tail."""

    level: float
    realized: np.ndarray
    var: np.ndarray
    es: np.ndarray
    volatility: np.ndarray
    pit: np.ndarray

    @classmethod
    def of(
        cls,
        level: float,
        realized: np.ndarray,
        var: np.ndarray,
        es: np.ndarray | None = None,
        volatility: np.ndarray | None = None,
        pit: np.ndarray | None = None,
        side: str = "long",
    ) -> "Sample":
        """Build a sample of the days with a realized value and a VaR. What is not given is NaN."""
        keep = np.isfinite(realized) & np.isfinite(var)
        n = np.count_nonzero(keep)
        # Mostly only the last days lack an outcome, and then nothing need be copied.
        days = slice(n) if keep[:n].all() else keep

        def kept(values: np.ndarray | None) -> np.ndarray:
            return np.full(n, np.nan) if values is None else values[days]

        y, q, e, s, u = (kept(values) for values in (realized, var, es, volatility, pit))
        return cls(level, y, q, e, s, u) if side == "long" else cls(level, -y, -q, -e, s, 1 - u)

    @property
    def n(self) -> int:
        return self.realized.size

    @functools.cached_property
    def hit(self) -> np.ndarray:
        return is_hit(self.realized, self.var)

    @functools.cached_property
    def hits(self) -> int:
        return int(np.count_nonzero(self.hit))

    @functools.cached_property
    def with_es(self) -> "Sample":
        """The days whose ES is a finite loss; the ES statistics divide by it."""
        return self.where(np.isfinite(self.es) & (self.es < 0))

    def days(self, which: slice | np.ndarray) -> "Sample":
        columns = (self.realized, self.var, self.es, self.volatility, self.pit)
        return Sample(self.level, *(values[which] for values in columns))

    def where(self, usable: np.ndarray) -> "Sample":
        return self.days(slice(None) if usable.all() else usable)


def is_hit(realized: Any, var: Any) -> Any:
    """Whether a long position's VaR is hit. A day without a move does not hit a VaR of zero."""
    return (realized <= var) & ((realized != 0) | (var != 0))


def mean_or_nan(values: np.ndarray) -> float:
    """The mean of the values that are not NaN."""
    if np.isnan(values).any():
        values = values[~np.isnan(values)]
    return float(values.sum()) / values.size if values.size else np.nan
