"""Dynamic conditional correlation (Engle, 2002)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxrisk.distributions import Law, Normal
from jaxrisk.distributions.copulas.elliptical import DEGREES_OF_FREEDOM
from jaxrisk.distributions.copulas.family import CopulaLaw
from jaxrisk.distributions.copulas.joint import EllipticalLaw, Matrix, elliptical_logpdf
from jaxrisk.errors import check_choice
from jaxrisk.models import core
from jaxrisk.models.copulas.copula import DEFAULT_MARGIN
from jaxrisk.models.copulas.dependence import dependence_lanes
from jaxrisk.models.copulas.two_step import TwoStep, TwoStepState, Vector
from jaxrisk.models.core import Model, Search, State
from jaxrisk.models.volatility.base import log_uniform
from jaxrisk.parameters import Interval, param
from jaxrisk.window import Window

_MOST_PERSISTENCE = 0.9999
# Added to the target's diagonal, so that a window in which two series coincide can be factorised.
_RIDGE = 1e-8


class CorrelationState(NamedTuple):
    q: Matrix
    target: Matrix


class CorrelationFilter(core.SeveralAssets, Model):
    """Q' = (1 - a - b) S + a e e' + b Q, where S is the window's mean of e e'."""

    a: Scalar = param(0.02, Interval(0.0, lambda m, _: _MOST_PERSISTENCE - m.b, bend=5.0))
    b: Scalar = param(0.95, Interval(0.0, lambda m, _: _MOST_PERSISTENCE - m.a, bend=-5.0))
    nu: Scalar | None = param(None, DEGREES_OF_FREEDOM)

    def init(self, window: Window) -> CorrelationState:
        shocks = jnp.asarray(window.values)
        ridge = _RIDGE * jnp.eye(shocks.shape[1], dtype=shocks.dtype)
        target = shocks.T @ shocks / window.size + ridge
        return CorrelationState(target, target)

    def predict(self, state: CorrelationState) -> EllipticalLaw:
        zeros = jnp.zeros_like(state.q[0])
        return EllipticalLaw(zeros, zeros + 1, state.q, self.nu)

    def update(self, state: CorrelationState, y: Vector) -> CorrelationState:
        q = (1 - self.a - self.b) * state.target + self.a * y * y[:, None] + self.b * state.q
        return state._replace(q=q)

    def loglik(self, window: Window) -> Scalar:
        """Only the linear recursion is in the loop. The matrices are factorised all at once."""
        start, shocks = self.init(window), jnp.asarray(window.values)
        path = jax.lax.scan(
            lambda q, y: (self.update(start._replace(q=q), y).q, q), start.q, shocks
        )[1]
        terms = elliptical_logpdf(jnp.moveaxis(path, 0, -1), shocks.T, self.nu)
        return jnp.where(window.valid, terms, 0).sum()

    @property
    def search(self) -> Search:
        return Search(starts=2, carried=2, lanes=dependence_lanes())

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        a = log_uniform(rng, np.full(count, 0.003), 0.08)
        return self._with(a=a, b=1 - a - log_uniform(rng, np.full(count, 0.003), 0.4))

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return [{"persistence": self.a + self.b}]


class DCC(TwoStep):
    """Each asset's mean and volatility follow `margin`, and their correlations a DCC(1, 1).

        Q' = (1 - a - b) S + a e e' + b Q    (Engle, 2002)

    e holds the standardised residuals, S is the window's mean of e e', and Q scaled to a unit
    diagonal is their correlation matrix. The standardised residuals are jointly normal or t, so a
    portfolio's one-day law is exact. The margin's own law serves only to estimate it.

    Args:
        margin: A name or a model of one series, which is fitted to each asset.
        law: "norm" or "std"; by default "norm" if that is the margin's law, and else "std".

    Example:
        >>> DCC("garch-norm").name
        'dcc-garch-norm'
    """

    def __init__(self, margin: str | Model = DEFAULT_MARGIN, law: str | None = None) -> None:
        self._set_margin(margin)
        chosen = check_choice("law", law or _usual_law(self.margins[0]), ("norm", "std"))
        self.dependence = CorrelationFilter(nu=None if chosen == "norm" else 8.0)  # type: ignore[arg-type]

    def predict(self, state: TwoStepState) -> EllipticalLaw:
        standard = self.dependence.predict(state.dependence)
        return EllipticalLaw(*self._moments(state.margins), standard.q, standard.nu)

    def _moments(self, states: State) -> tuple[Vector, Vector]:
        def moments(margin: Model, state: State) -> tuple[Scalar, Scalar]:
            law = margin.predict(state)
            return jnp.asarray(law.mean, float), jnp.asarray(law.spread, float)

        return self.each(moments, states)

    def shock(self, law: Law, y: Scalar) -> Scalar:
        return (y - law.mean) / law.spread

    def margin_term(self, law: Law, log_density: Scalar) -> Scalar:
        return -jnp.log(law.spread)

    def drawing(self, state: TwoStepState) -> Callable[[State, Vector], Vector]:
        def returns(states: State, shocks: Vector) -> Vector:
            mean, spread = self._moments(states)
            return mean + spread * shocks

        return returns

    def has_shortfall(self, state: TwoStepState, upper: bool) -> bool:
        return True

    def copula_of(self, state: State) -> CopulaLaw:
        return self.dependence.predict(state).copula

    def default_name(self) -> str:
        law = "norm" if self.dependence.nu is None else "std"  # type: ignore[attr-defined]
        return f"dcc{f'[{law}]' * (law != _usual_law(self.margins[0]))}-{self.margin_name}"


def _usual_law(margin: Model) -> str:
    def is_law(node: Any) -> bool:
        return isinstance(node, Law)

    laws = filter(is_law, jax.tree.leaves(margin, is_leaf=is_law))
    return "norm" if all(isinstance(law, Normal) for law in laws) else "std"
