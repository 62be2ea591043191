"""Laws of shocks and of forecasts."""

from jaxrisk.distributions.empirical import Empirical
from jaxrisk.distributions.hansen import HansenT
from jaxrisk.distributions.johnson import JohnsonSU
from jaxrisk.distributions.law import Law, LocationScale
from jaxrisk.distributions.mixture import Mixture
from jaxrisk.distributions.skewed import Skewed
from jaxrisk.distributions.stable import Stable
from jaxrisk.distributions.symmetric import GED, Normal, StudentT

__all__ = [
    "GED",
    "Empirical",
    "HansenT",
    "JohnsonSU",
    "Law",
    "LocationScale",
    "Mixture",
    "Normal",
    "Skewed",
    "Stable",
    "StudentT",
]
