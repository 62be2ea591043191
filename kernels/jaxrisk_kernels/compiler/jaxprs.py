"""Trace a function into JAX's list of equations, and rearrange that list."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

# The primitives that only call a function, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


class Traced(NamedTuple):
    """A traced function, whose `jaxpr` takes `constants` and then its own arguments, flattened."""

    jaxpr: Jaxpr
    constants: list[Array]
    result: Any  # a pytree of shapes


def trace(function: Callable[..., Any], *arguments: Any) -> Traced:
    closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = closed.jaxpr
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Traced(opened, list(closed.consts), result)


def shapes_of(variables: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]


def variables_in(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def needed_for(
    equations: Sequence[JaxprEqn], results: Iterable[Any], given: Iterable[Var] = ()
) -> list[JaxprEqn]:
    """The equations that `results` depend on, if the variables `given` need no computing."""
    known = set(given)
    wanted, kept = set(variables_in(results)) - known, []
    for equation in reversed(equations):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            wanted.update(set(variables_in(equation.invars)) - known)
            kept.append(equation)
    return kept[::-1]


def extracted(jaxpr: Jaxpr, inputs: Sequence[Var], outputs: Sequence[Any]) -> Jaxpr:
    """The part of `jaxpr` that leads from any of its variables to any others."""
    equations = needed_for(jaxpr.eqns, outputs, inputs)
    return jaxpr.replace(invars=list(inputs), outvars=list(outputs), eqns=equations)


def steady_part(jaxpr: Jaxpr, steady: Iterable[Var]) -> tuple[list[JaxprEqn], list[Var]]:
    """The equations that depend on the `steady` inputs alone; and which of the steady values,
    inputs included, the other equations and the outputs read."""
    known, inside, read = set(steady), [], []
    for equation in jaxpr.eqns:
        if known.issuperset(variables_in(equation.invars)) and not equation.effects:
            known.update(equation.outvars)
            inside.append(equation)
        else:
            read += equation.invars
    return inside, [v for v in dict.fromkeys(variables_in([*read, *jaxpr.outvars])) if v in known]


def interpret(
    jaxpr: Jaxpr,
    arguments: Sequence[Any],
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any], Any] = lambda value, aval: value,
    whole: str | None = None,
) -> list[Any]:
    """Evaluate a jaxpr by `apply(equation, operands)`, with calls replaced by their equations.

    This jaxpr's own calls of the function named `whole` go to `apply` as they are.
    """
    values = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        parameter = _CALLS.get(equation.primitive.name)
        if parameter is None or equation.params.get("name", "") == whole:
            results = apply(equation, operands)
        else:
            results = interpret_closed(equation.params[parameter], operands, apply, constant)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def interpret_closed(
    closed: Any, arguments: Sequence[Any], apply: Callable, constant: Callable
) -> list[Any]:
    """Evaluate a jaxpr that holds constants of its own, as `interpret` does."""
    jaxpr = closed.jaxpr
    held = [
        constant(value, v.aval) for value, v in zip(closed.consts, jaxpr.constvars, strict=True)
    ]
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return interpret(opened, [*held, *arguments], apply, constant)


def bound(equation: JaxprEqn, operands: Sequence[Any]) -> Sequence[Any]:
    """The equation's results on these operands."""
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]
