"""What a device computes for each window besides its fit."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Integer, PRNGKeyArray

from jaxrisk.distributions.atom import probability_transform
from jaxrisk.models import core
from jaxrisk.models.core import Model, State
from jaxrisk.risk import outlook
from jaxrisk.risk.compounding import compounded
from jaxrisk.risk.contributions import contributions
from jaxrisk.risk.measures import Measures, multi_day_risk, one_day_risk, predictive_law
from jaxrisk.risk.request import Request
from jaxrisk.rolling import scores
from jaxrisk.runtime.batches import map_live, map_steps_in_groups, swapped
from jaxrisk.runtime.compilation import compiled
from jaxrisk.sliding import SlidingWindows
from jaxrisk.window import Window

# Windows that are simulated side by side. They share their random numbers, which cost more than
# the recursion, and together stay within a CPU's cache.
_SIMULATED_AT_ONCE = 8
# An accelerator takes as many as hold this many simulated returns.
_ACCELERATOR_PATH_DAYS = 2**26


class Task(eqx.Module):
    """One model's forecasts at one step, or at each of several."""

    model: Model
    seed: Integer[ArrayLike, ""]
    first_day: Int[ArrayLike, "*step"]  # within the chain; it picks the random numbers
    request: Request = eqx.field(static=True)
    crps: bool = eqx.field(static=True)
    is_estimated: bool = eqx.field(default=False, static=True)  # `model` has its parameters


@compiled
def forecast_steps(
    task: Task,
    fitted: Model,
    sliding: SlidingWindows,
    rows: Int[Array, "step row"],
    weights: Float[Array, "step row day asset"] | None,
    live: Bool[Array, "step row day"],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """`forecast_rows` at each step that has a live row, in one call from the host.

    The results are by row and then step, the order in which the host keeps them.
    """

    def one_step(days: Array, fitted: Model, *rest: Any) -> Any:
        return forecast_rows(dataclasses.replace(task, first_day=days[0]), fitted, sliding, *rest)

    days = jnp.broadcast_to(jnp.asarray(task.first_day)[:, None], rows.shape)
    items = (days, fitted, rows, weights, live)
    return swapped(map_steps_in_groups(one_step, items, live.any(axis=2)))


def forecast_rows(
    task: Task,
    fitted: Model,
    sliding: SlidingWindows,
    rows: Int[Array, " row"],
    weights: Float[Array, "row day asset"] | None,
    live: Bool[Array, "row day"],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Forecasts for each row and day, with the filter updated daily, and later-stage parameters."""
    request, windows = task.request, jax.vmap(sliding.window)(rows)
    future = core.Day(*jax.vmap(lambda row: sliding.following(row, live.shape[1]))(rows))

    def prepare(fitted: Model, window: Window) -> tuple[Model, State, outlook.Outlooks, Array]:
        model = task.model if task.is_estimated else core.completing(fitted, task.model, window)
        state, status = core.absorb(model, window)
        return model, state, outlook.outlooks(window) if request.longer_horizons else {}, status

    models, *start = eqx.filter_vmap(prepare)(fitted, windows)

    def day(carry: list, today: tuple) -> tuple[list, dict]:
        (states, outlooks, status), (index, days, weights, live) = carry, today
        key = jax.random.fold_in(jax.random.key(task.seed), task.first_day + index)

        def tomorrow(
            model: Model, state: State, day: core.Day, weights: Array | None, window: Window
        ) -> tuple:
            columns = _about_law(task, model, state, day.y, weights, window, key)
            risk = (
                one_day_risk(model, state, weights, request, key) if 1 in request.horizons else {}
            )
            after = core.update(model, state, *day)
            code = jnp.asarray(model.status(after), jnp.int32)
            return {k: jnp.asarray(v, day.y.dtype) for k, v in columns.items()}, risk, after, code

        def further(
            model: Model, state: State, known: outlook.Outlooks, weights: Array | None
        ) -> Measures:
            x = outlook.expected(known, request.horizons[-1])
            return multi_day_risk(model, state, weights, request, key, x)

        def by_asset(model: Model, state: State, known: outlook.Outlooks, weights: Array) -> Array:
            x = outlook.expected(known, request.horizons[-1])
            return contributions(model, state, weights, request, key, x)

        columns, risk, after, code = eqx.filter_vmap(tomorrow)(
            models, states, days, weights, windows
        )
        if request.longer_horizons:
            longer = map_live(further, (models, states, outlooks, weights), live, _at_once(request))
            risk = {
                k: jnp.concatenate([risk[k], v], axis=1) if risk else v for k, v in longer.items()
            }
        if request.contributions:
            items = (models, states, outlooks, weights)
            risk["contributions"] = map_live(by_asset, items, live, _at_once(request))
        carry = [after, outlook.after(outlooks, days.x), jnp.maximum(status, code)]
        return carry, columns | risk | {"status": status}

    by_day = jax.tree.map(lambda a: a.swapaxes(0, 1), (future, weights, live))
    columns = lax.scan(day, start, (jnp.arange(live.shape[1]), *by_day))[1]
    later = eqx.filter_vmap(core.later_parameters, axis_size=len(live))(models)
    return jax.tree.map(lambda a: a.swapaxes(0, 1), columns), later


def _at_once(request: Request) -> int:
    if jax.default_backend() == "cpu":
        return _SIMULATED_AT_ONCE
    windows = _ACCELERATOR_PATH_DAYS // (request.paths * request.horizons[-1])
    return 1 << max(windows.bit_length() - 1, 0)


def _about_law(
    task: Task,
    model: Model,
    state: State,
    y: Array,
    weights: Array | None,
    window: Window,
    key: PRNGKeyArray,
) -> dict[str, ArrayLike]:
    """The moments of tomorrow's law, and its scores at the outcome. NaN for a model with none."""
    if not core.has_law(model):
        return dict.fromkeys(("mean", "volatility", "pit", "log_score"), jnp.nan)
    law = predictive_law(model, state, weights, task.request, key)
    # An asset without a return on the date earns nothing.
    outcome = (
        y if weights is None else compounded(jnp.nan_to_num(y), task.request.compound) @ weights
    )
    columns: dict[str, ArrayLike] = {"mean": law.mean, "volatility": law.spread}
    # The key repeats from chain to chain, and the count of zeros tells their windows apart.
    own_key = jax.random.fold_in(key, (window.valid & (window.values.T == 0)).sum())
    columns |= {
        "pit": probability_transform(law, outcome, own_key),
        "log_score": law.logpdf(outcome),
    }
    return columns | (scores.sketch(law, outcome, window, weights) if task.crps else {})
