"""Models from their names: `[mean-][msK-]dynamics-law[+tail]`."""

import itertools
import re
from collections.abc import Callable, Sequence

import equinox as eqx

from jaxrisk.distributions import Law
from jaxrisk.distributions.catalogue import LAWS
from jaxrisk.errors import InputError, check_choice, check_count, unknown
from jaxrisk.models.baselines import EWMA, HistoricalSimulation, StaticNormal
from jaxrisk.models.collapsed import Gray, Klaassen
from jaxrisk.models.egarch import EGARCH
from jaxrisk.models.garch import GARCH, GJR, TGARCH
from jaxrisk.models.gas import GAS
from jaxrisk.models.means import ARMA, Constant, Mean
from jaxrisk.models.prefiltered import Prefiltered
from jaxrisk.models.protocol import Model
from jaxrisk.models.switching import MAX_REGIMES, Switching
from jaxrisk.models.with_mean import WithMean

GRAMMAR = "[mean-][msK-]dynamics-law[+tail]"

BASELINES: dict[str, Callable[[], Model]] = {
    "hs": HistoricalSimulation,
    "normal": StaticNormal,
    "ewma": EWMA,
}
DYNAMICS: dict[str, Callable[[Law], Model]] = {
    "garch": GARCH,
    "gjr": GJR,
    "egarch": EGARCH,
    "tgarch": TGARCH,
    "gas": GAS,
    "gaslev": lambda law: GAS(law, leverage=True),
}
SWITCHING: dict[str, type[Switching]] = {"ms": Switching, "gray": Gray, "klaassen": Klaassen}


def as_model(model: str | Model) -> Model:
    """The model that a name stands for; a model object is returned as it is."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str):
        raise InputError(f"a model must be a name such as 'gjr-std' or a Model; got {model!r}")
    try:
        return _parse(model.strip().lower()).named(model.strip().lower())
    except InputError as error:
        raise InputError(f"in the model name {model!r}: {error}") from None


def defined_by_name(model: Model, assets: int) -> bool:
    """Whether the model's name alone would build it again."""
    try:
        rebuilt = as_model(model.name)
        if rebuilt.multivariate:
            rebuilt = rebuilt.for_columns(getattr(model, "columns", [""] * assets))
        return bool(eqx.tree_equal(rebuilt.named(""), model.named("")))
    except InputError:
        return False


def model_grid(
    dynamics: Sequence[str] = ("garch", "gjr", "egarch"),
    laws: Sequence[str] = ("norm", "snorm", "std", "sstd", "ged", "sged"),
    regimes: Sequence[int] = (1,),
    means: Sequence[str] = ("const",),
    tails: Sequence[str] = ("",),
) -> list[str]:
    """The names of all combinations of these parts."""
    return [
        f"{mean}-" * (mean != "const")
        + f"ms{size}-" * (size != 1)
        + f"{kind}-{law}"
        + f"+{tail}" * bool(tail)
        for mean, size, kind, law, tail in itertools.product(means, regimes, dynamics, laws, tails)
    ]


def _parse(name: str) -> Model:
    """The larger families are imported only for a name that needs them."""
    if {"copula", "dcc"} & set(re.split("[-+]", name)):
        from jaxrisk.models.copulas.names import parse_two_step_model

        return parse_two_step_model(name)
    if re.search(r"fhmv|factor|mvnormal", name):
        from jaxrisk.models.factors.names import parse_factor_model

        return parse_factor_model(name)
    if "+" in name:
        from jaxrisk.models.tails import WithTail

        name, _, tail = name.rpartition("+")
        return WithTail(_parse(name), tail)
    if match := re.fullmatch(r"(?:(.+)-)?gas-gev(\d+)?|(gev\d*|gpd[\d.]*)", name):
        return _parse_extremes(*match.groups())
    if name in BASELINES:
        return BASELINES[name]()
    if "-" not in name:
        if name in DYNAMICS:
            raise InputError(f"the law is missing; try '{name}-std'. Laws: {', '.join(LAWS)}")
        raise unknown("model", name, [*BASELINES, *(f"{dynamics}-std" for dynamics in DYNAMICS)])
    *prefixes, dynamics, law = name.split("-")
    if law in DYNAMICS:
        raise InputError(f"the law is missing; try '{name}-std'. Laws: {', '.join(LAWS)}")
    make = DYNAMICS[check_choice("dynamics", dynamics, DYNAMICS)]
    model = make(LAWS[check_choice("law", law, LAWS)]())
    if prefixes and (match := re.fullmatch(rf"({'|'.join(SWITCHING)})(\d+)", prefixes[-1])):
        prefixes.pop()
        size = check_count("the number of regimes", int(match[2]), most=MAX_REGIMES)
        model = SWITCHING[match[1]]([model] * size) if size > 1 else model
    if len(prefixes) > 1:
        raise InputError(f"cannot read {'-'.join(prefixes)!r}; a name is {GRAMMAR}")
    mean = _parse_mean(prefixes[0]) if prefixes else Constant()
    return model if mean is None else WithMean(mean, model)


def _parse_extremes(prefix: str | None, block: str | None, static: str | None) -> Model:
    from jaxrisk.distributions.tails import Tail
    from jaxrisk.models.extremes import StaticGEV, StaticGPD
    from jaxrisk.models.gas_gev import GASGEV

    if static:
        tail = Tail.of(static)
        return StaticGEV(block=tail.block) if tail.block else StaticGPD(threshold=tail.threshold)  # type: ignore[arg-type]
    if prefix and re.search(rf"({'|'.join(SWITCHING)})\d+$", prefix):
        raise InputError("gas-gev has one regime; for several, try 'ms2-gas-std+gev'")
    mean, model = _parse_mean(prefix or "const"), GASGEV(block=int(block or 5))
    return model if mean is None else Prefiltered(mean, model)


def _parse_mean(text: str) -> Mean | None:
    if text == "zero":
        return None
    if text in ("const", "constant"):
        return Constant()
    if match := re.fullmatch(r"(ar|ma)(\d+)", text):
        return ARMA(**{match[1]: int(match[2])})
    if match := re.fullmatch(r"arma(\d)(\d)", text) or re.fullmatch(r"arma(\d+)\.(\d+)", text):
        return ARMA(int(match[1]), int(match[2]))
    orders = r"(\d{3}|\d+_\d+_\d+)"
    if match := re.fullmatch(rf"arima{orders}|sarima{orders}\.{orders}\.(\d+)", text):
        from jaxrisk.models.sarima import SARIMA

        plain, seasonal = (
            [int(order) for order in (part.split("_") if "_" in part else part)]
            for part in (match[1] or match[2], match[3] or "000")
        )
        return SARIMA(plain, (*seasonal, int(match[4] or 0)))
    if text.startswith(("sarima", "arima")):
        raise InputError(
            f"cannot read {text!r}; write sarimapdq.PDQ.s, such as sarima101.011.240, or arimapdq"
        )
    raise unknown(
        "prefix", text, ["zero", "ar1", "ma1", "arma11", "ms2", "ms3", "gray2", "klaassen2"]
    )
