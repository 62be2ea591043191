"""Models of one series from their names: `[mean-][msK-]dynamics-law[+tail]`."""

import functools
import re
from collections.abc import Callable
from typing import Any

from jaxrisk.distributions import Law
from jaxrisk.distributions.catalogue import LAWS
from jaxrisk.errors import InputError, check_choice, check_count, unknown
from jaxrisk.models import core
from jaxrisk.models.core import Model
from jaxrisk.models.means.arma import ARMA, Constant
from jaxrisk.models.means.base import Mean
from jaxrisk.models.means.in_mean import PREFIXES, InMean
from jaxrisk.models.means.prefiltered import Prefiltered
from jaxrisk.models.means.regression import ARMAX
from jaxrisk.models.means.root_of_time import RootOfTime
from jaxrisk.models.means.thin import Thin
from jaxrisk.models.means.with_mean import WithMean
from jaxrisk.models.quantiles.caviar import FORMS, CAViaR
from jaxrisk.models.quantiles.fz import GARCHFZ, GASFZ
from jaxrisk.models.quantiles.neural_fz import NeuralFZ
from jaxrisk.models.regimes.collapsed import Gray, Klaassen
from jaxrisk.models.regimes.driven import SwitchingX
from jaxrisk.models.regimes.switching import MAX_REGIMES, Switching
from jaxrisk.models.score.gas import GAS
from jaxrisk.models.volatility.aparch import APARCH
from jaxrisk.models.volatility.baselines import EWMA, HistoricalSimulation, StaticNormal
from jaxrisk.models.volatility.component import CGARCH
from jaxrisk.models.volatility.egarch import EGARCH
from jaxrisk.models.volatility.exogenous import EGARCHX, GARCHX, GJRX
from jaxrisk.models.volatility.figarch import FIGARCH
from jaxrisk.models.volatility.garch import GARCH, GJR, TGARCH
from jaxrisk.models.volatility.har import HAR
from jaxrisk.models.volatility.igarch import IGARCH
from jaxrisk.models.volatility.neural import Neural
from jaxrisk.models.volatility.orders import EGARCHPQ, GARCHPQ, GJRPQ, TGARCHPQ
from jaxrisk.models.volatility.realised import RealGARCH

GRAMMAR = "[mean-][msK-]dynamics-law[+tail]"
# Far above any real name. It bounds the digits of a number and the depth of the parser's calls.
_LONGEST_NAME = 200

BASELINES: dict[str, Callable[[], Model]] = {
    "hs": HistoricalSimulation,
    "normal": StaticNormal,
    "ewma": EWMA,
}
BY_LOSS: dict[str, Callable[[], Model]] = {
    "caviar": CAViaR,
    **{f"caviar-{form}": functools.partial(CAViaR, form) for form in FORMS},
    "gas-fz": GASFZ,
    "garch-fz": GARCHFZ,
    "neural-fz": NeuralFZ,
}
# These go before a whole name, with its tail.
WRAPPERS: dict[str, Callable[[Model], Model]] = {"root": RootOfTime, "thin": Thin}
DYNAMICS: dict[str, Callable[[Law], Model]] = {
    "garch": GARCH,
    "gjr": GJR,
    "egarch": EGARCH,
    "tgarch": TGARCH,
    "aparch": APARCH,
    "figarch": FIGARCH,
    "cgarch": CGARCH,
    "igarch": IGARCH,
    "garchx": GARCHX,
    "gjrx": GJRX,
    "egarchx": EGARCHX,
    "realgarch": RealGARCH,
    "har": HAR,
    "gas": GAS,
    "gaslev": lambda law: GAS(law, leverage=True),
}
# These take two digits for their orders, as in garch21.
WITH_ORDERS: dict[str, Callable[..., Model]] = {
    "garch": GARCHPQ,
    "gjr": GJRPQ,
    "egarch": EGARCHPQ,
    "tgarch": TGARCHPQ,
    "realgarch": RealGARCH,
}
SWITCHING: dict[str, type[Switching]] = {
    "ms": Switching,
    "msx": SwitchingX,
    "gray": Gray,
    "klaassen": Klaassen,
}
IN_MEAN = {prefix: form for form, prefix in PREFIXES.items()}


def as_series_model(model: str | Model, role: str) -> Model:
    """The model of one series that a name stands for. `role` says in errors what it is for."""
    is_portfolio = (
        core.has_assets(model) if isinstance(model, Model) else names_portfolio(str(model))
    )
    if is_portfolio:
        name = model.name if isinstance(model, Model) else model
        raise InputError(f"{role} must be a model of one series; got {name}")
    return from_name(model, parse_series_model)


def from_name(model: str | Model, parse: Callable[[str], Model]) -> Model:
    if isinstance(model, Model):
        return model
    if not isinstance(model, str):
        hint = "; a fit's model is fit.model, and one of many fits is fits[name]"
        raise InputError(
            f"a model must be a name such as 'gjr-std' or a Model; got {model!r:.80}"
            + hint * hasattr(model, "params")
        )
    if len(model.strip()) > _LONGEST_NAME:
        raise InputError(
            f"a model name has at most {_LONGEST_NAME} characters; got {model[:40]!r}..."
        )
    try:
        return parse(model.strip().lower()).named(model.strip().lower())
    except InputError as error:
        raise InputError(f"in the model name {model!r}: {error}") from None


def names_two_steps(name: str) -> bool:
    return bool({"copula", "dcc", "adcc"} & set(re.split("[-+]", name.strip().lower())))


