"""Tomorrow's table for 500 and 5,000 series, on one core, once compiled.

python benchmarks/tomorrow.py
"""

import functools

import numpy as np
import pandas as pd
from common import WINDOW, cold_arch_seconds, hardware, pin, steady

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

    yardstick = cold_arch_seconds()
    print(f"{MODEL}; a cold arch fit takes {1000 * yardstick:.0f} ms; {hardware()}")
    for count in (500, 5000):
        returns = panel(count)
        table, seconds, _ = steady(functools.partial(jaxrisk.forecast, MODEL, returns), 3)
        some = returns.columns[:: count // 10]
        single = np.array([jaxrisk.fit(MODEL, returns[k]).forecast()["var"] for k in some])
        gap = np.abs(table["var"].to_numpy().reshape(count, -1)[some] / single - 1).max()
        print(
            f"{count:,} series: {seconds:.2f} s, or {seconds / yardstick:.0f} cold arch fits; "
            f"{(table['status'] == 'ok').mean():.1%} ok; VaR within {gap:.0e} of ten single fits"
        )
