"""Turn given shocks into returns, date by date."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxrisk.models.core.long_memory import for_horizon
from jaxrisk.models.core.measurement import drawn_inputs, scores_inputs
from jaxrisk.models.core.stepping import Day, Inputs, State, update
from jaxrisk_kernels.compiler.loops import scan

Paths = Float[Array, "steps paths"]
# The key for the inputs that a model explains, and so draws along each path.
InputKey = PRNGKeyArray | None


def on_own_keys(state: State, number: Array, key: InputKey = None) -> State:
    """The state of one path. Each random key in it gets a stream of its own."""

    def folded(leaf: Any) -> Any:
        dtype = getattr(leaf, "dtype", float)
        typed = jnp.issubdtype(dtype, jax.dtypes.prng_key)
        if not (typed or (dtype == jnp.uint32 and leaf.shape == (2,))):
            return leaf
        stream = (
            number
            if key is None
            else jax.random.bits(jax.random.fold_in(key, number), (), "uint32")
        )
        if not typed:
            return jax.random.fold_in(leaf, stream)
        return jax.vmap(jax.random.fold_in, (0, None))(leaf.ravel(), stream).reshape(leaf.shape)

    return jax.tree.map(folded, state)


def paths_by_date(
    model: Any, state: State, shocks: Paths, x: Inputs, key: InputKey = None
) -> Paths:
    steps, count = shocks.shape
    start, keys = for_horizon(state, steps), None
    if key is not None and scores_inputs(model):
        keys = jax.vmap(lambda day: jax.random.fold_in(key, day))(jnp.arange(steps))

    def path(own: Array, number: Array) -> Array:
        def advance(state: State, today: tuple[Day, InputKey]) -> tuple[State, Scalar]:
            (shock, given), day_key = today
            law = model.predict(state)
            y = law.mean + law.spread * shock
            own_key = None if day_key is None else jax.random.fold_in(day_key, number)
            return update(model, state, y, drawn_inputs(model, state, y, own_key, given)), y

        return scan(advance, on_own_keys(start, number, key), (Day(own, x), keys))[1]

    # With the loop inside `vmap`, what no shock moves is not copied for each path.
    return jax.vmap(path, (1, 0), 1)(shocks, jnp.arange(count))
