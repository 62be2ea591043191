"""The part of a fit that describes each date of its sample."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxrisk.inference.results import paths
from jaxrisk.inference.results.base import Estimated
from jaxrisk.inference.results.summary import regime_table
from jaxrisk.models import core
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.precision import in_float64


class SamplePaths(Estimated):
    """A fit's results for each date of its sample; NaN on dates that only seed the filter."""

    def _dated(self, values: PyTree, name: str, columns: Sequence[str] | None = None) -> Any:
        values = np.asarray(values)
        index = self.returns.index[self.n_obs - len(values) :]
        if values.ndim == 1:
            return pd.Series(values, index, name=name).reindex(self.returns.index)
        frame = pd.DataFrame(values, index, self.returns.columns if columns is None else columns)
        return frame.reindex(self.returns.index)

    @functools.cached_property
    @in_float64
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        core.require_law(self.model, "a mean or a volatility")
        return self._without_padding(paths.moments(self.model, self._padded))

    @functools.cached_property
    @in_float64
    def _regime_paths(self) -> tuple[np.ndarray, ...]:
        return to_host(paths.regimes(self.estimated_stage, self.sample.window))

    def _by_regime(self, values: np.ndarray) -> pd.DataFrame:
        return self._dated(values, "", [f"regime_{k + 1}" for k in range(values.shape[1])])

    @property
    def conditional_mean(self) -> Any:
        """Each date's expected return, given the returns before it."""
        return self._dated(self._moments[0], "mean")

    @property
    def volatility(self) -> Any:
        """Each return's standard deviation, given those before it."""
        return self._dated(self._moments[1], "volatility")

    @property
    def residuals(self) -> Any:
        """The returns less their conditional means."""
        return self.returns - self.conditional_mean

    @property
    def std_residuals(self) -> Any:
        """The residuals divided by their conditional volatilities."""
        return self.residuals / self.volatility

    @functools.cached_property
    @in_float64
    def pit(self) -> Any:
        """Each return's predictive CDF: independent and uniform if the model is right."""
        core.require_law(self.model, "the PIT")
        return self._dated(self._without_padding(paths.transforms(self.model, self._padded)), "pit")

    def residual_tests(self, lags: int = 10) -> pd.DataFrame:
        """Tests of what the model leaves in its standardised residuals. A small `p` rejects it.

        They are Ljung-Box of the levels and of the squares, ARCH-LM, Engle and Ng's sign and size
        biases, and Kolmogorov-Smirnov of the PIT. Each asset of a portfolio gets all but the last.

        Args:
            lags: Of the Ljung-Box and ARCH-LM tests.
        """
        from jaxrisk.inference.results.residuals import residual_tests  # loads SciPy

        residuals, volatility = self.residuals.to_numpy(), self.volatility.to_numpy()
        if residuals.ndim == 1:
            return residual_tests(residuals, volatility, self.pit.to_numpy(), lags)
        by_asset = zip(self.returns.columns, residuals.T, volatility.T, strict=True)
        tables = {name: residual_tests(e, s, None, lags) for name, e, s in by_asset}
        return pd.concat(tables, names=["asset"])

    @property
    def filtered_probabilities(self) -> pd.DataFrame:
        """Each regime's probability, given the returns up to and including the date."""
        return self._by_regime(self._regime_paths[0])

    @property
    def smoothed_probabilities(self) -> pd.DataFrame:
        """Each regime's probability, given all the returns."""
        return self._by_regime(self._regime_paths[1])

    @property
    def regime_path(self) -> pd.Series:
        """The most probable sequence of regimes (Viterbi), numbered from 1."""
        return self._dated(self._regime_paths[2] + 1, "regime").astype("Int64")

    @functools.cached_property
    @in_float64
    def regimes(self) -> pd.DataFrame:
        """Each regime's long-run probability, expected duration, persistence and volatility."""
        return regime_table(self.estimated_stage)
