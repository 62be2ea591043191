"""VaR and ES from a state: exact for one day, and by simulated paths beyond."""

import math
from collections.abc import Callable
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrisk.distributions import Empirical, Law
from jaxrisk.distributions.atom import WithAtom
from jaxrisk.distributions.simulation import Simulation
from jaxrisk.models import core
from jaxrisk.models.core import Model, State
from jaxrisk.models.core.loss import AtAnyLevel
from jaxrisk.models.core.model import declaring
from jaxrisk.models.means.root_of_time import RootOfTime
from jaxrisk.risk.compounding import compounded
from jaxrisk.risk.judging import Traits
from jaxrisk.risk.moments import sum_moments
from jaxrisk.risk.request import Request, check_tail_paths
from jaxrisk.risk.virtual import QuantileMean, virtual_law, virtual_measures
from jaxrisk.runtime.batches import AnyArray, library_of, take
from jaxrisk_kernels.numerics.order_statistics import lower_tail_risk

Weights = Float[Array, " asset"] | None
Measures = dict[str, Float[Array, "horizon level"]]

# Simulating each alternative in full would multiply a long horizon's cost by their number.
_SIMULATED_ALTERNATIVES = 100
_TAIL_PATHS_OF_AN_ALTERNATIVE = 200
_ALTERNATIVES_AT_ONCE = {"exact": 256, "simulated": 10}


def predictive_law(
    model: Model, state: State, weights: Weights, request: Request, key: PRNGKeyArray
) -> Law:
    """The law of tomorrow's return on the series, or on the portfolio with these weights."""
    if weights is None or not (share := core.virtual_share(model)):
        return joint_law(model, state, weights, request, key)
    own = virtual_law(state.history, weights, request.compound)
    if share == 1:
        return own
    return QuantileMean(joint_law(model, state, weights, request, key), own, share)


def joint_law(
    model: Model, state: State, weights: Weights, request: Request, key: PRNGKeyArray
) -> Law:
    """The same law from the joint law of the assets alone, without any virtual portfolio."""
    if weights is not None and request.compound:
        simulation = one_day_simulation(model, state, request, key)
        return simulation.law(simulation.portfolio(weights))
    law = model.predict(state)
    return law if weights is None else law.portfolio(weights, key, request.paths)


def one_day_simulation(
    model: Model, state: State, request: Request, key: PRNGKeyArray
) -> Simulation:
    """The assets' returns tomorrow, of which a portfolio earns the weighted sum."""
    simulation = model.predict(state).simulation(key, request.paths)
    return simulation.mapped(lambda returns: compounded(returns, request.compound))


def longer_simulation(
    model: Model, state: State, request: Request, key: PRNGKeyArray, paths: int, x: core.Inputs
) -> Simulation:
    """The assets' returns over each horizon above one, along a leading axis."""

    def totals(returns: Array) -> Array:
        sums = [returns[:horizon].sum(axis=0) for horizon in request.longer_horizons]
        return compounded(jnp.stack(sums), request.compound)

    return core.simulation(model, state, key, request.horizons[-1], paths, x).mapped(totals)


def _is_simulated(law: Law | None) -> TypeGuard[Empirical]:
    """Tell whether the law is made of simulated draws. One with a `count` holds past days."""
    return isinstance(law, Empirical) and law.count is None


def tail_risk(law: Law, request: Request) -> tuple[Array, Array]:
    """A portfolio's VaR and ES at each level."""
    if not _is_simulated(law):
        return law.tail_risk(jnp.asarray(request.levels), request.upper)
    # Selecting the tail of a simulation costs a small part of sorting it.
    sign = -1 if request.upper else 1
    var, es = lower_tail_risk(sign * law.values, request.levels)
    return sign * var, sign * es


def one_day_risk(
    model: Model, state: State, weights: Weights, request: Request, key: PRNGKeyArray
) -> Measures:
    if isinstance(model, AtAnyLevel):
        return _named(model.risk(state, request.levels, (1,)))
    if (levels := core.forecast_levels(model)) is not None:
        return _named(_at_levels(model.predict(state), levels, request.levels))

    def measure(model: Model, state: State) -> tuple[Array, Array]:
        law = predictive_law(model, state, weights, request, key)
        if weights is None:
            var, es = law.tail_risk(jnp.asarray(request.levels), request.upper)
        else:
            var, es = tail_risk(law, request)
        return var[None], es[None]

    law = None if weights is None else predictive_law(model, state, weights, request, key)
    simulated = isinstance(law, Empirical)
    if _is_simulated(law):
        check_tail_paths(request.levels[0], len(law.values), "for a simulated portfolio")
    return _named(measure(model, state)) | _intervals(measure, model, state, simulated)


def risk_of_totals(
    totals: Float[Array, "horizon path"], request: Request, has_shortfall: Array | bool
) -> tuple[AnyArray, AnyArray]:
    """VaR and ES by horizon and level, from simulated sums of returns. NumPy's arrays work too."""
    xp, sign = library_of(totals), -1 if request.upper else 1
    var, es = zip(*(lower_tail_risk(sign * each, request.levels) for each in totals), strict=True)
    return sign * xp.stack(var), sign * xp.where(has_shortfall, xp.stack(es), -np.inf)


def simulates(model: Model) -> bool:
    """Whether the model's risk beyond one day comes from simulated paths."""
    return core.has_law(model) and declaring(model, RootOfTime) is None


