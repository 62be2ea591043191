"""Take every family through each wrapper and method, saving and a backtest.

`python tests/conformance.py` prints the table of docs/reference/compatibility.md from real runs.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from user_models import AbsoluteValueWithES, RangeSmoother, Smoother

import jaxrisk
from jaxrisk.distributions import Normal
from jaxrisk.models import (
    ARMA,
    DCC,
    Neural,
    Prefiltered,
    Switching,
    WithMean,
    WithTail,
    as_model,
    core,
)

FAMILIES = {
    "`garch`, `gjr`, `tgarch`, `egarch`": "zero-garch-norm",
    "`garchx`, `gjrx`, `egarchx`": "zero-garchx-norm",
    "other orders, `aparch`, `igarch`, `cgarch`": "zero-garch21-norm",
    "`figarch`": "zero-figarch-norm",
    "`realgarch`": "zero-realgarch-norm",
    "`har`": "zero-har-norm",
    "`inmean-`": "zero-inmean-garch-norm",
    "`gas`": "zero-gas-norm",
    "`ms2-`": "zero-ms2-garch-norm",
    "`msx2-`": "zero-msx2-garch-norm",
    "`caviar`, `gas-fz`, `garch-fz`": "caviar",
    "`neural`": Neural(Normal(), units=1),
    "`ewma`": "ewma",
    "`thin-`": "thin-zero-garch-norm",
    "`+gpd` and other tails": "zero-garch-norm+gpd90",
    "`gev`, `gpd`, `gas-gev`": "gev",
    "`dcc`, copulas": "dcc-zero-garch-norm",
    "`fhs`": "fhs-zero-garch-norm",
    "`virtual`": "virtual",
    "factor models": "factor1",
    "your own": Smoother(),
    "your own, with inputs": RangeSmoother(),
    "your own, fitted by a loss": AbsoluteValueWithES(level=0.05),
}
WRAPPERS = {
    "mean": lambda model: WithMean(ARMA(1), model),
    "prefilter": lambda model: Prefiltered(ARMA(1), model),
    "tail": lambda model: WithTail(model, "fhs"),
    "regimes": lambda model: Switching([model] * 2),
    "margin": DCC,
}
METHODS = {
    "mle": jaxrisk.MLE(starts=4),
    "em": jaxrisk.EM(starts=4),
    "map": jaxrisk.MAP(starts=4),
    "ram": jaxrisk.RAM(chains=4, draws=25, warmup=25, thin=2),
    "nuts": jaxrisk.NUTS(chains=2, draws=25, warmup=25, max_depth=3),
    "smc": jaxrisk.SMC(particles=128, moves=2),
    "pooled": jaxrisk.Pooled(starts=1),
    "bootstrap": jaxrisk.Bootstrap(jaxrisk.MLE(starts=4), 20),
}
USES = [*WRAPPERS, *METHODS, "backtest"]


def _data(model, days):
    returns = jaxrisk.load("sp500")[-days:]
    inputs = pd.DataFrame({"range": (returns**2).ewm(halflife=1).mean()})
    if core.has_assets(model):
        returns = returns.to_frame().join(jaxrisk.load("nasdaq"))
    return returns, inputs


def _check_forecasts(table):
    assert len(table) > 0
    assert ((table["es"] < table["var"]) & (table["var"] < 0) & (table["var"] > -30)).all()


def _fit_and_save(model, method):
    returns, inputs = _data(model, 300)
    fit = jaxrisk.fit(model, returns, method, inputs=inputs)
    forecast = fit.forecast(0.05, [1, 2], paths=500)
    _check_forecasts(forecast)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.json")
        opened = jaxrisk.open_fit(Path(folder) / "fit.json", model)
    again = opened.forecast(0.05, [1, 2], paths=500)
    np.testing.assert_allclose(again[["var", "es"]], forecast[["var", "es"]], rtol=1e-9)


def _backtest(model):
    returns, inputs = _data(model, 304)
    run = jaxrisk.backtest(model, returns, 300, 2, 0.05, inputs=inputs, starts=4, devices=1)
    _check_forecasts(run.forecasts)
    assert run.summary()["n"].tolist() == [4]


def outcome(family, use):
    """ "yes" if the pair gives sound forecasts, and "no" if it is refused with a reason."""
    model = as_model(FAMILIES[family])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxrisk.JaxriskWarning)
            if use == "backtest":
                _backtest(model)
            else:
                wrapped = WRAPPERS[use](model) if use in WRAPPERS else model
                _fit_and_save(wrapped, METHODS.get(use, METHODS["mle"]))
    except jaxrisk.InputError as refusal:
        assert len(str(refusal).split()) > 6, "a refusal gives its reason"
        return "no"
    return "yes"


if __name__ == "__main__":
    print("| | " + " | ".join(USES) + " |\n" + "|---" * (len(USES) + 1) + "|")
    for family in FAMILIES:
        print(
            f"| {family} | " + " | ".join(outcome(family, use) for use in USES) + " |", flush=True
        )
