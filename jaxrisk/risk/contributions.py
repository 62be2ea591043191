"""Each asset's Euler contribution to a portfolio's VaR and ES.

Both measures scale with the weights. So they are the sum of each weight times the derivative in
that weight, which is the asset's mean return on the days when the portfolio is at its VaR, or
beyond it (Tasche, 1999).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrisk.distributions import Empirical
from jaxrisk.distributions.simulation import Simulation
from jaxrisk.models import core
from jaxrisk.models.core import Model, State
from jaxrisk.risk.measures import (
    joint_law,
    longer_simulation,
    one_day_simulation,
    tail_risk,
)
from jaxrisk.risk.request import Request, check_tail_paths
from jaxrisk.risk.virtual import virtual_law, virtual_measures, virtual_shares

# The first axis holds VaR and ES.
Parts = Float[Array, "2 horizon level asset"]

# A VaR with k outcomes beyond it is shared out by the k^0.8 outcomes on each side.
_BANDWIDTH_POWER, _LEAST_NEIGHBOURS = 0.8, 10


def contributions(
    model: Model,
    state: State,
    weights: Float[Array, " asset"],
    request: Request,
    key: PRNGKeyArray,
    x: core.Inputs = None,
    smooth: bool = True,
) -> Parts:
    """Return each asset's part of VaR and ES, from the forecast's own draws so they add up."""
    if not (share := core.virtual_share(model)):
        return _of_joint_law(model, state, weights, request, key, x, smooth)
    given = (state.history, weights, request.compound)
    own = virtual_measures(virtual_law(*given), request)
    parts = jnp.stack([own["var"], own["es"]])[..., None] * virtual_shares(*given)
    if share == 1:
        return parts
    joint = _of_joint_law(model, state, weights, request, key, x, smooth)
    return (1 - share) * joint + share * parts


def _of_joint_law(
    model: Model,
    state: State,
    weights: Array,
    request: Request,
    key: PRNGKeyArray,
    x: core.Inputs,
    smooth: bool,
) -> Parts:
    parts = []
    if 1 in request.horizons:
        law = joint_law(model, state, weights, request, key)
        if isinstance(law, Empirical):
            simulation = one_day_simulation(model, state, request, key)
            parts.append(_simulated(simulation.mapped(lambda y: y[None]), weights, request, smooth))
        else:
            var = law.tail_risk(jnp.asarray(request.levels), request.upper)[0]
            parts.append(_exact(model.predict(state), weights, var, request))
    if request.longer_horizons:
        simulation = longer_simulation(model, state, request, key, request.paths, x)
        var, es = _simulated(simulation, weights, request, smooth)
        defined = core.has_shortfall(model, state, request.upper)
        parts.append(jnp.stack([var, jnp.where(defined, es, jnp.nan)]))
    return jnp.where(weights == 0, 0, weights * jnp.concatenate(parts, axis=1))


def _exact(law: object, weights: Array, var: Float[Array, " level"], request: Request) -> Parts:
    def at(var: Array) -> tuple[Array, Array, Array]:
        return law.tail_moments(weights, var, request.upper)  # type: ignore[attr-defined]

    density, at_var, beyond = jax.vmap(at)(var)
    levels = jnp.asarray(request.levels)
    return jnp.stack([at_var / density[:, None], beyond / levels[:, None]])[:, None]


def _simulated(simulation: Simulation, weights: Array, request: Request, smooth: bool) -> Parts:
    """Return each asset's part of the measures, from simulated outcomes.

    The measures are weighted sums of the portfolio's outcomes, and so of each asset's.
    """

    def shares(totals: Float[Array, " path"]) -> Float[Array, "measure path"]:
        def measures(totals: Array) -> Array:
            return jnp.stack(tail_risk(simulation.law(totals), request))

        law = simulation.law(totals)
        if law.count is None:
            check_tail_paths(request.levels[0], len(totals), "for a simulated portfolio")
        of_var, of_es = jax.jacrev(measures)(totals)
        if smooth:
            count = len(totals) if law.count is None else law.count
            near = jax.vmap(_around, (None, None, 0, 0))
            of_var = near(totals, count, measures(totals)[0], jnp.asarray(request.levels))
        return jnp.concatenate([of_var, of_es])

    means = simulation.averages(jax.vmap(shares)(simulation.portfolio(weights)))
    return jnp.stack(jnp.split(means, 2, axis=1))


def _around(totals: Array, count: Array | int, var: Array, level: Array) -> Float[Array, " path"]:
    """The weights of a local linear regression on the portfolio's return, taken at its VaR.

    The derivative of a simulated VaR rests on one or two outcomes, and is mostly noise. These
    weights sum to one and reproduce the VaR, so the parts still add up.
    """
    gap, real = totals - var, jnp.arange(len(totals)) < count
    neighbours = 2 * jnp.maximum((level * count) ** _BANDWIDTH_POWER, _LEAST_NEIGHBOURS)
    distances = jnp.sort(jnp.where(real, jnp.abs(gap), jnp.inf))
    reach = distances[jnp.minimum(neighbours.astype(jnp.int32), count - 1)]
    gap = gap / jnp.where(reach > 0, reach, 1)
    kernel = jnp.where(real & ((reach > 0) | (gap == 0)), jnp.maximum(1 - gap**2, 0), 0)
    kernel /= kernel.sum()
    centre = kernel @ gap
    variance = kernel @ (gap - centre) ** 2
    return kernel * (1 - centre * (gap - centre) / jnp.where(variance > 0, variance, 1))
