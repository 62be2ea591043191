"""The factor hidden Markov model, whose factors have constant variances."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxrisk.errors import check_count
from jaxrisk.models.factors.base import FactorModel, FactorState
from jaxrisk.models.factors.parts import ProbabilityRows
from jaxrisk.parameters import param
from jaxrisk_kernels.numerics import factors as kernel
from jaxrisk_kernels.numerics import markov

LogDensities = tuple[Array, ...]

_MOST_COMPONENTS = 8


class FactorHMM(FactorModel):
    """A hidden chain picks a factor analyser, or a mixture of them. The likelihood is exact.

    In each component, returns are mu + loadings z + specific noise, with z the factors (Saidane,
    2022).

    Args:
        factors: How many; at most the number of assets. Each is standard normal.
        regimes: With one, and one component, it is classical factor analysis.
        components: Of each regime's mixture. Each has its own means, loadings and noise.
        rule, draws: As for `FHMV`.

    Example:
        >>> FactorHMM(factors=1, regimes=2, components=2).name
        'ms2-factor1-mix2'
    """

    shares: Float[Array, "regime component"] | None = param(
        dataclasses.MISSING, ProbabilityRows(), "share"
    )

    def __init__(
        self,
        factors: int = 1,
        regimes: int = 1,
        components: int = 1,
        *,
        rule: str = "mixture",
        draws: int | None = None,
    ) -> None:
        size = check_count("the number of components", components, most=_MOST_COMPONENTS)
        self._set_up(factors, regimes, size, rule, draws)
        self.shares = np.full((regimes, size), 1 / size) if size > 1 else None  # type: ignore[assignment]

    def component_shares(self) -> Float[Array, "regime component"]:
        return super().component_shares() if self.shares is None else jnp.asarray(self.shares)

    @property
    def unidentified(self) -> int:
        """Count the parameters beyond those of a full covariance, past Ledermann's bound."""
        if any(name.startswith(("loadings", "specific")) for name in (*self.fixed, *self.shared)):
            return 0
        spare = self.n_assets - self.n_factors
        return len(self.components) * max(self.n_assets + self.n_factors - spare**2, 0) // 2

    def _unit_variances(self) -> kernel.Factors:
        return (jnp.ones(()),) * self.n_factors

    def _evidence(self, values: Float[Array, "*time asset"]) -> LogDensities:
        pairs = zip(self.components, self.projections(values), strict=True)
        logs = [kernel.condition(c.gram, self._unit_variances(), p).log_density for c, p in pairs]
        if self.shares is None:
            return tuple(logs)
        size = self.shares.shape[1]
        return tuple(
            markov.hamilton_step(tuple(shares), logs[k * size : (k + 1) * size])[1]
            for k, shares in enumerate(self.shares)
        )

    def _filter(self, state: FactorState, evidence: LogDensities) -> tuple[FactorState, Scalar]:
        predicted = markov.predict_regimes(state.chain, self.regime_transition())
        chain, loglik = markov.hamilton_step(predicted, evidence)
        return state._replace(chain=chain), loglik

    def _survive(self, state: FactorState, evidence: LogDensities) -> tuple[kernel.Survival, tuple]:
        by_move = [[log_density] * len(evidence) for log_density in evidence]
        return kernel.survive(state.chain, state.begun, self.regime_transition(), by_move), ()

    def _next_variances(self, state: FactorState) -> tuple[kernel.Factors, ...]:
        return (self._unit_variances(),) * len(self.regimes)

    def _rearranged(self, order: Array, within: Array, signs: Array) -> Self:
        if self.shares is None:
            return self
        shares = jnp.take_along_axis(self.component_shares()[order], within, 1)
        return eqx.tree_at(lambda model: model.shares, self, shares)

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return [{} for _ in self.regimes]

    def default_name(self) -> str:
        size = len(self.components) // len(self.regimes)
        return self._named_as(f"factor{self.n_factors}" + f"-mix{size}" * (size > 1))
