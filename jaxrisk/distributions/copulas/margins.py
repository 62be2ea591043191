"""From a margin's outcomes to normal scores, and back."""

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxrisk.distributions.empirical import Empirical
from jaxrisk.distributions.law import Law, LocationScale, Value

QuantileTable = Float[Array, " node"]

_NODES = 97
# A return that its margin all but rules out must not decide the copula's fit alone.
_LEAST_PROBABILITY = 1e-12


def probability(law: Law, y: Value) -> Value:
    """The CDF; for the law of a sample, the average rank over n + 1, which is never 0 or 1."""
    if isinstance(law, LocationScale):
        return probability(law.shock, law.standardise(y))
    if not isinstance(law, Empirical):
        return law.cdf(y)
    size = len(law.values) if law.count is None else law.count
    middle = (law.cdf(y) + 1 - Empirical(-law.values, law.count).cdf(-y)) / 2
    return (size * middle + 0.5) / (size + 1)


def _inside(u: Value) -> Value:
    edge = max(_LEAST_PROBABILITY, float(jnp.finfo(u.dtype).eps))
    return jnp.clip(u, edge, 1 - edge)


def normal_score(u: Value) -> Value:
    return ndtri(_inside(u))


def outcome(law: Law, z: Value) -> Value:
    """The quantile at the normal score `z`. For many draws, use a table."""
    return law.quantile(_inside(ndtr(z)))


def _reach() -> float:
    """Return the largest normal score in a table of quantiles.

    One draw in 10^9 lies beyond it; in float32, which resolves no more, one in 3 * 10^6.
    """
    return 6.0 if jnp.result_type(float) == jnp.float64 else 5.0


def quantile_table(law: Law) -> QuantileTable:
    """Tabulate the law's quantiles at evenly spaced normal scores."""
    return outcome(law, jnp.linspace(-_reach(), _reach(), _NODES))


def look_up(table: QuantileTable, z: Value) -> Value:
    """Interpolate a `quantile_table` by a cubic, held between the nearest two nodes."""
    position = (jnp.clip(z, -_reach(), _reach()) / _reach() + 1) * ((_NODES - 1) / 2)
    cell = jnp.clip(jnp.floor(position).astype(jnp.int32), 0, _NODES - 2)
    first = jnp.clip(cell - 1, 0, _NODES - 4)
    a, b, c, d, low, high = (
        table.at[node].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for node in (first, first + 1, first + 2, first + 3, cell, cell + 1)
    )
    t = position - first
    curve = (c - 2 * b + a) + (t - 2) / 3 * (d - 3 * (c - b) - a)
    return jnp.clip(a + t * (b - a + (t - 1) / 2 * curve), low, high)
