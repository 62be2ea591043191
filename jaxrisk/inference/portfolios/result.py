"""The results of portfolio models that have a margin for each asset."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxrisk.errors import InputError, check_choice, listing
from jaxrisk.inference.portfolios import covariance
from jaxrisk.inference.results.covariance import KINDS
from jaxrisk.inference.results.fit import Fit
from jaxrisk.models import Model, core
from jaxrisk.models.portfolios import margins
from jaxrisk.models.portfolios.base import Portfolio, PortfolioState
from jaxrisk.models.portfolios.composite import bounded
from jaxrisk.parameters.leaves import tagged
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.runtime.precision import in_float64
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import gaps

_MOST_PAIRS, _MOST_LISTED = 5000, 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PortfolioFit(Fit):
    """A fit of each asset on its own dates, and then of their dependence."""

    @property
    def _portfolio(self) -> Any:
        return self.template

    @property
    def _state(self) -> Any:
        """The filter's state, without that of any bootstrap replicates."""
        return (
            self.model.inner_state(self.state)
            if isinstance(self.model, core.Wrapper)
            else self.state
        )

    @functools.cached_property
    def assets(self) -> pd.DataFrame:
        """A row for each asset: its number of returns, why it has the fallback, and its margin.

        `filled` is the share of the dates on which it has no return, and leans on the others.
        """
        columns, counts = self.returns.columns, self.returns.count()
        causes = {
            "": np.asarray(self._state.modelled),
            "too few returns": counts < self._portfolio.least_returns(self.n_obs),
            "constant": self.returns.min() == self.returns.max(),
        }
        fallback = np.select(list(causes.values()), list(causes), "no sound fit")
        estimates = {
            name: self.params[[tagged(name, column) for column in columns]].to_numpy()
            for name in ParameterSpace(self._portfolio.steps[0]).names
        }
        table = pd.DataFrame({"returns": counts, "fallback": fallback} | estimates, columns)
        table["filled"] = 1 - counts / self.n_obs
        return table.rename_axis("asset")

    @property
    def _fallbacks(self) -> str:
        causes = self.assets["fallback"]
        return listing(f"{name} ({cause})" for name, cause in causes[causes != ""].items())

    def warning(self) -> str | None:
        note = self._fallbacks and (
            f"{self.model.name}: these assets have no model of their own, and take their "
            f"volatility from the others': {self._fallbacks}"
        )
        return "; ".join(filter(None, (super().warning(), note))) or None

    def _facts(self) -> dict[str, str]:
        filled = self.assets["filled"].sort_values(ascending=False, kind="stable")
        shares = listing(f"{name} ({share:.1%})" for name, share in filled[filled > 0].items())
        notes = {"filled": shares, "fallback": self._fallbacks}
        return super()._facts() | {name: note for name, note in notes.items() if note}

    @functools.cached_property
    @in_float64
    def _of_margins(self) -> list[covariance.Step]:
        fit: Any = self._source or self
        given = (fit.sample.window, fit._state.modelled, fit.sample.workload())
        return covariance.of_margins(fit.estimated_stage, *given)

    @functools.cached_property
    @in_float64
    def _of_dependence(self) -> list[covariance.Step]:
        return covariance.of_dependence(self.estimated_stage, self._estimation_window)  # type: ignore[arg-type]

    def _of_step(self, step: covariance.Step) -> dict[str, np.ndarray]:
        return step.curvature.covariances()

    def _by_step(self, between: float) -> dict[str, np.ndarray]:
        """Each step's own covariances, with `between` for parameters of different steps."""
        names = pd.Index(self._space.names)
        matrices = {kind: np.full((len(names),) * 2, between) for kind in KINDS}
        for step in self._of_margins + self._of_dependence:
            for kind, matrix in self._of_step(step).items():
                matrices[kind][np.ix_(*[names.get_indexer(step.names)] * 2)] = matrix
        return matrices


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ByAssetFit(PortfolioFit):
    """A portfolio's fit that has no likelihood of all the returns."""

    def __repr__(self) -> str:
        shape = f"{self.returns.shape[1]:,} assets, n_obs {self.n_obs}"
        return f"<Fit {self.model.name}: {shape}, {self.status}>"

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        del facts["log-likelihood"], facts["AIC, BIC"]
        return facts | {"assets": f"{self.returns.shape[1]:,}"}

    def _of_step(self, step: covariance.Step) -> dict[str, np.ndarray]:
        """Return one step's covariances. That by the Hessian is NaN for the dependence.

        Pairs of assets are not independent, so their inverse Hessian alone means nothing.
        """
        found = step.curvature.covariances()
        return found if step.asset is not None else found | {"hessian": np.nan * found["hessian"]}

    @functools.cached_property
    def _covariances(self) -> dict[str, np.ndarray]:
        return self._by_step(np.nan)

    def _errors(self, steps: list[covariance.Step], kind: str) -> pd.Series:
        """Return standard errors without forming the whole covariance, which may be huge."""
        pairs = (zip(step.names, np.diag(self._of_step(step)[kind]), strict=True) for step in steps)
        variances = dict(itertools.chain.from_iterable(pairs))
        return np.sqrt(pd.Series(variances, dtype=float, name="std_error"))

    def std_errors(self, kind: str | None = None) -> pd.Series:
        """The standard errors of each margin and of the correlations, each step on its own."""
        kind = check_choice("kind", kind or "sandwich", KINDS)
        return self._errors(self._of_margins + self._of_dependence, kind).reindex(self.params.index)

    def _parameter_table(self) -> pd.DataFrame:
        """The table of parameters; for many assets, only the range of each."""
        if len(self.assets) <= _MOST_LISTED:
            return super()._parameter_table()
        each = self.assets.drop(columns=["returns", "fallback", "filled"])
        table = pd.DataFrame(
            {"estimate": each.median(), "lowest": each.min(), "highest": each.max()}
        )
        joint = self._errors(self._of_dependence, "sandwich")
        rows = pd.DataFrame({"estimate": self.params[joint.index], "robust_error": joint})
        return pd.concat([table.rename(lambda name: tagged(name, "median")), rows])

    def criteria(self) -> dict[str, float]:
        raise InputError(
            f"{self.model.name} has no likelihood of all the returns, so no criterion ranks it; "
            "compare it with other models in a backtest"
        )

    @functools.cached_property
    @in_float64
    def _filtered(self) -> tuple[margins.Filtered, margins.Shocks]:
        return to_host(_filtered(self.model, self.sample.window))

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return np.transpose(self._filtered[0].mean), np.transpose(self._filtered[0].spread)

    @functools.cached_property
    def _regime_paths(self) -> tuple[np.ndarray, ...]:
        return np.ones((self.n_obs, 1)), np.ones((self.n_obs, 1)), np.zeros(self.n_obs, int)

    @functools.cached_property
    @in_float64
    def pit(self) -> pd.DataFrame:
        """Each return's predictive CDF under its asset's own margin."""
        values = np.asarray(_transforms(self.model, self.sample.window)).T
        return self._dated(np.where(self._state.modelled, values, np.nan), "pit")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CompositeFit(ByAssetFit):
    """A fit of DCC by the composite likelihood."""

    @property
    def shrinkage(self) -> float:
        """How far the target's correlations were moved towards their mean, from 0 to 1."""
        return float(self.state.dependence.shrinkage)

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"shrinkage": f"{self.shrinkage:.3f}"}

    @in_float64
    def correlation_matrix(self) -> pd.DataFrame:
        """Tomorrow's correlations."""
        q, columns = np.asarray(_correlations(self.state)), self.returns.columns
        return pd.DataFrame(q / np.sqrt(np.outer(np.diag(q), np.diag(q))), columns, columns)

    def correlations(self, pairs: Sequence[tuple[str, str]] | None = None) -> pd.DataFrame:
        """The correlation of each pair of assets on each date, given the returns before it."""
        from scipy.signal import lfilter

        columns = self.returns.columns
        if pairs is None and len(columns) * (len(columns) - 1) // 2 > _MOST_PAIRS:
            raise InputError(
                f"{len(columns):,} assets have too many pairs for one table; name some, as in "
                f"pairs=[{tuple(columns[:2])}], or take tomorrow's correlation_matrix()"
            )
        pairs = list(itertools.combinations(columns, 2) if pairs is None else pairs)
        if not pairs or np.asarray(pairs, object).shape != (len(pairs), 2):
            raise InputError(f"pairs must be a list such as [{tuple(columns[:2])}]")
        i, j = np.array(
            [[columns.get_loc(check_choice("column", str(n), columns)) for n in p] for p in pairs]
        ).T
        found, shocks = self._filtered
        a, b = (float(self.params[name]) for name in "ab")
        e, target = bounded(shocks.values[: shocks.days]), self.state.dependence.target

        def path(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return target[i, j] + lfilter([0, a], [1, -b], e[:, i] * e[:, j] - target[i, j], axis=0)

        dates = self.returns.index[np.isfinite(found.spread[found.modelled]).any(axis=0)]
        values = path(i, j) / np.sqrt(path(i, i) * path(j, j))
        table = pd.DataFrame(values, dates, pd.MultiIndex.from_tuples(pairs))
        return table.reindex(self.returns.index)


@compiled
def _correlations(state: PortfolioState) -> Array:
    return state.correlations


@compiled
def _filtered(model: Portfolio, window: Window) -> tuple[margins.Filtered, margins.Shocks]:
    found = model.filtered(window)
    return found, margins.shocks_of(found)


@compiled
def _transforms(model: Portfolio, window: Window) -> Array:
    def transforms(margin: Model, column: Window) -> Array:
        return core.probability_transforms(margin, column)

    packed = eqx.filter_vmap(transforms)(model.margins, margins.columns_of(window))
    return jax.vmap(gaps.unpacked)(packed, margins.dates_of(window))
