"""The data of some backtests, in the form that every statistic takes."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrisk.evaluation.nulls import Hits
from jaxrisk.segments import Segments

SIDES = ("long", "short")
SIGNIFICANCE = 0.05
Row = dict[str, Any]
# Statistics by name, each with a value for every sample.
Columns = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Samples:
    """Backtests of one level, end to end. One NumPy call for all costs far less than one for each.

    They hold the days that can be judged, mirrored so that losses are always in the left tail.
    """

    level: float
    days: Segments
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
        days: Segments | None = None,
    ) -> "Samples":
        """Keep the days with a realized value and a VaR. What is not given is NaN.

        Without `days`, the arrays are one sample.
        """
        y, q = realized, var
        e, s, u = (np.full(len(y), np.nan) if a is None else a for a in (es, volatility, pit))
        columns = (y, q, e, s, u) if side == "long" else (-y, -q, -e, s, 1 - u)
        whole = cls(level, days or Segments.of([y]), *columns)
        return whole.where(np.isfinite(y) & np.isfinite(q))

    @property
    def n(self) -> np.ndarray:
        return self.days.sizes

    @functools.cached_property
    def hit(self) -> np.ndarray:
        return is_hit(self.realized, self.var)

    @functools.cached_property
    def hits(self) -> Hits:
        return Hits.observed(self.hit, self.level, self.days)

    @property
    def with_es(self) -> "Samples":
        """The days whose ES is a finite loss; the ES statistics divide by it."""
        return self.where(np.isfinite(self.es) & (self.es < 0))

    def __iter__(self) -> Iterator["Samples"]:
        for k, own in enumerate(self.days.slices):
            yield self._taken(own, Segments(self.n[k : k + 1]))

    def _taken(self, which: slice | np.ndarray, days: Segments) -> "Samples":
        columns = (self.realized, self.var, self.es, self.volatility, self.pit)
        return Samples(self.level, days, *(values[which] for values in columns))

    def where(self, usable: np.ndarray) -> "Samples":
        return self if usable.all() else self._taken(usable, self.days.where(usable))

    def only(self, kept: np.ndarray) -> "Samples":
        """Some of the samples, whole."""
        return self if kept.all() else self._taken(self.days.spread(kept), Segments(self.n[kept]))

    def subsamples(self, horizon: int) -> "Samples":
        """Split each sample into subsamples of every `horizon`th day, which do not overlap.

        The first of them ends on the sample's last day. A sample with fewer than `horizon` days
        gives one subsample for each day.
        """
        parts = Segments(np.minimum(self.n, horizon))
        last = parts.spread(self.n - 1) - parts.counting_from(0)
        days = Segments(last // horizon + 1)
        firsts = parts.spread(self.days.starts) + last % horizon
        return self._taken(days.spread(firsts) + horizon * days.counting_from(0), days)

    def tested_if(self, usable: np.ndarray, test: Callable[["Samples"], Columns]) -> Columns:
        """The test's results for the `usable` samples, and NaN for the others."""
        found = test(self.only(usable)) if usable.any() else {}
        for name, values in () if usable.all() else found.items():
            found[name] = np.full(len(usable), np.nan, np.result_type(values, float))
            found[name][usable] = values
        return found


def as_rows(columns: Columns) -> list[Row]:
    lists = [values.tolist() for values in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def is_hit(realized: Any, var: Any) -> Any:
    """Whether a long position's VaR is hit. A day without a move does not hit a VaR of zero."""
    return (realized <= var) & ((realized != 0) | (var != 0))


def mean_or_nan(values: np.ndarray) -> float:
    """The mean of the values that are not NaN."""
    if np.isnan(values).any():
        values = values[~np.isnan(values)]
    return float(values.sum()) / values.size if values.size else np.nan
