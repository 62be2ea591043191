"""Trace a loop's step, and take out of it what does not change from one trip to the next."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxrisk_kernels.logarithm import vector_log_p
from jaxrisk_kernels.repeats import without_repeats

Leaves = list[Array]


class LoopBody:
    """`step(state, x) -> (state, output)`, as a function of flat lists of arrays.

    A model's step is written for clarity, so it recomputes things such as a law's normalising
    constant. Here every value that depends on neither `x` nor a moving part of the state is
    computed once, into `invariants`. `start` holds the parts of the state that do move.
    """

    def __init__(self, step: Callable[[Any, Any], Any], state: PyTree, xs: PyTree) -> None:
        leaves, self._state_tree = jax.tree.flatten(state)
        self._leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
        x = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), xs)

        def typed_step(leaves: Leaves, x: PyTree) -> tuple[Leaves, PyTree]:
            new_state, output = step(self._state_tree.unflatten(leaves), x)
            return self._like(new_state, leaves), output

        traced, (_, output) = jax.make_jaxpr(typed_step, return_shape=True)(self._leaves, x)
        traced = without_repeats(traced)
        self._output_tree = jax.tree.structure(output)
        jaxpr, size = traced.jaxpr, len(leaves)
        self._moving = [i for i in range(size) if jaxpr.outvars[i] is not jaxpr.invars[i]]
        self.start = [self._leaves[i] for i in self._moving]

        given = dict(zip(jaxpr.constvars, traced.consts, strict=True))
        given |= {jaxpr.invars[i]: self._leaves[i] for i in range(size) if i not in self._moving}
        known, before, inside = set(given), [], []
        for equation in jaxpr.eqns:
            steady = all(isinstance(v, Literal) or v in known for v in equation.invars)
            if steady and not equation.effects:
                known.update(equation.outvars)
                before.append(equation)
            else:
                inside.append(_with_vector_log(equation))

        results = [jaxpr.outvars[i] for i in self._moving] + list(jaxpr.outvars[size:])
        read = [v for equation in inside for v in equation.invars] + results
        hoisted = list(dict.fromkeys(v for v in read if not isinstance(v, Literal) and v in known))
        prologue = jaxpr.replace(constvars=[], invars=list(given), outvars=hoisted, eqns=before)
        self.invariants = [jnp.asarray(v) for v in eval_jaxpr(prologue, [], *given.values())]
        arguments = hoisted + [jaxpr.invars[i] for i in self._moving] + list(jaxpr.invars[size:])
        self._jaxpr = jaxpr.replace(constvars=[], invars=arguments, outvars=results, eqns=inside)

    def __call__(
        self, invariants: Sequence[Array], moving: Leaves, x: PyTree
    ) -> tuple[Leaves, Any]:
        results = eval_jaxpr(self._jaxpr, [], *invariants, *moving, *jax.tree.leaves(x))
        new = [jnp.asarray(a, b.dtype) for a, b in zip(results, moving, strict=False)]
        return new, self._output_tree.unflatten([jnp.asarray(a) for a in results[len(moving) :]])

    def state(self, moving: Leaves) -> PyTree:
        """The whole state, given its moving parts."""
        replaced = dict(zip(self._moving, moving, strict=True))
        return self._state_tree.unflatten([replaced.get(i, a) for i, a in enumerate(self._leaves)])

    def _like(self, state: PyTree, old: Leaves) -> Leaves:
        new, tree = jax.tree.flatten(state)
        if tree != self._state_tree or list(map(jnp.shape, new)) != list(map(jnp.shape, old)):
            raise TypeError(
                "a step must return a state of the structure and shapes that it was given; got "
                f"{jax.tree.map(jnp.shape, state)} for "
                f"{self._state_tree.unflatten(map(jnp.shape, old))}"
            )
        if any(
            jnp.result_type(a, b) != b.dtype and b.dtype.kind != "f"
            for a, b in zip(new, old, strict=True)
        ):
            raise TypeError("a part of the state starts as an integer and becomes a float")
        return [a if a is b else jnp.asarray(a, b.dtype) for a, b in zip(new, old, strict=True)]


def _with_vector_log(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive is lax.log_p:
        return equation.replace(primitive=vector_log_p, params={})
    return equation
