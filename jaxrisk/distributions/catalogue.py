"""The laws that a model's name can ask for."""

import math
from collections.abc import Callable
from typing import Any

from jaxrisk.distributions.hansen import HansenT
from jaxrisk.distributions.johnson import JohnsonSU
from jaxrisk.distributions.law import Law
from jaxrisk.distributions.skewed import Skewed
from jaxrisk.distributions.stable import Stable
from jaxrisk.distributions.symmetric import GED, Normal, StudentT

LAWS: dict[str, Callable[[], Law]] = {
    "norm": Normal,
    "snorm": lambda: Skewed(Normal()),
    "std": StudentT,
    "sstd": lambda: Skewed(StudentT()),
    "ged": GED,
    "sged": lambda: Skewed(GED()),
    "skewt": HansenT,
    "jsu": JohnsonSU,
    "stable": Stable,
}


def law_name(law: Law) -> str:
    if isinstance(law, Skewed):
        return "s" + law_name(law.base)
    names = {Normal: "norm", StudentT: "std", HansenT: "skewt", JohnsonSU: "jsu"}
    return names.get(type(law), type(law).__name__.lower())


def random_laws(law: Law, rng: Any, count: int) -> Law:
    """A batch of laws of the same kind, with shapes that are plausible for daily returns."""
    if type(law) is Skewed:
        return Skewed(random_laws(law.base, rng, count), rng.lognormal(-0.07, 0.15, count))
    if type(law) is StudentT:
        return StudentT(1 / rng.uniform(0.015, 0.28, count))
    if type(law) is HansenT:
        return HansenT(1 / rng.uniform(0.015, 0.28, count), rng.normal(-0.07, 0.12, count))
    if type(law) is JohnsonSU:
        return JohnsonSU(rng.normal(-0.2, 0.3, count), 1 / rng.uniform(0.15, 0.9, count))
    if type(law) is GED:
        return GED(rng.lognormal(math.log(1.6), 0.3, count))
    if type(law) is Stable:
        gap = 0.01 * 40 ** rng.random(count)
        return Stable(2 - gap, rng.uniform(-0.9, 0.5, count))
    return law
