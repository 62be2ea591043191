"""Many minimisations at once: a queue of jobs, worked off by a fixed number of lanes.

Each trip evaluates one gradient in every lane. A lane that finishes takes the next job at once, so
none waits for the slowest. A job's result does not depend on its lane, or on when it ran.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.inference.search.solvers import Solver, SolverState
from jaxrisk.runtime.batches import CPU_LANES, FEWEST_CPU_LANES, AnyArray, map_live, take, where
from jaxrisk.sliding import SlidingWindows, row_of
from jaxrisk_kernels.compiler.in_place import reading_in_place


class Jobs(NamedTuple):
    """A batch of minimisations, as arrays with a row for each."""

    owner: Int[AnyArray, " job"]  # the row of the data that it is about
    start: Float[AnyArray, "job free"]
    memory: Float[AnyArray, "job ..."]  # what the solver learnt in an earlier run, or zeros
    budget: Int[AnyArray, " job"]  # the most evaluations; zero marks a row that holds no job
    tolerance: Float[AnyArray, " job"]


class Solutions(NamedTuple):
    point: Float[AnyArray, "job free"]
    value: Float[AnyArray, " job"]
    memory: Float[AnyArray, "job ..."]
    converged: Bool[AnyArray, " job"]
    evaluations: Int[AnyArray, " job"]


class _Lanes(NamedTuple):
    job: Array  # negative in an idle lane
    owner: Array
    budget: Array
    tolerance: Array
    point: Array
    state: SolverState
    evaluations: Array


class Work(NamedTuple):
    """The jobs, a ring of the numbers of those that wait, and the lanes.

    A finished job's point and memory replace its start and memory in `jobs`.
    """

    jobs: Jobs
    value: Array
    converged: Array
    evaluations: Array
    ring: Array
    head: Array
    waiting: Array
    lanes: _Lanes

    @property
    def busy(self) -> Bool[Array, " lane"]:
        return self.lanes.job >= 0

    @property
    def solutions(self) -> Solutions:
        jobs = self.jobs
        return Solutions(jobs.start, self.value, jobs.memory, self.converged, self.evaluations)

    def queued(self, numbers: Int[Array, " job"], wanted: Bool[Array, " job"]) -> "Work":
        """Add the `wanted` of these jobs to the end of the queue."""
        size, turns = len(self.ring), jnp.cumsum(wanted, dtype=jnp.int32)
        places = jnp.where(wanted, (self.head + self.waiting + turns - 1) % size, size)
        ring = self.ring.at[places].set(numbers, mode="drop")
        return self._replace(ring=ring, waiting=self.waiting + turns[-1])


class Workers(eqx.Module):
    """What `width` lanes minimise, and how.

    If `in_groups`, the lanes take turns in groups that fit a CPU's cache, and idle ones are free.
    If `in_place`, a GPU's kernel reads each sliding window from its series.
    """

    objective: Likelihood
    solver: Solver = eqx.field(static=True)
    width: int = eqx.field(static=True)
    in_groups: bool = eqx.field(static=True)
    in_place: bool = eqx.field(default=False, static=True)

    @classmethod
    def of(
        cls, objective: Likelihood, solver: Solver, lanes: int, jobs: int, platform: str
    ) -> "Workers":
        """Choose at most `lanes` lanes, and not many more than the `jobs` that wait at once."""
        width = min(lanes, max(FEWEST_CPU_LANES, 1 << (jobs - 1).bit_length()))
        in_groups = platform == "cpu" and width > CPU_LANES
        return cls(objective, solver, width, in_groups, platform == "gpu")

    @property
    def memory_shape(self) -> tuple[int, ...]:
        return self.solver.memory_shape(self.objective.space.size)

    def _loaded(self, jobs: Jobs, number: Array) -> _Lanes:
        job = take(jobs, jnp.maximum(number, 0))
        state = (
            self.solver.transformation(self.objective.space)
            .init(job.start)
            ._replace(memory=job.memory)
        )
        limits = (job.budget, job.tolerance)
        return _Lanes(number, job.owner, *limits, job.start, state, 0 * number)

    def idle(self, jobs: Jobs) -> Work:
        """An empty queue and idle lanes."""
        none, zero = jnp.zeros(len(jobs.budget), jnp.int32), jnp.int32(0)
        lanes = jax.vmap(functools.partial(self._loaded, jobs))(jnp.full(self.width, -1, jnp.int32))
        worst = jnp.full_like(jobs.tolerance, jnp.inf)
        return Work(jobs, worst, none > 0, none, none, zero, zero, lanes)

    def trip(self, data: PyTree, work: Work) -> tuple[Work, Int[Array, " lane"]]:
        """Fill idle lanes, and take one step in each. Also returns each lane's job if that has
        now finished, and otherwise a number beyond all jobs."""
        size, turns = len(work.ring), jnp.cumsum(~work.busy, dtype=jnp.int32)
        takes, taken = ~work.busy & (turns <= work.waiting), jnp.minimum(turns[-1], work.waiting)
        numbers = work.ring[(work.head + turns - 1) % size]
        lanes = where(
            takes, jax.vmap(functools.partial(self._loaded, work.jobs))(numbers), work.lanes
        )
        lanes = self._advanced(data, lanes)
        state = lanes.state
        finished = (lanes.job >= 0) & (state.converged | (lanes.evaluations >= lanes.budget))
        rows = jnp.where(finished, lanes.job, size)
        # An optimiser that stops against values which are not finite has found no maximum.
        sound = state.converged & state.sound
        point, value, memory, converged, evaluations = jax.tree.map(
            lambda table, new: table.at[rows].set(new, mode="drop"),
            work.solutions,
            Solutions(state.best, state.value, state.memory, sound, lanes.evaluations),
        )
        jobs = work.jobs._replace(start=point, memory=memory)
        queue = (work.ring, (work.head + taken) % size, work.waiting - taken)
        lanes = lanes._replace(job=jnp.where(finished, -1, lanes.job))
        return Work(jobs, value, converged, evaluations, *queue, lanes), rows

    def _advanced(self, data: PyTree, lanes: _Lanes) -> _Lanes:
        box, optimizer = self.objective.space.box, self.solver.transformation(self.objective.space)

        def evaluated(point: Array, owner: Array) -> tuple[Array, Array]:
            return jax.value_and_grad(self.objective)(point, row_of(data, owner))

        def advance(lane: _Lanes) -> _Lanes:
            own = row_of(data, lane.owner)
            loss = functools.partial(self.objective, data=own)
            if self.in_place and isinstance(data, SlidingWindows):
                value, gradient = reading_in_place(evaluated, lane.point, lane.owner)
            else:
                value, gradient = jax.value_and_grad(loss)(lane.point)
            extras = {"value": value, "value_fn": loss, "tolerance": lane.tolerance, "data": own}
            step, state = optimizer.update(gradient, lane.state, lane.point, **extras)
            point = jnp.clip(lane.point + step, *(a.astype(step.dtype) for a in box))
            return lane._replace(point=point, state=state, evaluations=lane.evaluations + 1)

        if not self.in_groups:
            return jax.vmap(advance)(lanes)
        busy_first = take(lanes, jnp.argsort(lanes.job < 0))
        moved = map_live(advance, (busy_first,), busy_first.job >= 0, CPU_LANES)
        return moved._replace(job=busy_first.job)
