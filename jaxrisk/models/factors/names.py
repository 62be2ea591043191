"""Factor models from their names."""

import re

from jaxrisk.errors import InputError
from jaxrisk.models.core import Model
from jaxrisk.models.factors import FHMV, FactorHMM, MultivariateNormal

_FACTORS = (
    r"(?:ms(?P<regimes>\d+)-)?"
    r"(?:fhmv(?P<moving>\d+)|factor(?P<steady>\d+)(?:-mix(?P<mix>\d+))?)"
    r"(?:-(?P<rule>likeliest))?(?:-mc(?P<draws>\d+))?"
)


def parse_factor_model(name: str) -> Model:
    if match := re.fullmatch(r"mvnormal(?:-mc(\d+))?", name):
        return MultivariateNormal(draws=int(match[1]) if match[1] else None)
    if not (match := re.fullmatch(_FACTORS, name)):
        raise InputError(
            "write [msK-]fhmvQ or [msK-]factorQ[-mixM] for K regimes, Q factors and M components, "
            "such as 'ms2-fhmv2', then -likeliest or -mcN if wanted; or mvnormal[-mcN]"
        )
    regimes, rule = int(match["regimes"] or 1), match["rule"] or "mixture"
    draws = int(match["draws"]) if match["draws"] else None
    if match["moving"]:
        return FHMV(int(match["moving"]), regimes, rule=rule, draws=draws)
    return FactorHMM(int(match["steady"]), regimes, int(match["mix"] or 1), rule=rule, draws=draws)
