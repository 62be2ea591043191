"""The filter protocol and the built-in models."""

from jaxrisk.distributions.tails import Tail
from jaxrisk.models.baselines import EWMA, HistoricalSimulation, StaticNormal
from jaxrisk.models.collapsed import Gray, Klaassen
from jaxrisk.models.copulas import DCC, Copula
from jaxrisk.models.egarch import EGARCH
from jaxrisk.models.factors import FHMV, FactorHMM, MultivariateNormal
from jaxrisk.models.garch import GARCH, GJR, TGARCH
from jaxrisk.models.gas import GAS
from jaxrisk.models.gas_gev import GASGEV
from jaxrisk.models.means import ARMA, Constant
from jaxrisk.models.names import as_model, model_grid
from jaxrisk.models.prefiltered import Prefiltered
from jaxrisk.models.protocol import Model, Search
from jaxrisk.models.sarima import SARIMA
from jaxrisk.models.switching import Switching
from jaxrisk.models.tails import WithTail
from jaxrisk.models.with_mean import WithMean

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
