"""The filter protocol and the built-in models."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxrisk.models.core import Model, Search
from jaxrisk.models.core.loss import FittedByLoss, TailForecast
from jaxrisk.models.core.model import ReadsInputs
from jaxrisk.models.means.arma import ARMA, Constant
from jaxrisk.models.means.prefiltered import Prefiltered
from jaxrisk.models.means.regression import ARMAX
from jaxrisk.models.means.with_mean import WithMean
from jaxrisk.models.names import as_model, model_grid
from jaxrisk.models.regimes.collapsed import Gray, Klaassen
from jaxrisk.models.regimes.switching import Switching
from jaxrisk.models.score.gas import GAS
from jaxrisk.models.volatility.baselines import EWMA, HistoricalSimulation, StaticNormal
from jaxrisk.models.volatility.egarch import EGARCH
from jaxrisk.models.volatility.exogenous import EGARCHX, GARCHX, GJRX
from jaxrisk.models.volatility.garch import GARCH, GJR, TGARCH

if TYPE_CHECKING:
    from jaxrisk.distributions.tails import Tail
    from jaxrisk.models.copulas import DCC, Copula
    from jaxrisk.models.extremes.gas_gev import GASGEV
    from jaxrisk.models.extremes.with_tail import WithTail
    from jaxrisk.models.factors import FHMV, FactorHMM, MultivariateNormal
    from jaxrisk.models.means.sarima import SARIMA

__all__ = [
    "ARMA",
    "ARMAX",
    "DCC",
    "EGARCH",
    "EGARCHX",
    "EWMA",
    "FHMV",
    "GARCH",
    "GARCHX",
    "GAS",
    "GASGEV",
    "GJR",
    "GJRX",
    "SARIMA",
    "TGARCH",
    "Constant",
    "Copula",
    "FactorHMM",
    "FittedByLoss",
    "Gray",
    "HistoricalSimulation",
    "Klaassen",
    "Model",
    "MultivariateNormal",
    "Prefiltered",
    "ReadsInputs",
    "Search",
    "StaticNormal",
    "Switching",
    "Tail",
    "TailForecast",
    "WithMean",
    "WithTail",
    "as_model",
    "model_grid",
]

# The larger families are imported on first use, so that a plain fit starts sooner.
_HOMES = {
    "Copula": "models.copulas",
    "DCC": "models.copulas",
    "FHMV": "models.factors",
    "FactorHMM": "models.factors",
    "GASGEV": "models.extremes.gas_gev",
    "MultivariateNormal": "models.factors",
    "SARIMA": "models.means.sarima",
    "Tail": "distributions.tails",
    "WithTail": "models.extremes.with_tail",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxrisk.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxrisk.models' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
