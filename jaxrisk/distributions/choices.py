"""Derivatives of draws that pass through a discrete choice, such as a side or a regime.

A draw does not move with the chance of its choice until the choice flips, so differentiating the
sampler would miss that chance. Here the draw moves so as to keep its place in the CDF (Figurnov,
Mohamed and Mnih, 2018). Its value is not touched, and nothing is computed unless a derivative is.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk.errors import InputError

# A function of a law and its draws that gives the draws' derivative in each chance.
Slopes = Callable[[Any, Array], tuple[Array, ...]]


@eqx.filter_custom_jvp
def following(draws: Array, chances: tuple, law: Any, *, slopes: Slopes) -> Array:
    """`draws`, with the derivatives in `chances` that `slopes(law, draws)` gives."""
    return draws


@following.def_jvp
def _following_jvp(primals: tuple, tangents: tuple, *, slopes: Slopes) -> tuple[Array, Array]:
    draws, (own, moves, _) = following(*primals, slopes=slopes), tangents
    total = jnp.zeros_like(draws) if own is None else own
    if jax.tree.leaves(moves):
        pairs = zip(slopes(primals[2], draws), moves, strict=True)
        total += sum(slope * move for slope, move in pairs if move is not None)
    return draws, total.astype(draws.dtype)


def without_slopes(draws: PyTree, chances: Any) -> PyTree:
    """`draws`, which refuse a derivative that moves the `chances` of their choice."""
    return jax.tree.map(lambda a: following(a, tuple(chances), None, slopes=_refused), draws)


def _refused(law: None, draws: Array) -> tuple[Array, ...]:
    raise InputError(
        "these draws have no derivative: each picks one regime for several values at once, and the "
        "regimes' probabilities depend on what is differentiated. Use finite differences with one "
        "key"
    )
