"""The log-linear realised GARCH."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.distributions.catalogue import law_name, random_laws
from jaxrisk.models import core
from jaxrisk.models.volatility.base import InLogs, log_uniform
from jaxrisk.models.volatility.lags import advanced, first_weight, lag_weights, still_due
from jaxrisk.models.volatility.measured import ReadsMeasure
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.parameters.structured import StablePolynomial
from jaxrisk.window import Window

_MAX_PERSISTENCE = 0.9999


class RealisedState(NamedTuple):
    level: Scalar  # the log variance
    floor: Scalar
    due: tuple[Scalar, ...]  # what older lags add on the days to come


def _omega_bound(side: int) -> Callable[[Any, Window], Scalar]:
    """Bound omega around the value at which the mean measure gives the window's variance."""

    def bound(model: Any, window: Window) -> Scalar:
        rest, reaction = 1 - model.beta.sum(), model.gamma.sum()
        centre = rest * jnp.log(window.variance) - reaction * jnp.log(model.mean_measure(window))
        return centre + side * (5 * rest + 0.01)

    return bound


def _xi_bound(side: int) -> Callable[[Any, Window], Scalar]:
    def bound(model: Any, window: Window) -> Scalar:
        centre = jnp.log(model.mean_measure(window)) - model.phi * jnp.log(window.variance)
        return centre + 8 * side

    return bound


def _most_phi(model: Any, _: Window) -> Scalar:
    """Return the upper bound on phi that keeps the persistence below one."""
    room, reaction = _MAX_PERSISTENCE - model.beta.sum(), model.gamma.sum()
    return room / jnp.maximum(reaction, room / 3)


