"""The filter protocol and the built-in models."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxrisk.models.baselines import EWMA, HistoricalSimulation, StaticNormal
from jaxrisk.models.collapsed import Gray, Klaassen
from jaxrisk.models.egarch import EGARCH
from jaxrisk.models.garch import GARCH, GJR, TGARCH
from jaxrisk.models.gas import GAS
from jaxrisk.models.means import ARMA, Constant
from jaxrisk.models.names import as_model, model_grid
from jaxrisk.models.prefiltered import Prefiltered
from jaxrisk.models.protocol import Model, Search
from jaxrisk.models.switching import Switching
from jaxrisk.models.with_mean import WithMean

if TYPE_CHECKING:
    from jaxrisk.distributions.tails import Tail
    from jaxrisk.models.copulas import DCC, Copula
    from jaxrisk.models.factors import FHMV, FactorHMM, MultivariateNormal
    from jaxrisk.models.gas_gev import GASGEV
    from jaxrisk.models.sarima import SARIMA
    from jaxrisk.models.tails import WithTail

__all__ = [
    "ARMA",
    "DCC",
    "EGARCH",
    "EWMA",
    "FHMV",
    "GARCH",
    "GAS",
    "GASGEV",
    "GJR",
    "SARIMA",
    "TGARCH",
    "Constant",
    "Copula",
    "FactorHMM",
    "Gray",
    "HistoricalSimulation",
    "Klaassen",
    "Model",
    "MultivariateNormal",
    "Prefiltered",
    "Search",
    "StaticNormal",
    "Switching",
    "Tail",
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
    "GASGEV": "models.gas_gev",
    "MultivariateNormal": "models.factors",
    "SARIMA": "models.sarima",
    "Tail": "distributions.tails",
    "WithTail": "models.tails",
}
_MODULES = ("copulas", "extremes", "factors", "gas_gev", "sarima", "tails")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxrisk.models.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxrisk.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxrisk.models' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