def multi_day_risk(
    model: Model,
    state: State,
    weights: Weights,
    request: Request,
    key: PRNGKeyArray,
    x: core.Inputs = None,
    moments: bool = False,
) -> Measures:
    """The VaR and ES of the sum of the next h returns, for each horizon above one.

    `x` holds the inputs on each day up to the longest. `moments` adds each horizon's mean and
    volatility, for a model that has a law.
    """
    horizons = np.array(request.longer_horizons)
    if isinstance(model, AtAnyLevel):
        return _named(model.risk(state, request.levels, request.longer_horizons))
    if not simulates(model) and core.has_law(model):
        found, law = one_day_risk(model, state, None, request, key), model.predict(state)
        roots = np.sqrt(horizons).astype(found["var"].dtype)
        scaled = {"mean": roots * law.mean, "volatility": roots * law.spread} if moments else {}
        if isinstance(law, WithAtom):
            levels, days = jnp.asarray(request.levels), horizons.astype(roots.dtype)
            each = jax.vmap(lambda h: law.over_days(h).tail_risk(levels, request.upper))(days)
            return _named(each) | scaled
        return {name: roots[:, None] * values for name, values in found.items()} | scaled
    if not core.has_law(model):
        return _named((jnp.full((len(horizons), len(request.levels)), jnp.nan),) * 2)

    def simulate(model: Model, state: State, count: int) -> tuple[Array, Array | None]:
        if weights is not None:
            return longer_simulation(model, state, request, key, count, x).portfolio(weights), None
        paths = core.sample_paths(model, state, key, int(horizons[-1]), count, x)
        return jnp.stack([paths[:horizon].sum(axis=0) for horizon in horizons]), paths[0]

    def measure(model: Model, state: State, totals: Array) -> tuple[Array, Array]:
        return risk_of_totals(totals, request, core.has_shortfall(model, state, request.upper))

    def of_alternative(model: Model, state: State) -> tuple[Array, Array]:
        fewer = min(request.paths, math.ceil(_TAIL_PATHS_OF_AN_ALTERNATIVE / request.levels[0]))
        return measure(model, state, simulate(model, state, fewer)[0])

    totals, first = simulate(model, state, request.paths)
    found = _named(measure(model, state, totals))
    if moments:
        found |= sum_moments(model, state, horizons, totals, first)
    if weights is not None and (share := core.virtual_share(model)):
        own = virtual_measures(virtual_law(state.history, weights, request.compound), request)
        found = {k: (1 - share) * v + share * own[k][-len(horizons) :] for k, v in found.items()}
    return found | _intervals(of_alternative, model, state, simulated=True)


def return_levels(model: Model, state: State, days: Float[Array, " period"]) -> list[Array]:
    """The levels; and if the model has alternatives, the low and high ends of their intervals."""

    def measure(model: Model, state: State) -> tuple[Array, Array]:
        return (core.return_levels(model, state, days),) * 2

    bands = _intervals(measure, model, state, simulated=False)
    return [measure(model, state)[0], *(v for name, v in bands.items() if name.startswith("var"))]


def _at_levels(
    forecast: tuple[Array, Array], own: tuple[float, ...], wanted: tuple[float, ...]
) -> tuple[Array, Array]:
    """A row of one day's measures, with NaN at the levels that the model does not forecast."""
    places = np.array([[own.index(level) if level in own else -1 for level in wanted]])
    var, es = (jnp.where(places >= 0, values[places], jnp.nan) for values in forecast)
    return var, es


def offered(model: Model, request: Request) -> np.ndarray:
    """For each horizon and level, whether the model can forecast it."""
    levels = core.forecast_levels(model)
    if levels is None:
        return np.ones((len(request.horizons), len(request.levels)), bool)
    return np.outer(np.equal(request.horizons, 1), np.isin(request.levels, levels))


def traits_of(model: Model, request: Request) -> Traits:
    forecastable = None if core.has_law(model) else offered(model, request)
    return Traits(
        core.takes_gaps(model), core.forecast_levels(model), forecastable, model._allows_zeros
    )


def _named(pair: tuple[Array, Any]) -> Measures:
    return dict(zip(("var", "es"), pair, strict=True))


def _intervals(
    measure: Callable[[Model, State], tuple[Array, Array]],
    model: Model,
    state: State,
    simulated: bool,
) -> Measures:
    """Percentiles of the alternatives' own measures; nothing for a model that has none."""
    alternatives = core.alternatives(model, state)
    if alternatives is None:
        return {}
    *members, coverage = alternatives
    arrays, rest = eqx.partition(members, eqx.is_array)
    size = len(jax.tree.leaves(arrays)[0])
    wanted = min(size, _SIMULATED_ALTERNATIVES) if simulated else size
    # Whole groups only, as a remainder would be compiled a second time.
    groups = math.ceil(wanted / _ALTERNATIVES_AT_ONCE["simulated" if simulated else "exact"])
    at_once = wanted // groups
    chosen = take(arrays, np.arange(groups * at_once) * size // (groups * at_once))
    each = jax.lax.map(
        lambda member: measure(*eqx.combine(member, rest)), chosen, batch_size=at_once
    )
    # Order statistics, since interpolating next to an infinite ES would give NaN.
    ends = jnp.array([1 - coverage, 1 + coverage]) / 2
    bands: Measures = {}
    for name, values in _named(each).items():
        low, high = jnp.nanquantile(values, ends, axis=0, method="nearest")
        bands |= {f"{name}_low": low, f"{name}_high": high}
    return bands
