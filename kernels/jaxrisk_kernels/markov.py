"""Inference on a hidden Markov chain. `transition[i, j]` is the chance of moving from i to j.

The single steps take a tuple with one number for each regime. Under `vmap` each of them is a
contiguous vector of lanes, where an array would put the few regimes on the fastest axis.
"""

import functools
import operator
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

Regimes = tuple[Scalar, ...]
Transition = Float[Array, "regime regime"]


def total(terms: Iterable[Array]) -> Array:
    """`sum`, without the addition of a zero that would stay in a compiled loop."""
    return functools.reduce(operator.add, terms)


def stationary(transition: Transition) -> Regimes:
    """The long-run probabilities, by the subtraction-free elimination of Grassmann et al."""
    size = len(transition)
    p = [[transition[i, j] for j in range(size)] for i in range(size)]
    for last in range(size - 1, 0, -1):
        leaving = total(p[last][:last])
        for i in range(last):
            p[i][last] = p[i][last] / leaving
            for j in range(last):
                p[i][j] = p[i][j] + p[i][last] * p[last][j]
    weights = [jnp.ones_like(p[0][0])]
    for j in range(1, size):
        weights.append(total(weights[i] * p[i][j] for i in range(j)))
    return tuple(weight / total(weights) for weight in weights)


def predict_regimes(filtered: Sequence[Scalar], transition: Transition) -> Regimes:
    """Tomorrow's probabilities from today's."""
    regimes = range(len(filtered))
    return tuple(total(filtered[i] * transition[i, j] for i in regimes) for j in regimes)


def _relative_to_largest(logs: Sequence[Scalar]) -> tuple[Scalar, Sequence[Scalar]]:
    """The largest logarithm, and the exponentials of the differences from it."""
    if len(logs) == 2:  # one of the two exponentials is of zero
        first = logs[0] >= logs[1]
        largest = jnp.where(first, logs[0], logs[1])
        other = jnp.exp(jnp.where(first, logs[1], logs[0]) - largest)
        return largest, (jnp.where(first, 1, other), jnp.where(first, other, 1))
    largest = functools.reduce(jnp.maximum, map(lax.stop_gradient, logs))
    return largest, [jnp.exp(value - largest) for value in logs]


def hamilton_step(
    weights: Sequence[Scalar], log_densities: Sequence[Scalar]
) -> tuple[Regimes, Scalar]:
    """Bayes' rule: the filtered probabilities, and the log of sum(weight * density)."""
    shift, scaled = _relative_to_largest(log_densities)
    joint = [weight * density for weight, density in zip(weights, scaled, strict=True)]
    evidence = total(joint)
    reciprocal = 1 / evidence
    return tuple(part * reciprocal for part in joint), shift + jnp.log(evidence)


def hamilton_filter(
    log_densities: Float[Array, "time regime"],
    transition: Transition,
    first: Float[Array, " regime"],
) -> tuple[Float[Array, "time regime"], Float[Array, " time"]]:
    """Filtered probabilities and each date's log-likelihood, from the first date's prediction."""

    def step(predicted: Regimes, row: Array) -> tuple[Regimes, tuple[Array, Scalar]]:
        filtered, loglik = hamilton_step(predicted, tuple(row))
        return predict_regimes(filtered, transition), (jnp.stack(filtered), loglik)

    return lax.scan(step, tuple(first), log_densities)[1]


def _likelihood_ratios(filtered: Array, transition: Transition) -> Array:
    """filtered / predicted from the second date on: each regime's density, up to a factor."""
    return filtered[1:] / (filtered[:-1] @ transition)


def smooth(
    filtered: Float[Array, "time regime"], transition: Transition
) -> Float[Array, "time regime"]:
    """Probabilities given all the data (Kim, 1994)."""

    def step(later: Array, now: Array) -> tuple[Array, Array]:
        smoothed = now * (transition @ (later / (now @ transition)))
        return smoothed, smoothed

    earlier = lax.scan(step, filtered[-1], filtered[:-1], reverse=True)[1]
    return jnp.concatenate([earlier, filtered[-1:]])


def viterbi(
    log_densities: Float[Array, "time regime"],
    transition: Transition,
    first: Float[Array, " regime"],
) -> Int[Array, " time"]:
    """The most probable path of regimes."""

    def forward(best: Array, row: Array) -> tuple[Array, Array]:
        candidates = best[:, None] + jnp.log(transition)
        best = candidates.max(axis=0) + row
        return best - best.max(), candidates.argmax(axis=0)

    best, sources = lax.scan(forward, jnp.log(first) + log_densities[0], log_densities[1:])
    start, later = lax.scan(lambda k, source: (source[k], k), best.argmax(), sources, reverse=True)
    return jnp.concatenate([start[None], later])


def decode(filtered: Float[Array, "time regime"], transition: Transition) -> Int[Array, " time"]:
    """`viterbi` from filtered probabilities, which hold all that it needs of the densities."""
    ratios = jnp.log(_likelihood_ratios(filtered, transition))
    return viterbi(jnp.concatenate([jnp.zeros_like(filtered[:1]), ratios]), transition, filtered[0])
