"""What each family costs on one core, in cold arch fits of a 1000-day window of the S&P 500.

python benchmarks/families.py
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from common import WINDOW, hardware, in_arch_fits, pin, record, sp500, timed

# Each model, and its number of daily refits.
FAMILIES = {
    "gjr-std+gpd": 4031,
    "gas-std": 4031,
    "egarch-sstd": 4031,
    "sarima100.100.240-gas-gev": 4031,
    "ms2-gjr-std": 1024,
    "ms2-gjr-std@map": 1024,
    "klaassen2-garch-std": 1024,
    "ms2-gas-std": 1024,
    "ms2-gjr-stable": 1024,
    "gjr-std@ram": 256,
    "ms2-gjr-std@smc": 128,
    "dcc": 512,
}


def measure(name: str, count: int, work: Callable[[], Any], warm_up: Callable[[], Any]) -> None:
    first = timed(warm_up)[1]
    _, seconds, arch_fits = in_arch_fits(work)
    row = {"model": name, "refits": count, "ms a refit": 1000 * seconds / count}
    compiling = first - (seconds if warm_up is work else 0)
    record("families", row | {"cold arch fits": arch_fits / count, "compilation, s": compiling})


if __name__ == "__main__":
    os.environ["JAXRISK_CACHE_DIR"] = ""
    pin()
    import jaxrisk

    print(hardware())
    y = sp500()
    pair = np.column_stack([y, jaxrisk.load("nasdaq")])
    for model, count in FAMILIES.items():
        data = (pair if model == "dcc" else y)[1 - WINDOW - count :]
        whole = functools.partial(jaxrisk.backtest, model, data)
        # Two windows compile the same programs as 1,024.
        brief = functools.partial(jaxrisk.backtest, model, data[: WINDOW + 1])
        measure(model, count, whole, whole if count > 1024 else brief)
    fit = jaxrisk.fit("gjr-std", y[-WINDOW:])
    for design in ("fixed", "recursive"):

        def bootstrap(design: str = design) -> Any:
            return fit.bootstrap(1500, design).forecast()

        measure(f"gjr-std, {design} bootstrap", 1500, bootstrap, bootstrap)
