"""Smoothing and decoding of a hidden chain whose transition matrix changes with the date.

`transitions[t]` leads from the date of `filtered[t]` to the next.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Filtered = Float[Array, "time regime"]
Transitions = Float[Array, "time-1 regime regime"]


def smooth(filtered: Filtered, transitions: Transitions) -> Filtered:
    """Probabilities given all the data (Kim, 1994)."""

    def step(later: Array, today: tuple[Array, Array]) -> tuple[Array, Array]:
        now, transition = today
        smoothed = now * (transition @ (later / (now @ transition)))
        return smoothed, smoothed

    earlier = lax.scan(step, filtered[-1], (filtered[:-1], transitions), reverse=True)[1]
    return jnp.concatenate([earlier, filtered[-1:]])


def decode(filtered: Filtered, transitions: Transitions) -> Int[Array, " time"]:
    """The most probable path (Viterbi). Filtered over predicted is a density, up to a factor."""
    ratios = filtered[1:] / (filtered[:-1, :, None] * transitions).sum(axis=1)

    def forward(best: Array, moves: Array) -> tuple[Array, Array]:
        candidates = best[:, None] + moves
        return candidates.max(axis=0) - candidates.max(), candidates.argmax(axis=0)

    moves = jnp.log(transitions) + jnp.log(ratios)[:, None]
    best, sources = lax.scan(forward, jnp.log(filtered[0]), moves)
    start, later = lax.scan(lambda k, source: (source[k], k), best.argmax(), sources, reverse=True)
    return jnp.concatenate([start[None], later])
