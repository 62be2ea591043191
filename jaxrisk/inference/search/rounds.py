"""The search for one window's highest maximum, as a sequence of rounds of jobs.

A window first follows the maxima of the window before it. It gets fresh starts if it has no such
predecessor, or if that goes badly. Everything here is for one window, and runs under `vmap`,
or else on the host.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrisk.inference.search.queue import Jobs, Solutions
from jaxrisk.inference.search.starts import StartPool
from jaxrisk.models import Search
from jaxrisk.runtime.batches import AnyArray, library_of, take, where

_START_BUDGET = 200
# A scout reports back after this many windows, whether or not it has converged.
_SCOUT_SHIFTS = 5
_ROUGH_TOLERANCE = 1e-3
_SAME_VALUE = 0.02
_RETRIES = 8


class Round(enum.IntEnum):
    """The rounds of a search, in order. Each FINISH takes the best point to full precision."""

    NONE = 0
    FOLLOW = enum.auto()
    FINISH_FOLLOWED = enum.auto()
    EXPLORE = enum.auto()
    VARY = enum.auto()
    FINISH_EXPLORED = enum.auto()
    RETRY = enum.auto()
    FINISH_RETRIED = enum.auto()
    DONE = enum.auto()


_FINISHES = (Round.FINISH_FOLLOWED, Round.FINISH_EXPLORED, Round.FINISH_RETRIED)


class Population(NamedTuple):
    """Points with their optimiser's memory, best first. An empty place has an infinite value."""

    point: Float[AnyArray, "... place free"]
    value: Float[AnyArray, "... place"]
    memory: Float[AnyArray, "..."]
    converged: Bool[AnyArray, "... place"]
    shifts: Int[
        AnyArray, "... place"
    ]  # the windows that it has been optimised on without converging


class Populations(NamedTuple):
    """What one window hands to the next."""

    maxima: Population
    scouts: Population


class Starts(NamedTuple):
    """A round's jobs, with a place for each. A budget of zero marks an empty place."""

    point: Array
    memory: Array
    budget: Array
    tolerance: Array
    number: Array  # counts a window's fresh starts; negative for a point that goes on