def names_portfolio(name: str) -> bool:
    pattern = r"fhmv|factor|mvnormal|virtual|^\s*fhs(-|\s*$)"
    return names_two_steps(name) or bool(re.search(pattern, name.lower()))


def parse_series_model(name: str) -> Model:
    """Build a model of one series from its name, importing a larger family only if needed."""
    first, _, rest = name.partition("-")
    if first in WRAPPERS and rest:
        return WRAPPERS[first](parse_series_model(rest))
    if "+" in name:
        from jaxrisk.models.extremes.with_tail import WithTail

        name, _, tail = name.rpartition("+")
        return WithTail(parse_series_model(name), tail)
    if match := re.fullmatch(r"(?:(.+)-)?gas-gev(\d+)?|(gev\d*|gpd[\d.]*)", name):
        return _parse_extremes(*match.groups())
    if name == "recommended":
        raise InputError(
            "it is a mean of several models, for backtest and forecast; to fit one, try "
            "'gjr-std+gpd'"
        )
    if name in BASELINES:
        return BASELINES[name]()
    if name in BY_LOSS:
        return BY_LOSS[name]()
    if match := re.fullmatch(r"(.+-)?neural(?:-(.+))?", name):
        if match[1]:
            raise InputError("neural has a mean of its own, and takes no prefix")
        return Neural(LAWS[check_choice("law", match[2] or "skewt", LAWS)]())
    if name.startswith("caviar-"):
        raise unknown("CAViaR form", name.removeprefix("caviar-"), FORMS)
    if re.search(r"-caviar\b|-fz$", name):
        raise InputError(
            "a model that is fitted by a loss takes no mean or regimes; "
            f"there are {', '.join(BY_LOSS)}"
        )
    if "-" not in name:
        if name.rstrip("0123456789") in DYNAMICS:
            raise InputError(f"the law is missing; try '{name}-std'. Laws: {', '.join(LAWS)}")
        raise unknown(
            "model",
            name,
            [*BASELINES, *BY_LOSS, "neural", *(f"{dynamics}-std" for dynamics in DYNAMICS)],
        )
    *prefixes, dynamics, law = name.split("-")
    if law.rstrip("0123456789") in DYNAMICS:
        raise InputError(f"the law is missing; try '{name}-std'. Laws: {', '.join(LAWS)}")
    model = _parse_dynamics(dynamics)(LAWS[check_choice("law", law, LAWS)]())
    for place, prefix in enumerate(prefixes):
        if match := re.fullmatch(rf"({'|'.join(SWITCHING)})(\d+)", prefix):
            common, own = prefixes[:place], prefixes[place + 1 :]
            if own == ["zero"]:
                raise InputError(f"cannot read {'-'.join(prefixes)!r}; a name is {GRAMMAR}")
            if own and common:
                raise InputError("a mean goes before the regimes or after them, not in both places")
            size = check_count("the number of regimes", int(match[2]), most=MAX_REGIMES)
            regime = _with_mean(own, model) if own else model
            model = SWITCHING[match[1]]([regime] * size) if size > 1 else regime
            return model if own else _with_mean(common, model)
    return _with_mean(prefixes, model)


def _with_mean(prefixes: list[str], model: Model) -> Model:
    form = IN_MEAN.get(prefixes[-1]) if prefixes else None
    words = prefixes[:-1] if form else prefixes
    if len(words) > 1:
        raise InputError(f"cannot read {'-'.join(words)!r}; a name is {GRAMMAR}")
    mean = _parse_mean(words[0]) if words else Constant()
    if form:
        return InMean(mean, model, form)
    return model if mean is None else WithMean(mean, model)


def _parse_dynamics(text: str) -> Callable[[Law], Model]:
    match = re.fullmatch(r"([a-z]+)(\d+)", text)
    if match is None or match[1] not in DYNAMICS:
        return DYNAMICS[check_choice("dynamics", text, DYNAMICS)]
    kind, orders = match.groups()
    if kind not in WITH_ORDERS:
        raise InputError(f"{kind} takes no orders; these do: {', '.join(WITH_ORDERS)}")
    if len(orders) != 2:
        raise InputError(f"the orders are two digits, as in {kind}21; got {text!r}")
    if orders == "11":
        return DYNAMICS[kind]
    return lambda law: WITH_ORDERS[kind](law, int(orders[0]), int(orders[1]))


def _parse_extremes(prefix: str | None, block: str | None, static: str | None) -> Model:
    from jaxrisk.distributions.tails import Tail
    from jaxrisk.models.extremes.gas_gev import GASGEV
    from jaxrisk.models.extremes.static import StaticGEV, StaticGPD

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
    if text == "x":
        return ARMAX()
    if match := re.fullmatch(r"(ar|ma)(x?)(\d+)", text):
        orders: Any = {match[1]: int(match[3])}
        return (ARMAX if match[2] else ARMA)(**orders)
    if match := re.fullmatch(r"arma(x?)(\d)(\d)", text) or re.fullmatch(
        r"arma(x?)(\d+)\.(\d+)", text
    ):
        return (ARMAX if match[1] else ARMA)(int(match[2]), int(match[3]))
    orders = r"(\d{3}|\d+_\d+_\d+)"
    if match := re.fullmatch(rf"arima{orders}|sarima{orders}\.{orders}\.(\d+)", text):
        from jaxrisk.models.means.sarima import SARIMA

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
        "prefix",
        text,
        ["zero", "ar1", "ma1", "arma11", "inmean", "ms2", "ms3", "gray2", "klaassen2"],
    )
