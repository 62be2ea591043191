"""Search many chains of windows in one call, which never returns to the host in between.

Each chain goes through its windows, and each window through its rounds, at its own pace: a chain
whose jobs are done queues its next ones while others still work. That keeps the lanes busy. The
results are those of taking the chains one at a time.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxrisk.inference.search.queue import Jobs, Work, Workers
from jaxrisk.inference.search.rounds import Populations, Round, Rounds, Starts
from jaxrisk.inference.search.starts import Placer
from jaxrisk.runtime.batches import AnyArray, grouped, map_live, merged, take, where
from jaxrisk.sliding import row_of


class Chains(NamedTuple):
    """The chains of windows to search. Chain c's step s is row `c * steps + s` of the data."""

    positions: Int[Array, "chain step"]  # in the series; they pick the random starts
    usable: Bool[Array, "chain step"]
    stop: Int[Array, " chain"]  # how many steps to take
    cold: Bool[Array, " chain"]  # whether the first window has no predecessor
    carried: Populations  # what that predecessor found


class Best(NamedTuple):
    """Each window's best point, by chain and step."""

    point: Float[AnyArray, "chain step free"]
    value: Float[AnyArray, "chain step"]
    converged: Bool[AnyArray, "chain step"]
    evaluations: Int[AnyArray, "chain step"]


class Searched(NamedTuple):
    best: Best
    before_last: Populations  # what each chain's last window started from
    after: Populations
    trips: Int[Array, " 1"]  # gradients in sequence


class _Progress(NamedTuple):
    """How far each chain has come."""

    step: Array
    round: Array
    spent: Array
    found: Populations
    before: Populations


class _Search(NamedTuple):
    progress: _Progress
    pending: Int[Array, " chain"]  # unfinished jobs
    best: Best
    work: Work
    trips: Array


class MultiStart(eqx.Module):
    """The whole search. A `placer` moves each fresh start before it runs, as EM does."""

    workers: Workers
    rounds: Rounds
    placer: Placer | None = eqx.field(default=None, static=True)


