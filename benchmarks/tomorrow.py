"""Tomorrow's table for 500 and 5,000 series, on one core, once compiled.

python benchmarks/tomorrow.py
"""

import functools

import numpy as np
import pandas as pd
from common import WINDOW, hardware, in_arch_fits, pin, record

MODEL = "gjr-std+gpd"


def panel(count: int) -> pd.DataFrame:
    """Different stretches of the bundled series, on one calendar."""
    import jaxrisk

    series = [jaxrisk.load(name).to_numpy() for name in ("sp500", "nasdaq", "wti")]
    windows = np.concatenate([np.lib.stride_tricks.sliding_window_view(y, WINDOW) for y in series])
    chosen = windows[np.linspace(0, len(windows) - 1, count).astype(int)]
    return pd.DataFrame(chosen.T, pd.bdate_range("2020-01-01", periods=WINDOW))


if __name__ == "__main__":
    pin()
    import jaxrisk

    print(f"{MODEL}; {hardware()}")
    for count in (500, 5000):
        returns = panel(count)
        work = functools.partial(jaxrisk.forecast, MODEL, returns)
        work()
        table, seconds, arch_fits = in_arch_fits(work)
        some = returns.columns[:: count // 10]
        single = np.array([jaxrisk.fit(MODEL, returns[k]).forecast()["var"] for k in some])
        gap = np.abs(table["var"].to_numpy().reshape(count, -1)[some] / single - 1).max()
        row = {"series": count, "seconds": seconds, "cold arch fits": arch_fits}
        checks = {"share ok": (table["status"] == "ok").mean(), "gap to single fits": gap}
        record("tomorrow", row | checks)
