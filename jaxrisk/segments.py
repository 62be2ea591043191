"""Arrays of unequal length, laid end to end so that one NumPy call serves them all."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sized

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

Items = Shaped[np.ndarray, " item"]
BySegment = Shaped[np.ndarray, " segment"]


@dataclasses.dataclass(frozen=True)
class Segments:
    """Where each array lies. A segment's results never depend on the others, even in rounding."""

    sizes: Int[np.ndarray, " segment"]

    @classmethod
    def of(cls, arrays: Iterable[Sized]) -> "Segments":
        return cls(np.array([len(array) for array in arrays], int))

    def __len__(self) -> int:
        return len(self.sizes)

    @functools.cached_property
    def ends(self) -> Int[np.ndarray, " segment"]:
        return self.sizes.cumsum()

    @functools.cached_property
    def starts(self) -> Int[np.ndarray, " segment"]:
        return self.ends - self.sizes

    @functools.cached_property
    def slices(self) -> list[slice]:
        return list(itertools.starmap(slice, itertools.pairwise([0, *self.ends.tolist()])))

    @functools.cached_property
    def _all_filled(self) -> bool:
        return bool(self.sizes.all())

    def spread(self, values: BySegment) -> Items:
        """Each segment's value, for each of its items."""
        return values.repeat(self.sizes)

    def counting_from(self, firsts: Int[np.ndarray, " segment"] | int) -> Int[np.ndarray, " item"]:
        """Consecutive numbers, which begin again in each segment."""
        numbers = self.spread(firsts - self.starts)
        numbers += np.arange(len(numbers))
        return numbers

    def reduce(self, join: np.ufunc, values: Items, empty: float = np.nan) -> BySegment:
        if self._all_filled:
            return join.reduceat(values, self.starts)
        found, filled = np.full(len(self), empty), self.sizes > 0
        found[filled] = join.reduceat(values, self.starts[filled])
        return found

    def sum(self, values: Items) -> Float[np.ndarray, " segment"]:
        return self.reduce(np.add, values, 0.0)

    def mean(self, values: Items) -> Float[np.ndarray, " segment"]:
        """The mean of the values that are not NaN; NaN if there is none."""
        totals, counts = self.sum(values), self.sizes
        if np.isnan(totals).any():
            known = ~np.isnan(values)
            rest = self.where(known)
            totals, counts = rest.sum(values[known]), rest.sizes
        return totals / np.where(counts > 0, counts, np.nan)

    def centred(self, values: Items) -> Items:
        return values - self.spread(self.sum(values) / np.maximum(self.sizes, 1))

    def among(self, places: Int[np.ndarray, " kept"]) -> "Segments":
        """The segments of the items at these rising places."""
        return Segments(places.searchsorted(self.ends) - places.searchsorted(self.starts))

    def count(self, marked: Bool[np.ndarray, " item"]) -> Int[np.ndarray, " segment"]:
        """How many items are marked. It is quickest if few are."""
        return self.among(np.flatnonzero(marked)).sizes

    def where(self, kept: Bool[np.ndarray, " item"]) -> "Segments":
        return Segments(self.sizes - self.count(~kept))

    def tails(self, count: int) -> Int[np.ndarray, " kept"]:
        """The places of each segment's last `count` items, or of as many as it has."""
        sizes = np.minimum(self.sizes, count)
        return Segments(sizes).counting_from(self.ends - sizes)

    def trimmed(self, values: Items, head: int, tail: int = 0) -> Items:
        """The values without each segment's first `head` and last `tail`, which it must have."""
        return np.concatenate([values[own.start + head : own.stop - tail] for own in self.slices])
