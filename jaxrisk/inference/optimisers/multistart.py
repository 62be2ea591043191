"""The search for the highest maximum, over a batch of windows and from one window to the next."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxrisk.inference.optimisers.solver import Jobs, Solver
from jaxrisk.inference.optimisers.starts import StartPool
from jaxrisk.models import Search
from jaxrisk.runtime.batches import take

_START_BUDGET = 200
# What a scout or a runner-up may spend on one window. An unfinished one goes on in the next, which
# keeps every job short, and so every lane busy.
_SHIFT_BUDGET = 30
_SCOUT_SHIFTS = 5
_ROUGH_TOLERANCE = 1e-3
_SAME_VALUE = 0.02
# A change of the maximum this large means that an outlier came or went, and other maxima with it.
_UPHEAVAL = 7.0


class Population(NamedTuple):
    """Points with their optimiser's memory: a row for each window, best first.

    An empty place has an infinite value.
    """

    point: np.ndarray
    value: np.ndarray
    memory: np.ndarray
    converged: np.ndarray
    shifts: np.ndarray


class Populations(NamedTuple):
    """What one window hands to the next."""

    maxima: Population
    scouts: Population

    @classmethod
    def from_arrays(cls, arrays: list[np.ndarray]) -> "Populations":
        half = len(Population._fields)
        return cls(Population(*arrays[:half]), Population(*arrays[half:]))


class MultiStart:
    """Finds maxima from many starts, and follows a few of them as the window moves."""

    def __init__(
        self, solver: Solver, pool: StartPool, search: Search, tolerance: float, budget: int
    ) -> None:
        self._solver, self._pool, self._search, self._tolerance = solver, pool, search, tolerance
        self._budget = budget

    def __call__(
        self, data: PyTree, active: np.ndarray, positions: np.ndarray, carry: Populations | None
    ) -> tuple[Populations, np.ndarray]:
        """The populations for the `active` windows, and the evaluations that each took."""
        self._data, self._positions = data, positions
        self._spent = np.zeros(len(active), int)
        search = self._search
        if carry is None:
            maxima = self._empty(len(active), search.carried)
            scouts = self._empty(len(active), search.scouts)
            unsure = active
        else:
            maxima, scouts = self._follow(carry, active)
            maxima = self._finish(maxima, active)
            with np.errstate(invalid="ignore"):
                steady = np.abs(maxima.value[:, 0] - carry.maxima.value[:, 0]) < _UPHEAVAL
            unsure = active & ~(steady & maxima.converged[:, 0])
        count = search.starts if carry is None else min(search.starts, 8)
        maxima = self._finish(self._explore(maxima, unsure, count, first_slot=0), unsure)
        # A failed or unfinished fit is tried again from other starts.
        failed = active & ~maxima.converged[:, 0]
        maxima = self._finish(self._explore(maxima, failed, 8, first_slot=search.starts), failed)
        return Populations(maxima, scouts), self._spent

    def _explore(
        self, maxima: Population, rows: np.ndarray, count: int, first_slot: int
    ) -> Population:
        """Add fresh starts. Of many, a third vary the best maxima that the others found."""
        if not rows.any():
            return maxima
        variations = count // 3 if count >= 12 else 0
        positions, slots = self._positions[:, None], first_slot + np.arange(count)
        points = self._pool.fresh(positions, slots[variations:])
        if first_slot == 0:
            points[:, 0] = self._pool.default
        reached = self._from_scratch(points, rows)
        maxima = self._best(maxima, reached)
        if not self._search.scouts:
            # Where nearly all starts agree, variations would only find that maximum again.
            rows = rows & ((reached.value < maxima.value[:, :1] + _SAME_VALUE).mean(axis=1) < 0.9)
        if variations and rows.any():
            ranks = np.arange(variations) % 3 // 2 * (maxima.value.shape[1] > 1)
            found = np.isfinite(maxima.value[:, ranks, None])
            parents = np.where(found, maxima.point[:, ranks], maxima.point[:, :1])
            points = self._pool.varied(parents, positions, slots[:variations])
            maxima = self._best(maxima, self._from_scratch(points, rows))
        return maxima

    def _from_scratch(self, points: np.ndarray, rows: np.ndarray) -> Population:
        starts = self._empty(*points.shape[:2])._replace(point=points)
        # With few starts, a rough pass would save less than its extra round costs.
        tolerance = _ROUGH_TOLERANCE if self._search.scouts else self._tolerance
        return self._run(starts, rows[:, None], _START_BUDGET, tolerance)

    def _follow(self, carry: Populations, active: np.ndarray) -> tuple[Population, Population]:
        maxima, scouts = carry
        kept, slots = maxima.value.shape[1], np.arange(scouts.value.shape[1])
        positions, free = self._positions[:, None], np.isinf(scouts.value)
        vary = ((positions + slots) % 2 == 0) & np.isfinite(maxima.value[:, :1])
        fresh = self._pool.fresh(positions, slots)
        varied = self._pool.varied(maxima.point[:, :1], positions, slots)
        recruits = self._empty(*free.shape)._replace(point=np.where(vary[..., None], varied, fresh))
        everyone = _join(maxima, _where(free, recruits, scouts))
        wanted = active[:, None] & np.concatenate(
            [np.isfinite(maxima.value), np.ones_like(free)], axis=1
        )
        leader = np.arange(wanted.shape[1]) == 0
        tolerance = np.where(leader, self._tolerance, _ROUGH_TOLERANCE)
        everyone = self._run(everyone, wanted, np.where(leader, 2, 1) * _SHIFT_BUDGET, tolerance)

        maxima, scouts = take(everyone, np.s_[:, :kept]), take(everyone, np.s_[:, kept:])
        leads = scouts.value < maxima.value.min(axis=1, keepdims=True)
        back = leads | (scouts.shifts == 0) | (scouts.shifts >= _SCOUT_SHIFTS)
        maxima = self._best(maxima, scouts._replace(value=np.where(back, scouts.value, np.inf)))
        return maxima, scouts._replace(value=np.where(back, np.inf, scouts.value))

    def _finish(self, maxima: Population, rows: np.ndarray) -> Population:
        """Take each window's best point to full precision."""
        wanted = np.zeros_like(maxima.converged)
        wanted[:, 0] = rows & np.isfinite(maxima.value[:, 0]) & ~maxima.converged[:, 0]
        return _where(wanted, self._run(maxima, wanted, self._budget, self._tolerance), maxima)

    def _run(
        self,
        starts: Population,
        wanted: np.ndarray,
        budget: np.ndarray | int,
        tolerance: np.ndarray | float,
    ) -> Population:
        """Minimise from the wanted places; the others come back empty."""
        shape, dtype = starts.value.shape, starts.point.dtype
        result = self._empty(*shape)
        slots, rows = np.nonzero(np.broadcast_to(wanted, shape).T)
        if not len(rows):
            return result
        at = (rows, slots)
        budgets = np.broadcast_to(np.minimum(budget, self._budget), shape)[at].astype(np.int32)
        tolerances = np.broadcast_to(tolerance, shape)[at]
        jobs = Jobs(
            rows.astype(np.int32),
            starts.point[at],
            starts.memory[at],
            budgets,
            tolerances.astype(dtype),
        )
        found = self._solver(self._data, jobs)
        np.add.at(self._spent, rows, found.evaluations)
        result.point[at], result.value[at], result.memory[at] = (
            found.point,
            found.value,
            found.memory,
        )
        exact = tolerances <= self._tolerance
        result.converged[at] = found.converged & exact & np.isfinite(found.value)
        result.shifts[at] = np.where(found.converged, 0, starts.shifts[at] + 1)
        return result

    def _best(self, *populations: Population) -> Population:
        """The best distinct points. Equal values count as one, whatever the regimes' labels."""
        joined = _join(*populations)
        rows = np.arange(len(joined.value))[:, None]
        # A finished point is not given up for a twin that is better only by rounding.
        ranked = joined.value - 10 * self._tolerance * joined.converged
        joined = take(joined, (rows, np.argsort(ranked, axis=1, kind="stable")))
        with np.errstate(invalid="ignore"):
            repeats = np.diff(joined.value, axis=1, prepend=-np.inf) < _SAME_VALUE
        joined = joined._replace(value=np.where(repeats, np.inf, joined.value))
        order = np.argsort(joined.value, axis=1, kind="stable")
        return take(joined, (rows, order[:, : self._search.carried]))

    def _empty(self, rows: int, places: int) -> Population:
        default, shape = self._pool.default, (rows, places)
        return Population(
            np.tile(default, (*shape, 1)),
            np.full(shape, np.inf),
            np.zeros((*shape, *self._solver.memory_shape), default.dtype),
            np.zeros(shape, bool),
            np.zeros(shape, int),
        )


def _join(*populations: Population) -> Population:
    return Population(*(np.concatenate(parts, axis=1) for parts in zip(*populations, strict=True)))


def _where(mask: np.ndarray, chosen: Population, other: Population) -> Population:
    pairs = zip(chosen, other, strict=True)
    return Population(
        *(np.where(mask.reshape(mask.shape + (1,) * (a.ndim - 2)), a, b) for a, b in pairs)
    )
