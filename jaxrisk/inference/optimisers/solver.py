"""Many minimisations at once: a queue of jobs, worked off by a fixed number of lanes.

A lane that finishes takes the next job at once, so none waits for the slowest. One compilation
serves any number of windows and starts.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxrisk.inference.objectives import Likelihood
from jaxrisk.inference.optimisers.bfgs import bounded_bfgs
from jaxrisk.inference.optimisers.first_order import tracked
from jaxrisk.inference.optimisers.limited_bfgs import LimitedBFGS
from jaxrisk.runtime.batches import CPU_LANES, take, to_host
from jaxrisk.runtime.devices import Devices

if TYPE_CHECKING:
    import optax

# Beyond this many parameters, a dense inverse Hessian costs more than it saves.
DENSE_LIMIT = 150


class Jobs(NamedTuple):
    """Arrays with a row for each minimisation."""

    owner: Any  # the row of the data that it is about
    start: Any
    memory: Any  # what the optimiser learnt in an earlier run, or zeros
    budget: Any  # evaluations; zero marks an empty place at the queue's end
    tolerance: Any


class Solutions(NamedTuple):
    point: Any
    value: Any
    memory: Any
    converged: Any
    evaluations: Any


class Solver:
    """Runs jobs on the device that holds each one's data."""

    def __init__(
        self,
        objective: Likelihood,
        devices: Devices,
        lanes: int,
        capacity: int,
        optimizer: "optax.GradientTransformation | LimitedBFGS | None" = None,
    ) -> None:
        size = objective.space.size
        lanes = min(lanes, max(CPU_LANES, 1 << (capacity - 1).bit_length()))
        if optimizer is None and size > DENSE_LIMIT:
            optimizer = _limited_memory_bfgs()
        diagonal = size if isinstance(optimizer, LimitedBFGS) else 0
        self.memory_shape = (size, size) if optimizer is None else (diagonal,)
        self.devices, self._capacity = devices, capacity
        self.program = (objective, optimizer, lanes)

    def __call__(self, data: PyTree, jobs: Jobs) -> Solutions:
        """Solve `jobs` in their order, so put the long ones first."""
        count, capacity = self.devices.count, self._capacity
        device, row = np.divmod(jobs.owner, len(jax.tree.leaves(data)[0]) // count)
        turn = np.zeros_like(device)
        for index in range(count):
            turn[device == index] = np.arange(np.count_nonzero(device == index))
        wave, place = turn // capacity, device * capacity + turn % capacity
        jobs = jobs._replace(owner=row)
        solved = []
        for members in (np.flatnonzero(wave == index) for index in range(wave.max() + 1)):
            queue = Jobs(*(np.zeros((count * capacity, *a.shape[1:]), a.dtype) for a in jobs))
            for target, source in zip(queue, jobs, strict=True):
                target[place[members]] = source[members]
            found = self.solve_queue(data, queue)
            solved.append(take(to_host(found), place[members]))
        order = np.argsort(np.argsort(wave, kind="stable"))
        return Solutions(*(np.concatenate(parts)[order] for parts in zip(*solved, strict=True)))

    def solve_queue(self, data: PyTree, queue: Jobs) -> Solutions:
        return self.devices.split(work_queue, self.program, data, queue)


@functools.cache
def _limited_memory_bfgs() -> "optax.GradientTransformation":
    import optax

    return optax.lbfgs()  # one object, so that its compilation is reused


class _Lanes(NamedTuple):
    job: Array
    point: Array
    state: Any
    evaluations: Array


def work_queue(program: tuple, data: PyTree, jobs: Jobs) -> Solutions:
    """One device's share of the work: a single loop with one gradient for each lane and trip."""
    objective, chosen, width = program
    space = objective.space
    if isinstance(chosen, LimitedBFGS):
        optimizer = chosen.within(*space.box)
    else:
        optimizer = bounded_bfgs(*space.box) if chosen is None else tracked(chosen, space)
    capacity, total = len(jobs.budget), (jobs.budget > 0).sum(dtype=jnp.int32)

    def load(job: Array) -> _Lanes:
        row = jnp.minimum(job, total - 1)  # idle lanes repeat the last job, and are ignored
        state = optimizer.init(jobs.start[row])._replace(memory=jobs.memory[row])  # type: ignore
        return _Lanes(job, jobs.start[row], state, jnp.zeros_like(job))

    def advance(lane: _Lanes) -> tuple[_Lanes, Array]:
        row = jnp.minimum(lane.job, total - 1)
        loss = functools.partial(objective, data=take(data, jobs.owner[row]))
        value, gradient = jax.value_and_grad(loss)(lane.point)
        extras = {"value": value, "value_fn": loss, "tolerance": jobs.tolerance[row]}
        step, state = optimizer.update(gradient, lane.state, lane.point, **extras)
        point = jnp.clip(lane.point + step, *(a.astype(step.dtype) for a in space.box))
        lane = _Lanes(lane.job, point, state, lane.evaluations + 1)
        return lane, (lane.job < total) & (state.converged | (lane.evaluations >= jobs.budget[row]))  # type: ignore

    def report(lanes: _Lanes) -> Solutions:
        state = lanes.state
        return Solutions(state.best, state.value, state.memory, state.converged, lanes.evaluations)

    def reload(lane: _Lanes, finished: Array, job: Array) -> _Lanes:
        return jax.tree.map(functools.partial(jnp.where, finished), load(job), lane)

    def trip(carry: tuple[_Lanes, Array, Solutions]) -> tuple[_Lanes, Array, Solutions]:
        lanes, waiting, solutions = carry
        lanes, finished = jax.vmap(advance)(lanes)
        rows = jnp.where(finished, lanes.job, capacity)
        solutions = jax.tree.map(
            lambda table, new: table.at[rows].set(new, mode="drop"), solutions, report(lanes)
        )
        taken = jnp.cumsum(finished, dtype=jnp.int32)
        return (
            jax.vmap(reload)(lanes, finished, waiting + taken - 1),
            waiting + taken[-1],
            solutions,
        )

    lanes = jax.vmap(load)(jnp.arange(width, dtype=jnp.int32))
    empty = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape[1:]), a.dtype), report(lanes))
    start = (lanes, jnp.int32(width), empty)
    return lax.while_loop(lambda carry: (carry[0].job < total).any(), trip, start)[2]
