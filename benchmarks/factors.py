"""Time the factor models: how an iteration grows with the assets, and Saidane's (2022) design.

    python benchmarks/factors.py [scaling] [design] [--method mle em] [--cores 2]

Each case runs in a process of its own, with no compile cache. `design` needs the `experiments`
extra, for the ECB's exchange rates.
"""

import argparse
import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import hardware, in_child, record

MODEL = "ms2-fhmv2"
WINDOW = 750
ASSETS = (10, 30, 300)
LEVELS = np.arange(1, 21) / 200
# The currencies of Tunisia's foreign debt in 2010.
WEIGHTS = {"EUR": 0.613, "USD": 0.143, "JPY": 0.161, "CHF": 0.024, "GBP": 0.059}
# The ECB does not quote the dinar, so another African currency stands in for it.
HOME = "ZAR"


def clocked(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the seconds of the clock and of the processor."""
    wall, cpu = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - wall, time.process_time() - cpu


def simulated(assets: int) -> pd.DataFrame:
    """Two factors with GARCH variances, and a turbulent regime with loadings of its own."""
    rng = np.random.default_rng(0)
    loadings = np.tril(rng.normal([0.8, 0], 0.4, (2, assets, 2))) * np.c_[[1, 2]][..., None]
    variances, regime, rows = np.ones(2), 0, []
    for _ in range(WINDOW):
        regime = 1 - regime if rng.random() < (0.02, 0.05)[regime] else regime
        factors = np.sqrt(variances) * rng.normal(size=2)
        rows.append(loadings[regime] @ factors + (0.7, 1.1)[regime] * rng.normal(size=assets))
        variances = 0.05 + 0.1 * factors**2 + 0.85 * variances
    return pd.DataFrame(rows).add_prefix("asset_")


def exchange_rates() -> pd.DataFrame:
    """1,500 percent log returns up to the end of 2012, of each currency's price in `HOME`."""
    from currency_converter import CURRENCY_FILE

    per_euro = pd.read_csv(CURRENCY_FILE, index_col="Date", parse_dates=True).sort_index()
    prices = per_euro.assign(EUR=1.0)[list(WEIGHTS)].rdiv(per_euro[HOME], axis=0)
    return (100 * np.log(prices.loc[:"2012"].dropna()).diff()).iloc[-2 * WINDOW :]


def scaling(method: str, assets: int) -> dict[str, Any]:
    """An iteration's time is a whole fit's from one start, over its iterations."""
    import jax

    import jaxrisk

    returns = simulated(assets)
    _, _, first = clocked(lambda: jaxrisk.fit(MODEL, returns, method, starts=1))
    runs = [clocked(lambda: jaxrisk.fit(MODEL, returns, method, starts=1)) for _ in range(3)]
    fit, (wall, cpu) = runs[0][0], np.median([run[1:] for run in runs], axis=0)
    row = {
        "parameters": fit.n_params,
        "status": fit.status,
        "loglik": fit.loglik,
        "iterations": fit.evaluations,
        "ms": 1e3 * wall / fit.evaluations,
        "cpu_ms": 1e3 * cpu / fit.evaluations,
        "compile_cpu_s": first - cpu,
        "peak_process_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }
    if method == "mle":
        # The process's peak is mostly the compiler's, so also ask what a gradient allocates.
        with jax.enable_x64(True):
            window = jaxrisk.Window.of(returns.to_numpy())
            gradient = jax.jit(jax.grad(lambda model, window: model.loglik(window)))
            sizes = gradient.lower(fit.model, window).compile().memory_analysis()
        row["gradient_mb"] = (sizes.temp_size_in_bytes + sizes.argument_size_in_bytes) / 2**20
    return row


def design(method: str, cores: int) -> dict[str, Any]:
    """A refit on each of 750 days, with VaR and ES at 20 levels. Compilation is in the time."""
    import jax

    import jaxrisk

    jax.config.update("jax_num_cpu_devices", cores)
    returns = exchange_rates()
    run, wall, cpu = clocked(
        lambda: jaxrisk.backtest(
            MODEL, returns, WINDOW, levels=LEVELS, weights=WEIGHTS, method=method, progress=False
        )
    )
    known = run.forecasts.dropna(subset="realized")
    rates = (known["realized"] < known["var"]).groupby(known["level"]).mean()
    return {
        "refits": len(run.fits),
        "not_ok": int((run.fits["status"] != "ok").sum()),
        "iterations": run.fits["evaluations"].mean(),
        "mean_loglik": run.fits["loglik"].mean(),
        "hit_rate_error": ((rates / rates.index - 1) ** 2).sum(),  # the paper's S
        "s": wall,
        "cpu_s": cpu,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the factor models.")
    parser.add_argument("parts", nargs="*", help="scaling, design, or by default both")
    parser.add_argument("--method", nargs="+", choices=["mle", "em"], default=["mle", "em"])
    parser.add_argument("--cores", type=int, default=2, help="for the design; scaling takes one")
    args = parser.parse_args()
    cases = {"scaling": ("assets", ASSETS, 1), "design": ("cores", [args.cores], args.cores)}
    if set(args.parts) - set(cases):
        parser.error("the parts are scaling and design")
    print(hardware())
    for part in args.parts or cases:
        label, sizes, cores = cases[part]
        rows = [
            {"method": method, label: size}
            | in_child(__file__, ["--case", part, method, size], cores)
            for method in args.method
            for size in sizes
        ]
        if part == "scaling":
            for row in rows:
                shown = {k: row[k] for k in ("method", "assets", "parameters", "iterations")}
                sizes = {"ms an iteration": row["ms"], "peak memory, MB": row["peak_process_mb"]}
                record("factors", shown | sizes | {"compilation, s": row["compile_cpu_s"]})
        table = pd.DataFrame(rows).rename(columns={"process": "process_s"})
        print(f"\n{part}: {MODEL}, {WINDOW} days")
        print(table.to_string(index=False, float_format="{:.2f}".format, na_rep="-"), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        warnings.simplefilter("ignore")
        case = {"scaling": scaling, "design": design}[sys.argv[2]]
        print(json.dumps(case(sys.argv[3], int(sys.argv[4]))))
    else:
        main()
