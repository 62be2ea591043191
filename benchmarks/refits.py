"""Daily refits on the same 1000-day windows of the S&P 500: jaxrisk, arch and scivol.

Each contender runs in a process of its own, on one core. jaxrisk uses JAX's default device, so the
script runs unchanged on a GPU. Its times include the forecasts and the result tables.

    python benchmarks/refits.py            # needs the `bench` extra
"""

import argparse
import functools
import json
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import WINDOW, arch_fit, cores, hardware, in_child, sp500, steady, timed

SINGLE, SWITCHING = "zero-gjr-std", "zero-ms2-gjr-std"
PARAMETERS = ["omega", "alpha", "gamma", "beta", "nu"]


def run_jaxrisk(y: np.ndarray, model: str, devices: str, repeats: str) -> dict[str, Any]:
    import jax

    import jaxrisk

    jax.config.update("jax_num_cpu_devices", int(devices))

    def work() -> Any:
        return jaxrisk.backtest(
            model, y, window=WINDOW, devices=min(int(devices), jax.device_count())
        )

    if int(repeats):
        run, seconds, compiling = steady(work, int(repeats))
    else:
        (run, seconds), compiling = timed(work), np.nan
    estimates = run.parameters()[PARAMETERS].to_numpy().tolist() if model == SINGLE else None
    return {
        "per_refit": seconds / len(run.fits),
        "compile": compiling,
        "estimates": estimates,
        "loglik": run.fits["loglik"].mean(),
        "device": jax.devices()[0].device_kind,
    }


def run_sweep(
    y: np.ndarray, model: str, devices: str, series: str, meet: str = ""
) -> dict[str, Any]:
    """Refits a second, once compiled. Processes that share a `meet` folder start together."""
    import jax

    import jaxrisk

    jax.config.update("jax_num_cpu_devices", int(devices))
    data = {str(k): np.roll(y, 37 * k) for k in range(int(series))}
    work = functools.partial(jaxrisk.backtest, model, data, window=WINDOW)
    work()
    if meet:
        (Path(meet) / str(os.getpid())).touch()
        while len(os.listdir(meet)) < 2:
            time.sleep(0.01)
    runs = [timed(work) for _ in range(1 if "ms2" in model else 40 // int(series) + 1)]
    return {"rate": len(runs[0][0].fits) / np.mean([seconds for _, seconds in runs])}


def two_cores(windows: int) -> None:
    """Two devices in one process, beside two processes with a core and the same work each."""
    for model, series in (("gjr-std", 16), ("gjr-std", 1), ("ms2-gjr-std", 1)):
        arguments = ["--windows", windows, "sweep", model]
        together = in_child(__file__, [*arguments, 2, series], 2)["rate"]
        with tempfile.TemporaryDirectory() as meet, ThreadPoolExecutor(2) as threads:
            alone = functools.partial(in_child, __file__, [*arguments, 1, series, meet], 1)
            apart = sum(result["rate"] for result in threads.map(alone, cores(2)))
        print(
            f"{model}, {series} series: two devices make {together:,.0f} refits a second, "
            f"{together / apart:.0%} of two processes",
            flush=True,
        )


def run_arch(y: np.ndarray, mode: str) -> dict[str, Any]:
    def work() -> list[list[float]]:
        estimates: list[list[float]] = []
        for start in range(len(y) - WINDOW + 1):
            previous = np.array(estimates[-1]) if estimates and mode == "warm" else None
            estimates.append(arch_fit(y[start : start + WINDOW], previous).params.tolist())
        return estimates

    arch_fit(y[:WINDOW])
    estimates, seconds = timed(work)
    return {"per_refit": seconds / len(estimates), "estimates": estimates}


def run_scivol(y: np.ndarray) -> dict[str, Any]:
    import scivol

    spec = scivol.GJRGARCH(1, 1) + scivol.StudentT()
    spec.fit(y[:WINDOW])
    rolling, seconds = timed(lambda: spec.fit_rolling(y, window=WINDOW, n_jobs=1))
    fits = [next(iter(window.batch.values()), None) for window in rolling.windows]
    estimates = [[np.nan] * 5 if fit is None else np.asarray(fit.params).tolist() for fit in fits]
    return {"per_refit": seconds / len(estimates), "estimates": estimates}


def logliks(y: np.ndarray, estimates: list[list[float]]) -> np.ndarray:
    """One likelihood for everyone's estimates, in NumPy, started from each window's mean square."""
    from scipy import stats

    omega, alpha, gamma, beta, nu = np.transpose(estimates)
    windows = np.lib.stride_tricks.sliding_window_view(y, WINDOW)
    variance, total = np.mean(windows**2, axis=1), 0.0
    for e in windows.T:
        total = total + stats.t.logpdf(e, nu, scale=np.sqrt(variance * (nu - 2) / nu))
        variance = omega + (alpha + gamma * (e < 0)) * e**2 + beta * variance
    return np.asarray(total)


def compare(y: np.ndarray) -> None:
    def child(*arguments: Any, count: int = 1) -> dict[str, Any]:
        return in_child(__file__, ["--windows", len(y) - WINDOW + 1, *arguments], count)

    print(f"{len(y) - WINDOW + 1} windows; {hardware()}", flush=True)
    results = {name: child(*name.split()) for name in ("arch cold", "arch warm", "scivol")}
    results[SINGLE] = child("jaxrisk", SINGLE, 1, 3)
    results[SINGLE]["process"] = child("jaxrisk", SINGLE, 1, 0)["process"]
    results[SWITCHING] = child("jaxrisk", SWITCHING, 1, 1)
    # That process ran the backtest twice.
    results[SWITCHING]["process"] -= results[SWITCHING]["per_refit"] * (len(y) - WINDOW + 1)
    ours, rows = logliks(y, results[SINGLE]["estimates"]), {}
    for name, result in results.items():
        gaps = logliks(y, result["estimates"]) - ours if result["estimates"] else np.array(np.nan)
        rows[name] = {
            "ms per refit": 1000 * result["per_refit"],
            "compile s": result.get("compile", np.nan),
            "process s": result["process"],
            "mean loglik": np.nanmean(ours + gaps) if result["estimates"] else result["loglik"],
            "largest lead": np.nanmax(gaps) if result["estimates"] else np.nan,
        }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4f}".format, na_rep="-"))
    print(
        f"(largest lead: over jaxrisk's log-likelihood, in any window; "
        f"device: {results[SINGLE]['device']})"
    )
    cost = {name: result["per_refit"] for name, result in results.items()}
    print(
        f"{SINGLE}: {cost['scivol'] / cost[SINGLE]:.1f} times scivol, "
        f"{cost['arch warm'] / cost[SINGLE]:.1f} times warm arch"
    )
    print(
        f"  whole process: {results['scivol']['process'] / results[SINGLE]['process']:.2f} "
        "times scivol"
    )
    print(
        f"{SWITCHING}: {cost[SWITCHING] / cost['arch cold']:.2f} cold arch fits for each refit",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=4031)
    parser.add_argument("--only", choices=["one", "two"], help="the part on one core, or on two")
    parser.add_argument("contender", nargs="*", help=argparse.SUPPRESS)
    args = parser.parse_args()
    returns = sp500()[: WINDOW + args.windows - 1].copy()
    if args.contender:
        import warnings

        warnings.simplefilter("ignore")
        runner = globals()[f"run_{args.contender[0]}"]
        print(json.dumps(runner(returns, *args.contender[1:])))
    else:
        if args.only != "two":
            compare(returns)
        if args.only != "one" and len(cores(2)) == 2:
            two_cores(args.windows)
