"""Run each asset's filter over its own dates, and line the results up again."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxrisk.distributions import Law
from jaxrisk.models import core
from jaxrisk.models.core import Model, State
from jaxrisk.parameters.leaves import find_leaves
from jaxrisk.window import Window, input_values
from jaxrisk_kernels.compiler.loops import scan
from jaxrisk_kernels.numerics import gaps

Table = Float[Array, "asset time"]
Vector = Float[Array, " asset"]
Mask = Bool[Array, " asset"]

# In correlations a shock counts for at most this, so that one bad tick cannot decide them.
LARGEST_SHOCK = 12.0
_LARGEST_RETURN = 20.0  # likewise, in mean absolute returns
# The fallback's volatility starts from the typical asset's, with the weight of so many returns.
_PRIOR_RETURNS = 5


class Filtered(NamedTuple):
    """The margins' paths, with NaN where an asset has no return or one that starts its filter."""

    state: State
    status: Int[Array, " asset"]
    modelled: Mask  # the others have the fallback
    relative: Vector  # each asset's volatility over the typical one
    mean: Table
    spread: Table
    shocks: Table  # what the dependence sees
    loglik: Vector  # each margin's part, where the portfolio has a likelihood
    twins: gaps.Twins


class Scoring(NamedTuple):
    """How a portfolio with a likelihood reads a return: its shock, and its margin's term.

    The shock is `all_dates(each_date(law, y))`, so that a costly part can stay out of the loop.
    """

    each_date: Callable[[Law, Scalar], Scalar]
    all_dates: Callable[[Array], Array]
    term: Callable[[Law, Scalar], Scalar]


class Shocks(NamedTuple):
    """The shocks without gaps, on the dates that have any; then zeros."""

    values: Float[Array, "time asset"]
    observed: Bool[Array, "time asset"]  # the others were filled in, or follow a gap
    days: Int[Array, ""]
    modelled: Mask
    filling: gaps.Filling


def observed(window: Window) -> Bool[Array, "asset time"]:
    """The dates on which an asset has a return, and all the inputs that its model reads."""
    seen = jnp.isfinite(window.values) & window.valid[:, None]
    for x in (input_values(window) or {}).values():
        seen &= jnp.isfinite(x)
    return seen.T


def bridged(window: Window) -> tuple[Window, gaps.Twins]:
    """Fill the gaps of each asset that has a twin, as a fund has in its index.

    Filters that saw different dates would disagree on the volatility, and so undo a hedge. An
    asset's inputs are not filled, so a window with inputs stays as it is.
    """
    values, twins = gaps.bridged(window.values.T, observed(window), _LARGEST_RETURN)
    if window.inputs:
        return window, twins._replace(slope=twins.slope * jnp.nan)
    values = jnp.where(jnp.isfinite(values.T), values.T, window.values)
    return dataclasses.replace(window, values=values), twins


def columns_of(window: Window) -> Window:
    """A window for each asset, along a leading axis, of its own and its `bridged` dates."""
    return _closed_up(bridged(window)[0])


def dates_of(window: Window) -> Bool[Array, "asset time"]:
    """The dates that `columns_of` keeps."""
    return observed(bridged(window)[0])


def _closed_up(window: Window) -> Window:
    def column(seen: Array, day: core.Day) -> Window:
        y, x = jax.tree.map(lambda values: gaps.packed(values, seen), day)
        return Window.of(y, window.init, jnp.maximum(seen.sum(dtype=jnp.int32), 1), x)

    return jax.vmap(column, (0, 1))(observed(window), core.Day(window.values, input_values(window)))


def moments(margin: Model, state: State) -> tuple[Scalar, Scalar]:
    law = margin.predict(state)
    return jnp.asarray(law.mean, float), jnp.asarray(law.spread, float)


def typical(spread: Float[Array, "asset ..."], counted: Bool[Array, "asset ..."]) -> Array:
    """The geometric mean, on which a column in other units has little effect."""
    logs = jnp.log(jnp.where(counted, spread, 1))
    return jnp.exp(logs.sum(axis=0) / counted.sum(axis=0).astype(spread.dtype))


def filtered(
    margins: Model,
    window: Window,
    least: Int[Array, ""] | int,
    scoring: Callable[[Model, State], Scoring] | None,
) -> Filtered:
    """Run each asset's filter. `margins` has a leading axis of assets, which need `least` returns.

    Without `scoring`, the shocks are standardised residuals, and a margin with any status is
    unsound.
    """

    def run(margin: Model, column: Window, seen: Array) -> tuple:
        state, days, count = core.begin(margin, column)
        rule = scoring and scoring(margin, state)

        def step(carry: tuple, day: core.Day) -> tuple[tuple, tuple[Scalar, ...]]:
            (state, status, total), outputs = carry, moments(margin, carry[0])
            if rule is None:
                after = core.update(margin, state, *day)
            else:
                law, (after, log_density) = margin.predict(state), core.step(margin, state, *day)
                total += rule.term(law, log_density)
                outputs += (rule.each_date(law, day.y),)  # type: ignore[assignment]
            return (after, jnp.maximum(status, margin.status(after)), total), outputs

        start = (state, jnp.zeros((), jnp.int32), jnp.zeros((), column.values.dtype))
        (state, status, total), (mean, spread, *read) = scan(step, start, days, count)
        sound = (column.size >= least) & (column.variance > 0)
        if rule is None:
            shocks, (last_mean, last_spread) = (days.y - mean) / spread, moments(margin, state)
            usable = (jnp.arange(len(mean)) >= jnp.asarray(count)) | (
                jnp.isfinite(mean + spread) & (spread > 0)
            )
            sound &= usable.all() & jnp.isfinite(last_mean + last_spread) & (last_spread > 0)
            sound &= status == 0
        else:
            # A margin with nothing to estimate cannot fail, and `hs` has no density.
            sound &= jnp.isfinite(total) | (not find_leaves(margin))
            shocks = rule.all_dates(read[0])
        return (
            state,
            status,
            sound,
            total,
            *(gaps.unpacked(a, seen) for a in (mean, spread, shocks)),
        )

    window, twins = bridged(window)
    state, status, modelled, loglik, mean, spread, shocks = eqx.filter_vmap(run)(
        margins, _closed_up(window), observed(window)
    )
    level = typical(spread, modelled[:, None] & jnp.isfinite(spread))
    compared = jnp.isfinite(window.values.T) & jnp.isfinite(level)
    squares = jnp.where(compared, (window.values.T / level) ** 2, 0).sum(axis=1)
    returns = compared.sum(axis=1).astype(squares.dtype)
    relative = jnp.sqrt((_PRIOR_RETURNS + squares) / (_PRIOR_RETURNS + returns))
    own, fallback = modelled[:, None], jnp.where(compared, relative[:, None] * level, jnp.nan)
    return Filtered(
        state,
        jnp.where(modelled, status, 0),
        modelled,
        relative,
        jnp.where(own, mean, jnp.where(compared, 0, jnp.nan)),
        jnp.where(own, spread, fallback),
        jnp.where(own, shocks, jnp.nan),
        jnp.where(modelled, loglik, 0),
        twins,
    )


def shocks_of(found: Filtered) -> Shocks:
    seen = jnp.isfinite(found.shocks)
    values, filling = gaps.filled(found.shocks, seen, LARGEST_SHOCK)
    live = seen.any(axis=0)
    values, seen = (gaps.packed(table.T, live) for table in (values, gaps.single_days(seen)))
    return Shocks(values, seen, live.sum(dtype=jnp.int32), found.modelled, filling)