class RealGARCH(ReadsMeasure, core.ScoresInputs, InLogs):
    """The log-linear realised GARCH of Hansen, Huang and Shek (2012).

        log h_t = omega + sum of beta_i log h_{t-i} + sum of gamma_j log x_{t-j}
        log x_t = xi + phi log h_t + tau1 z_t + tau2 (z_t^2 - 1) + sigma_u u_t

    h is the conditional variance of the return y, z = y / sqrt(h), x the measure of the day's
    variance, and u standard normal. The second equation draws x along simulated paths. A measure of
    zero counts as missing: it is not scored, and that equation's mean takes its place.

    The likelihood is that of y and log x together. Only its part for y, the sum of the predictive
    log-densities, can be compared with the likelihood of another kind of model.

    Args:
        law: Of z; normal by default. With a skewed law, whose parameter is `xi` too, results call
            the measure's intercept `xi_u`.
        beta, gamma: The orders, as in the paper, or lists of coefficients.
        omega, xi, phi, tau1, tau2, sigma_u: The first start of their estimation. The persistence,
            sum(beta) + phi sum(gamma), stays below one while phi is free.
        inputs: The measure's name; by default `rv`, or `range` where there is no `rv`.

    Example:
        >>> model = RealGARCH(StudentT(), beta=[0.7], gamma=[0.45, -0.18])
        >>> model.name, round(float(model.persistence), 2)
        ('zero-realgarch12-std', 0.97)
    """

    law: Law
    beta: Float[Array, " p"] = param(dataclasses.MISSING, StablePolynomial(1))
    gamma: Float[Array, " q"] = param(dataclasses.MISSING, Interval(-1.0, 1.5))
    phi: Number = param(1.0, Interval(0.0, _most_phi, bend=-3.0))
    omega: Number = param(0.1, Interval(_omega_bound(-1), _omega_bound(1)))
    xi: Number = param(
        -0.3,
        Interval(_xi_bound(-1), _xi_bound(1)),
        lambda model: "xi_u" if "xi" in vars(model.law) else "xi",
    )
    tau1: Number = param(-0.07, Interval(-1.0, 1.0))
    tau2: Number = param(0.07, Interval(-1.0, 1.0))
    sigma_u: Number = param(0.6, Interval(0.05, 5.0, bend=3.0))

    def __init__(
        self,
        law: Law = Normal(),  # noqa: B008
        beta: int | ArrayLike = 1,
        gamma: int | ArrayLike = 1,
        omega: float = 0.1,
        xi: float = -0.3,
        phi: float = 1.0,
        tau1: float = -0.07,
        tau2: float = 0.07,
        sigma_u: float = 0.6,
        *,
        inputs: Any = None,
    ) -> None:
        self.law, self.inputs = law, inputs
        self.beta, self.gamma = lag_weights("beta", beta, 0.65), lag_weights("gamma", gamma, 0.32)
        self.omega, self.xi, self.phi = omega, xi, phi  # type: ignore[assignment]
        self.tau1, self.tau2, self.sigma_u = tau1, tau2, sigma_u  # type: ignore[assignment]

    @property
    def persistence(self) -> Scalar:
        return self.beta.sum() + self.phi * self.gamma.sum()

    @property
    def long_run_level(self) -> Scalar:
        return (self.omega + self.xi * self.gamma.sum()) / (1 - self.persistence)

    def init(self, window: Window) -> RealisedState:
        level, floor = super().init(window)
        due = still_due(self.beta * level, self.gamma * (self.xi + self.phi * level))
        return RealisedState(level, floor, due)

    def _mean_log_measure(self, state: RealisedState, y: Scalar) -> Scalar:
        z = y * self.inverse_scale(state.level)
        return (self.xi - self.tau2) + self.phi * state.level + z * (self.tau1 + self.tau2 * z)

    def _log_measure(self, state: RealisedState, y: Scalar, x: Any) -> Scalar:
        seen = x[self.measure] > 0
        logarithm = jnp.log(jnp.where(seen, x[self.measure], 1))
        return jnp.where(seen, logarithm, self._mean_log_measure(state, y))

    def update(self, state: RealisedState, y: Scalar, x: core.Inputs = None) -> RealisedState:
        measure = self._log_measure(state, y, x)
        total, due = advanced(
            state.due, [b * state.level for b in self.beta], [g * measure for g in self.gamma]
        )
        return RealisedState(self.limited(self.omega + total, state.floor), state.floor, due)

    def step(
        self, state: RealisedState, y: Scalar, x: core.Inputs = None
    ) -> tuple[RealisedState, Scalar]:
        after, of_return = super().step(state, y, x)
        return after, of_return + self.input_logpdf(state, y, x)

    @property
    def _scores_each_date(self) -> bool:
        return False

    def input_logpdf(self, state: RealisedState, y: Scalar, x: Any) -> Scalar:
        u = (self._log_measure(state, y, x) - self._mean_log_measure(state, y)) * (1 / self.sigma_u)
        peak = -jnp.log(self.sigma_u) - 0.5 * math.log(2 * math.pi)
        return jnp.where(x[self.measure] > 0, peak - 0.5 * u * u, 0)

    def drawn_inputs(
        self, state: RealisedState, y: Scalar, key: PRNGKeyArray, x: core.Inputs
    ) -> core.Inputs:
        u = jax.random.normal(key, dtype=state.level.dtype)
        # A wild shock must not overflow; the ceiling on the variance is far lower than this.
        most = 0.5 * math.log(jnp.finfo(u.dtype).max)
        drawn = jnp.clip(self._mean_log_measure(state, y) + self.sigma_u * u, -most, most)
        return (x or {}) | {self.measure: jnp.exp(drawn)}

    def _scored_blocks(self, days: Any) -> tuple[int, Any]:
        """Score every day, but refuse a bootstrap that would lack the days' measures."""
        core.require_given_inputs(self, "the bootstrap")
        return 1, 0

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        decay, gamma = log_uniform(rng, np.full(count, 0.005), 0.2), rng.uniform(0.08, 0.5, count)
        xi, level = rng.normal(-0.3, 0.3, count), rng.normal(-0.2, 0.7, count)
        return self._with(
            law=random_laws(self.law, rng, count),
            beta=first_weight(1 - decay - gamma, self.beta),
            gamma=first_weight(gamma, self.gamma),
            omega=decay * level - gamma * xi,
            xi=xi,
            sigma_u=rng.uniform(0.3, 1.0, count),
        )

    def default_name(self) -> str:
        orders = f"{len(self.beta)}{len(self.gamma)}"
        return f"zero-realgarch{orders * (orders != '11')}-{law_name(self.law)}"
