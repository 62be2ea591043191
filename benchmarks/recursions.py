"""Daily refits of the less usual recursions and laws, beside warm arch on the same model.

    python benchmarks/recursions.py

arch fits ten windows in every 200, each from the estimates of the day before. Where it lacks the
model, it fits GARCH.
"""

import functools
from typing import Any

import numpy as np
from common import WINDOW, hardware, pin, record, sp500, steady, timed

STRETCH, SPACING = 10, 200
# Each model, and arch's arguments for it.
MODELS: dict[str, dict[str, Any]] = {
    "garch21-std": {"p": 2},
    "aparch-std": {"vol": "APARCH", "o": 1},
    "figarch-std": {"vol": "FIGARCH"},
    "gjr-skewt": {"o": 1, "dist": "skewt"},
    "inmean-garch-std": {"mean": "in mean"},
    "cgarch-std": {},
    "igarch-std": {},
    "garch-jsu": {},
}


def arch_fit(window: np.ndarray, start: np.ndarray | None, settings: dict[str, Any]) -> np.ndarray:
    from arch import arch_model, univariate

    if settings.get("mean") == "in mean":
        parts: Any = {"volatility": univariate.GARCH(), "distribution": univariate.StudentsT()}
        model = univariate.ARCHInMean(window, **parts)
    else:
        model = arch_model(window, **{"dist": "t"} | settings)
    return model.fit(disp="off", starting_values=start, show_warning=False).params.to_numpy()


def warm_arch_seconds(y: np.ndarray, settings: dict[str, Any]) -> float:
    times = []
    for first in range(0, len(y) - WINDOW - STRETCH, SPACING):
        estimates = arch_fit(y[first : first + WINDOW], None, settings)
        for day in range(first + 1, first + 1 + STRETCH):
            refit = functools.partial(arch_fit, y[day : day + WINDOW], estimates, settings)
            estimates, seconds = timed(refit)
            times.append(seconds)
    return float(np.mean(times))


if __name__ == "__main__":
    pin()
    import jaxrisk

    print(hardware())
    returns = sp500()
    for name, arguments in MODELS.items():
        run, seconds, _ = steady(functools.partial(jaxrisk.backtest, name, returns))
        ours, theirs = seconds / len(run.fits), warm_arch_seconds(returns, arguments)
        row = {"model": name, "arch fits": "the same" if arguments else "GARCH"}
        times = {"ms a refit": 1000 * ours, "warm arch, ms": 1000 * theirs}
        record("recursions", row | times | {"times as fast": theirs / ours})