def search_chains(program: MultiStart, data: PyTree, chains: Chains) -> Searched:
    workers, rounds, count = program.workers, program.rounds, len(chains.stop)
    # Scouts make a chain's round many jobs, behind which a chain that lags would have to wait.
    jobs_each = rounds.search.carried + rounds.search.scouts if rounds.search.scouts else 1
    planned_at_once = max(workers.width // jobs_each, 1)

    def ready(search: _Search) -> Bool[Array, " chain"]:
        return (search.pending == 0) & (search.progress.step < chains.stop)

    def has_work(search: _Search) -> Array:
        return search.work.busy.any() | (search.work.waiting > 0)

    def keeps_working(search: _Search) -> Array:
        """Tell whether to go on before planning, which waits until some lanes would idle."""
        spare = (~search.work.busy).sum() - search.work.waiting
        return has_work(search) & ~(ready(search).any() & (spare > workers.width // 8))

    def trip(search: _Search) -> _Search:
        work, finished = workers.trip(data, search.work)
        pending = search.pending.at[finished // rounds.places].add(-1, mode="drop")
        return search._replace(pending=pending, work=work, trips=search.trips + 1)

    def plan_and_work(search: _Search) -> _Search:
        # Chains that lag go first, and only enough to fill the lanes, so that all end together.
        lag = jnp.where(ready(search), search.progress.step, chains.stop.max())
        rows = jnp.argsort(lag)[:planned_at_once].astype(jnp.int32)
        search = _planned(
            program, data, chains, search, jnp.where(ready(search)[rows], rows, count)
        )
        return lax.while_loop(keeps_working, trip, search)

    end = lax.while_loop(
        lambda search: has_work(search) | ready(search).any(),
        plan_and_work,
        _start(program, chains),
    )
    return Searched(end.best, end.progress.before, end.progress.found, end.trips[None])


def _start(program: MultiStart, chains: Chains) -> _Search:
    rounds, (count, steps) = program.rounds, chains.usable.shape
    zeros = jnp.zeros(count, jnp.int32)
    places, windows = (
        rounds.empty(count * rounds.places),
        grouped(rounds.empty(count * steps), steps),
    )
    jobs = Jobs(places.shifts, places.point, places.memory, places.shifts, places.value)
    best = Best(windows.point, windows.value, windows.converged, windows.shifts)
    progress = _Progress(zeros, zeros, zeros, chains.carried, chains.carried)
    return _Search(progress, zeros, best, program.workers.idle(jobs), jnp.int32(0))


def _planned(
    program: MultiStart, data: PyTree, chains: Chains, search: _Search, rows: Int[Array, " row"]
) -> _Search:
    """Take in these chains' results, and queue their next jobs. Rows past the last are padding."""
    rounds, work, (count, steps) = program.rounds, search.work, chains.usable.shape
    real, safe = rows < count, jnp.minimum(rows, count - 1)

    def advance(
        row: Array, now: _Progress, jobs: Jobs, solutions: Any
    ) -> tuple[_Progress, Best, Array, Starts]:
        found, agreement = rounds.merged(now.round, now.found, jobs, solutions)
        spent = now.spent + jnp.where(jobs.budget > 0, solutions.evaluations, 0).sum(
            dtype=jnp.int32
        )
        cold = chains.cold[row] & (now.step == 0)
        later = rounds.following(
            now.round, found.maxima, now.before.maxima.value[0], cold, agreement
        )
        # A window that cannot be fitted is skipped, and hands nothing on.
        usable = chains.usable[row, now.step]
        found = Populations(*(p._replace(value=jnp.where(usable, p.value, jnp.inf)) for p in found))
        done = (later == Round.DONE) | ~usable
        best = Best(
            found.maxima.point[0], found.maxima.value[0], found.maxima.converged[0] & usable, spent
        )

        step = now.step + done
        goes_on, at = step < chains.stop[row], jnp.minimum(step, steps - 1)
        later = jnp.where(done, jnp.int32(Round.FOLLOW), later)
        later = jnp.where(goes_on & chains.usable[row, at], later, jnp.int32(Round.NONE))
        starts = rounds.starts(later, found, chains.positions[row, at], cold & ~done)
        before = where(done & goes_on, found, now.before)
        return _Progress(step, later, spent * ~done, found, before), best, done, starts

    tables = grouped((work.jobs, work.solutions), rounds.places)
    progress, best, done, starts = jax.vmap(advance)(safe, *take((search.progress, *tables), safe))
    owners = safe * steps + jnp.minimum(progress.step, steps - 1)
    jobs = Jobs(jnp.broadcast_to(owners[:, None], starts.budget.shape), *starts[:-1])
    wanted = real[:, None] & (jobs.budget > 0)
    if program.placer is not None:
        positions = jnp.broadcast_to(chains.positions.ravel()[owners, None], wanted.shape)
        flat = merged((jobs, positions, starts.number, wanted & (starts.number >= 0)))
        jobs = grouped(_placed(program, data, *flat), rounds.places)

    def put(tables: PyTree, at: Any, values: PyTree) -> PyTree:
        return jax.tree.map(lambda table, new: table.at[at].set(new, mode="drop"), tables, values)

    numbers = rows[:, None] * rounds.places + jnp.arange(rounds.places, dtype=jnp.int32)
    work = work._replace(jobs=merged(put(tables[0], rows, jobs))).queued(
        numbers.ravel(), wanted.ravel()
    )
    return _Search(
        put(search.progress, rows, progress),
        put(search.pending, rows, wanted.sum(axis=1, dtype=jnp.int32)),
        put(search.best, (jnp.where(done, rows, count), search.progress.step[safe]), best),
        work,
        search.trips,
    )


def _placed(
    program: MultiStart, data: PyTree, jobs: Jobs, positions: Array, numbers: Array, fresh: Array
) -> Jobs:
    """The jobs, of which the `fresh` ones start where the placer puts them."""
    placer, objective = program.placer, program.workers.objective
    assert placer is not None

    def place(job: Jobs, position: Array, number: Array) -> Jobs:
        return placer.place(objective, row_of(data, job.owner), job, position, number)

    order = jnp.argsort(~fresh)
    moved = map_live(place, take((jobs, positions, numbers), order), fresh[order], placer.lanes)
    return where(fresh, take(moved, jnp.argsort(order)), jobs)