class Rounds(eqx.Module):
    """The rules of the search. `budget` and `tolerance` apply to a window's best point.

    `shift_budget` applies to each other point that a window takes over.
    """

    pool: StartPool
    search: Search = eqx.field(static=True)
    memory_shape: tuple[int, ...] = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    budget: int = eqx.field(static=True)
    shift_budget: int = eqx.field(static=True)
    # A change of the maximum this large means that an outlier came or went, and other maxima too.
    upheaval: float = eqx.field(default=7.0, static=True)

    @property
    def _library(self) -> Any:
        return library_of(self.pool.default)

    @property
    def _variations(self) -> int:
        """How many starts vary the best maxima that the others found: a third of many."""
        return self.search.starts // 3 if self.search.starts >= 12 else 0

    @property
    def usual_jobs(self) -> int:
        """The most jobs of a round, retries apart."""
        search = self.search
        return max(search.carried + search.scouts, search.starts - self._variations)

    @property
    def places(self) -> int:
        return max(self.usual_jobs, _RETRIES)

    def empty(self, places: int) -> Population:
        xp, default = self._library, self.pool.default
        return Population(
            xp.broadcast_to(default, (places, len(default))),
            xp.full(places, np.inf, default.dtype),
            xp.zeros((places, *self.memory_shape), default.dtype),
            xp.zeros(places, bool),
            xp.zeros(places, np.int32),
        )

    def blank(self, chains: int) -> Populations:
        """Empty populations for some chains, as NumPy's arrays."""
        size, dtype = len(self.pool.default), self.pool.default.dtype

        def population(places: int) -> Population:
            rows = (chains, places)
            return Population(
                np.full((*rows, size), 0.5, dtype),
                np.full(rows, np.inf, dtype),
                np.zeros((*rows, *self.memory_shape), dtype),
                np.zeros(rows, bool),
                np.zeros(rows, np.int32),
            )

        return Populations(population(self.search.carried), population(self.search.scouts))

    def starts(self, current: Array, found: Populations, position: Array, cold: Array) -> Starts:
        """The jobs of the `current` round. A `cold` window has no predecessor."""
        xp, search, pool, maxima = self._library, self.search, self.pool, found.maxima
        slots = np.arange(self.places, dtype=np.int32)
        follows, finishes = current == Round.FOLLOW, _is_finish(current)
        explores, varies = current == Round.EXPLORE, current == Round.VARY

        first = xp.where(explores, cold * self._variations, search.starts)
        points = pool.fresh(position, first + slots)
        points = where(explores & (slots == 0), xp.broadcast_to(pool.default, points.shape), points)
        if self._variations:
            ranks = slots % 3 // 2 * (search.carried > 1)
            parents = maxima.point[xp.where(xp.isfinite(maxima.value[ranks]), ranks, 0)]
            points = xp.where(varies, pool.varied(parents, position, slots), points)
        fresh = xp.where(cold, search.starts - self._variations, min(search.starts, _RETRIES))
        count = xp.select(
            [explores, varies, current == Round.RETRY], [fresh, self._variations, _RETRIES]
        )

        known = _joined(maxima, self._with_recruits(found, position))
        known = _joined(known, self.empty(self.places - len(known.value)))
        alive = (slots < search.carried + search.scouts) & (
            xp.isfinite(known.value) | (slots >= search.carried)
        )
        leader = slots == 0
        budget = xp.select(
            [follows, finishes],
            [alive * (1 + leader) * self.shift_budget, leader * self.budget],
            (slots < count) * _START_BUDGET,
        )
        # With few starts, a rough pass would save less than its extra round costs.
        exact = xp.where(follows | finishes, leader, not search.scouts)
        recruit = follows & xp.isinf(known.value)
        number = xp.where(recruit, position + slots, xp.where(varies, slots, first + slots))
        return Starts(
            xp.where(follows | finishes, known.point, points),
            xp.where(follows | finishes, known.memory, 0),
            xp.minimum(budget, self.budget).astype(np.int32),
            xp.where(exact, self.tolerance, _ROUGH_TOLERANCE).astype(points.dtype),
            xp.where((follows | finishes) & ~recruit, -1, number).astype(np.int32),
        )

    def _with_recruits(self, found: Populations, position: Array) -> Population:
        """The scouts, with a new one in each empty place: fresh, or a variation of the best."""
        xp, (maxima, scouts) = self._library, found
        slots = np.arange(self.search.scouts, dtype=np.int32)
        if not len(slots):
            return scouts
        vary = ((position + slots) % 2 == 0) & xp.isfinite(maxima.value[0])
        points = where(
            vary,
            self.pool.varied(maxima.point[0], position, slots),
            self.pool.fresh(position, slots),
        )
        return where(xp.isinf(scouts.value), self.empty(len(slots))._replace(point=points), scouts)

    def merged(
        self, current: Array, found: Populations, starts: Starts | Jobs, solutions: Solutions
    ) -> tuple[Populations, Array]:
        """The populations after a round, and the share of its starts that reached the best."""
        xp, (maxima, scouts) = self._library, found
        carried, ran, follows = self.search.carried, starts.budget > 0, current == Round.FOLLOW
        value = xp.where(ran, solutions.value, np.inf)
        converged = solutions.converged & (starts.tolerance <= self.tolerance) & xp.isfinite(value)
        reached = Population(solutions.point, value, solutions.memory, converged, 0 * starts.budget)
        if self.search.scouts:
            places = slice(carried, carried + self.search.scouts)
            earlier = xp.where(xp.isinf(scouts.value), 0, scouts.shifts)
            shifts = xp.where(solutions.converged[places], 0, earlier + 1)
            leads = value[places] < value[:carried].min()
            away = follows & ~(leads | (shifts == 0) | (shifts >= _SCOUT_SHIFTS))
            moved = take(reached, places)._replace(
                value=xp.where(away, value[places], np.inf), shifts=shifts
            )
            scouts = where(follows, moved, scouts)
            stayed = xp.where(away, np.inf, value[places])
            parts = [value[:carried], stayed, value[places.stop :]]
            reached = reached._replace(value=xp.concatenate(parts))
        # The maxima that this round started from have been replaced by its results.
        stale = follows | (_is_finish(current) & (np.arange(carried) == 0))
        maxima = self._best(
            _joined(maxima._replace(value=xp.where(stale, np.inf, maxima.value)), reached)
        )
        agreement = (value < maxima.value[0] + _SAME_VALUE).sum() / xp.maximum(ran.sum(), 1)
        return Populations(maxima, scouts), agreement

    def following(
        self, current: Array, maxima: Population, last_value: Array, cold: Array, agreement: Array
    ) -> Array:
        """The next round that the window needs. `last_value` is its predecessor's maximum."""
        xp = self._library
        converged = maxima.converged[0] & xp.isfinite(maxima.value[0])
        unfinished = xp.isfinite(maxima.value[0]) & ~converged
        steady = xp.abs(maxima.value[0] - last_value) < self.upheaval
        # Where nearly all starts agree, variations would only find that maximum again.
        disputed = (agreement < 0.9) | (self.search.scouts > 0)
        needed = {
            Round.FOLLOW: ~cold,
            Round.EXPLORE: cold | ~(steady & converged),
            Round.VARY: (current == Round.EXPLORE) & cold & disputed & (self._variations > 0),
            Round.RETRY: ~converged,
        } | dict.fromkeys(_FINISHES, unfinished)
        result: Any = np.int32(Round.DONE)
        for later in sorted(needed, reverse=True):
            result = xp.where((current < later) & needed[later], np.int32(later), result)
        return result

    def _best(self, candidates: Population) -> Population:
        """The best distinct points. Equal values count as one, whatever the regimes' labels."""
        xp = self._library
        # A converged point is not given up for a twin that is better only by rounding.
        left = candidates.value - 10 * self.tolerance * candidates.converged.astype(
            candidates.value.dtype
        )

        def choose(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            return xp.where(left < left.min() + _SAME_VALUE, np.inf, left), (
                left.argmin(),
                left.min(),
            )

        chosen, ranked = _outputs(choose, left, self.search.carried)
        best = take(candidates, chosen)
        present = xp.isfinite(ranked)
        return best._replace(
            value=xp.where(present, best.value, np.inf), converged=best.converged & present
        )


def _is_finish(current: Array) -> Array:
    first, second, third = (current == finish for finish in _FINISHES)
    return first | second | third


def _joined(*populations: Population) -> Population:
    return jax.tree.map(lambda *parts: library_of(*parts).concatenate(parts), *populations)


def _outputs(step: Callable, state: Array, length: int) -> Any:
    """The stacked outputs of `lax.scan`, on the host too."""
    if library_of(state) is not np:
        return jax.lax.scan(step, state, length=length)[1]
    outputs = []
    for _ in range(length):
        state, output = step(state, None)
        outputs.append(output)
    return map(np.array, zip(*outputs, strict=True))
