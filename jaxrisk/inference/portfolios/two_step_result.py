"""The results that only copula and DCC models have."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Scalar

from jaxrisk.distributions import Mixture
from jaxrisk.distributions.copulas.family import Association
from jaxrisk.errors import check_choice, check_count, check_level
from jaxrisk.inference.portfolios import covariance
from jaxrisk.inference.portfolios.result import PortfolioFit
from jaxrisk.inference.results import paths
from jaxrisk.models import Model
from jaxrisk.models.core import State
from jaxrisk.models.core.filtering import filter_path
from jaxrisk.models.portfolios.two_step import TwoStep
from jaxrisk.risk.systemic import conditional_risk
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.runtime.precision import in_float64
from jaxrisk.window import Window


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TwoStepFit(PortfolioFit):
    """A fit of margins and their dependence. Regimes are those of the dependence.

    Example:
        >>> table = jaxrisk.load("sp500")[-600:].to_frame().join(jaxrisk.load("nasdaq"))
        >>> bool(jaxrisk.fit("dcc", table).correlations().iloc[-1].item() > 0.8)
        True
    """

    @property
    def _stage(self) -> TwoStep:
        return self.estimated_stage  # type: ignore[return-value]

    @functools.cached_property
    @in_float64
    def _shocks(self) -> Window:
        """What the dependence was fitted to, without its padding."""
        data = to_host(covariance.dependence_data(self._stage, self.sample.window))
        return dataclasses.replace(data, values=data.values[: data.count], count=None)

    @functools.cached_property
    @in_float64
    def _covariances(self) -> dict[str, np.ndarray]:
        """Return the estimates' covariances, by the Hessian and by the sandwich.

        The Hessian takes each step alone; the sandwich carries the margins' error onwards.
        """
        steps, names = self._of_margins + self._of_dependence, pd.Index(self._space.names)
        places = names.get_indexer([name for step in steps for name in step.names])
        sandwich = np.full((len(names),) * 2, np.nan)
        found = covariance.stacked_sandwich(self._stage, self._estimation_window, steps)
        sandwich[np.ix_(places, places)] = found
        return {"hessian": self._by_step(0.0)["hessian"] + 0 * sandwich, "sandwich": sandwich}

    @functools.cached_property
    @in_float64
    def _regime_paths(self) -> tuple[np.ndarray, ...]:
        return to_host(paths.regimes(self._stage.dependence, self._shocks))

    @functools.cached_property
    @in_float64
    def dependence_loglik(self) -> float:
        """What the second step maximised: for a copula, the log-likelihood beyond the margins'."""
        return float(_loglik(self._stage.dependence, self._shocks))

    @functools.cached_property
    @in_float64
    def _associations(self) -> tuple[np.ndarray, Association]:
        return to_host(_association_paths(self._stage, self._shocks))

    def _by_pair(self, measure: str, regime: int | None) -> pd.DataFrame:
        weights, associations = self._associations
        values = getattr(associations, measure)
        if regime is None:
            values = (weights[..., None] * values).sum(axis=1)
        else:
            values = values[:, check_count("regime", regime, most=weights.shape[1]) - 1]
        pairs = pd.MultiIndex.from_tuples(list(itertools.combinations(self.returns.columns, 2)))
        return self._dated(values, measure, pairs)

    def correlations(self, regime: int | None = None) -> pd.DataFrame:
        """The copula's correlation of each pair on each date, given the returns before it.

        Regimes count by their predicted probabilities, unless one is picked, from 1. Clayton,
        Gumbel and Frank give sin(pi tau / 2), the correlation with the same Kendall's tau.
        """
        return self._by_pair("correlation", regime)

    def tail_dependence(self, tail: str = "lower", regime: int | None = None) -> pd.DataFrame:
        """The limiting chance that one of a pair is extreme if the other is, by date."""
        return self._by_pair(f"{check_choice('tail', tail, ('lower', 'upper'))}_tail", regime)

    @in_float64
    def covar(
        self,
        given: str,
        level: float = 0.05,
        distress: float | None = None,
        *,
        at: bool = False,
        side: str = "long",
    ) -> pd.DataFrame:
        """Tomorrow's VaR and ES of each other asset, alone and if `given` is in distress.

        Args:
            level: The tail probability of var, es, covar and coes.
            distress: That of the VaR which `given` falls beyond; by default `level`.
            at: Let `given` be exactly at its VaR, and not anywhere beyond it.
            side: "short" takes the right tails.

        Returns:
            var, es, covar, coes, and delta_covar: covar less its value for a `distress` of 0.5.
        """
        columns = list(self.returns.columns)
        index = columns.index(check_choice("column", str(given), columns))
        levels = np.array(
            [check_level(level), check_level(level if distress is None else distress)]
        )
        upper = check_choice("side", side, ("long", "short")) == "short"
        found = _covar(self.model, self.state, np.asarray(index), levels, bool(at), upper)
        names = ["var", "es", "covar", "coes", "delta_covar"]
        table = pd.DataFrame(np.transpose(to_host(found)), pd.Index(columns, name="asset"), names)
        return table.drop(index=columns[index])


@compiled
def _loglik(model: Model, window: Window) -> Scalar:
    return model.loglik(window)


@compiled
def _association_paths(model: TwoStep, shocks: Window) -> tuple[Array, Association]:
    """The regimes' predicted probabilities and their associations, by date and regime."""

    def at(state: State) -> tuple[Array, Association]:
        law = model.copula_of(state)
        weights, parts = (
            (law.weights, law.components) if isinstance(law, Mixture) else ((1,), (law,))
        )
        each = [part.association for part in parts]  # type: ignore[union-attr]
        return jnp.array(weights), jax.tree.map(lambda *a: jnp.stack(a), *each)

    return jax.vmap(at)(filter_path(model.dependence, shocks, lambda state, y, _: state))


@compiled
def _covar(
    model: Model, state: State, given: Array, levels: Array, at: bool, upper: bool
) -> tuple[Array, ...]:
    law, (level, distress) = model.predict(state).as_copula(), levels
    var, es = law.each(lambda margin: margin.tail_risk(level, upper))
    covar, coes = jax.lax.map(
        lambda distress: conditional_risk(law, given, level, distress, at, upper),
        jnp.array([distress, 0.5]),
    )
    return var, es, covar[0], coes[0], covar[0] - covar[1]
