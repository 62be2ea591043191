"""Expectation-maximisation for any model whose predictive law is a mixture over regimes."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree, Scalar

from jaxrisk.inference.search.bfgs import bounded_bfgs
from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.inference.search.queue import Jobs
from jaxrisk.models import Model, core
from jaxrisk.models.core import State
from jaxrisk.models.core.filtering import filter_path
from jaxrisk.parameters.space import Coordinates
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.loops import scan, scan_sum
from jaxrisk_kernels.numerics import markov

_M_STEP_EVALUATIONS = 5
_SHORTENINGS = (1.0, 0.5, 0.1)


@dataclasses.dataclass(frozen=True)
class EMStarts:
    """Moves each fresh start by `iterations` of EM, `lanes` of them side by side."""

    iterations: int
    lanes: int

    def place(
        self, objective: Likelihood, data: PyTree, job: Jobs, position: Array, number: Array
    ) -> Jobs:
        return job._replace(start=em_path(objective, job.start, data, self.iterations)[0])


def em_path(
    objective: Likelihood, point: Coordinates, data: PyTree, iterations: int
) -> tuple[Coordinates, Float[Array, " iteration"]]:
    """The point after the iterations, and the log-likelihood after each."""
    space, window = objective.space, objective.window(data)
    optimizer = bounded_bfgs(*space.box)

    def iterate(carry: tuple, _: None) -> tuple[tuple, Scalar]:
        point, loss, memory = carry
        expectations = _e_step(space.decode(point, window), window)

        def m_step(inner: tuple, _: None) -> tuple[tuple, None]:
            trial, state = inner
            expected = jax.value_and_grad(
                lambda u: -_expected_loglik(space.decode(u, window), window, *expectations)
            )
            value, gradient = expected(trial)
            step, state = optimizer.update(gradient, state, trial, value=value, tolerance=0.0)
            return (trial + step, state), None

        state = optimizer.init(point)._replace(memory=memory)  # type: ignore[attr-defined]
        state = lax.scan(m_step, (point, state), length=_M_STEP_EVALUATIONS)[0][1]
        candidates = point + jnp.array(_SHORTENINGS, point.dtype)[:, None] * (state.best - point)
        losses = jnp.nan_to_num(
            lax.map(functools.partial(objective, data=data), candidates), nan=jnp.inf
        )
        better = losses.min() < loss
        point, loss = (
            jnp.where(better, candidates[losses.argmin()], point),
            jnp.minimum(losses.min(), loss),
        )
        return (point, loss, state.memory), -loss

    memory = optimizer.init(point).memory  # type: ignore[attr-defined]
    start = (point, jnp.nan_to_num(objective(point, data), nan=jnp.inf), memory)
    (point, *_), logliks = lax.scan(iterate, start, length=iterations)
    return point, logliks


def _e_step(model: Model, window: Window) -> tuple[Array, Array]:
    """Smoothed probabilities, and the expected number of each move between regimes."""
    filtered = filter_path(
        model, window, lambda _, y, state: core.regime_probabilities(model, state)
    )
    transition = core.regime_transition(model)
    real = window.valid[len(window.values) - len(filtered) :, None]

    def back(later: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        """Smooth one date backwards. Padding passes on a ratio of one, and has no effect."""
        filtered, next_is_real = now
        predicted = markov.predict_regimes(tuple(filtered), transition)
        ratio = jnp.where(next_is_real, later / jnp.stack(predicted), 1)
        smoothed = filtered * jnp.stack(markov.predict_regimes(tuple(ratio), transition.T))
        return smoothed, (smoothed, jnp.where(next_is_real, ratio, 0))

    follows = jnp.concatenate([real[1:], jnp.zeros((1, 1), bool)])
    smoothed, ratios = (
        a[::-1] for a in scan(back, filtered[-1], (filtered[::-1], follows[::-1]))[1]
    )
    return smoothed, transition * (filtered.T @ ratios)


def _expected_loglik(model: Model, window: Window, smoothed: Array, moves: Array) -> Scalar:
    """The expected log-likelihood of returns and regimes, under the smoothed probabilities."""

    def step(state: State, today: tuple[core.Day, markov.Regimes]) -> tuple[State, Scalar]:
        day, weights = today
        pairs = zip(weights, model.predict(state).components, strict=True)
        return core.update(model, state, *day), markov.total(
            w * law.logpdf(day.y) for w, law in pairs
        )

    state, days, count = core.begin(model, window)
    transition = core.regime_transition(model)
    first = smoothed[0] @ jnp.log(jnp.stack(markov.stationary(transition)))
    returns = scan_sum(step, state, (days, tuple(smoothed.T)), count)
    return returns + first + (moves * jnp.log(transition)).sum()
