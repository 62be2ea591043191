"""A small real job for each family of models and each method, through the public verbs."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import jaxrisk

# Other counts in these jobs are far smaller, so a loop of half this length grows with the data.
WINDOW = 613
_DAYS = WINDOW + 7
# Enough lanes for the accelerator's layout, and few enough for the CPU that runs the job.
_LANES = 64

Job = Callable[[], Any]


def _table(columns: int) -> pd.DataFrame:
    market = jaxrisk.load("sp500")[-_DAYS:]
    noise = np.random.default_rng(0).standard_t(6, (_DAYS, columns))
    values = 0.8 * market.to_numpy()[:, None] + 0.4 * noise
    return pd.DataFrame(values, market.index, [f"a{k}" for k in range(columns)])


def _sweep(model: str, series: int = 1, reads_inputs: bool = False, **options: Any) -> Job:
    def job() -> Any:
        data = _table(series)
        inputs = {name: (data[name] ** 2).ewm(span=3).mean().to_frame("rv") for name in data}
        given = {"inputs": inputs} if reads_inputs else {}
        return jaxrisk.backtest(model, data, WINDOW, lanes=_LANES, **given, **options)

    return job


def _portfolio(model: str, assets: int = 3, **options: Any) -> Job:
    def job() -> Any:
        data = _table(assets)
        weights = dict.fromkeys(data, 1 / assets)
        return jaxrisk.backtest(model, data, WINDOW, weights=weights, lanes=_LANES, **options)

    return job


def _direct_network() -> Any:
    """Train for few steps, since a longer loop of them would be taken for one over the dates."""
    with mock.patch("jaxrisk.inference.pooled.by_days.STEPS", 100):
        return _sweep("neural-fz@pooled", 4)()


def _fit() -> Any:
    fit = jaxrisk.fit("garch-norm", _table(1)["a0"][:WINDOW])
    return fit.summary(), fit.forecast()


_PLAIN = """gjr-std ar1-egarch-sstd tgarch-sged aparch-skewt garch21-jsu cgarch-std igarch-norm
figarch-norm inmean-garch-norm sarima101.011.5-garch-norm gas-std gjr-stable ms2-gjr-std
gray2-garch-norm klaassen2-garch-norm ms2-gas-norm hs normal gev gpd gas-gev caviar gas-fz
ewma+gpd ewma+gev ewma+glo ewma+lp3 ewma+biexp ewma+wakeby ewma+fhs""".split()  # noqa: SIM905
_WITH_INPUTS = ["gjrx-norm", "realgarch-norm", "har-norm", "msx2-garch-norm"]
_SHORT_CHAINS = {"chains": 2, "draws": 20, "warmup": 20}

JOBS: dict[str, Job] = {
    **{name: _sweep(name) for name in _PLAIN},
    **{name: _sweep(name, reads_inputs=True) for name in _WITH_INPUTS},
    "ten days": _sweep("garch-norm", horizons=(1, 10), paths=1000, crps=True),
    "expanding": _sweep("garch-norm", expanding=True),
    "map": _sweep("garch-norm@map"),
    "em": _sweep("ms2-garch-norm@em"),
    "ram": _sweep("garch-norm@ram", **_SHORT_CHAINS),
    "nuts": _sweep("garch-norm@nuts", max_depth=3, **_SHORT_CHAINS),
    "smc": _sweep("garch-norm@smc", particles=128),
    "bootstrap": _sweep("garch-norm", bootstrap=20),
    "pooled": _sweep("garch-norm@pooled", 3),
    "neural@pooled": _sweep("neural@pooled", 4, max_evaluations=3),
    "thin": _sweep("root-thin-garch-norm+gpd"),
    "neural-fz@pooled": _direct_network,
    "virtual-dcc": _portfolio("virtual-dcc"),
    "adcc": _portfolio("adcc-garch-norm", paths=1000),
    "copula": _portfolio("copula-t-garch-norm", paths=1000),
    "moving copula": _portfolio("ms2-gas-copula-clayton-garch-norm", 2, paths=1000),
    "dcc": _portfolio("dcc-garch-norm", 10, paths=1000),
    "dcc@composite": _portfolio("dcc-garch-norm@composite", 50),
    "fhs": _portfolio("fhs-garch-norm"),
    "mvnormal": _portfolio("mvnormal"),
    "factors": _portfolio("ms2-factor1", 4),
    "fhmv": _portfolio("ms2-fhmv1", 4),
    "fit": _fit,
    "forecast": lambda: jaxrisk.forecast("garch-norm+gpd", _table(3), WINDOW),
    "select": lambda: jaxrisk.select(["garch-norm", "normal"], _table(1)["a0"][:WINDOW]),
}
