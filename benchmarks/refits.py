"""Daily refits on the same 1000-day windows of the S&P 500: jaxrisk, arch and scivol.

The contenders take turns on one core: in each round the peers fit a share of the windows, and
jaxrisk fits them all. Its times include the forecasts and the result tables.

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
from common import WINDOW, arch_fit, cores, hardware, in_child, record, sp500, timed

SINGLE, SWITCHING = "zero-gjr-std", "zero-ms2-gjr-std"
PARAMETERS = ["omega", "alpha", "gamma", "beta", "nu"]
ROUNDS, DEVICE_ROUNDS = 4, 3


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
        turns = [together_and_apart(windows, model, series) for _ in range(DEVICE_ROUNDS)]
        together, apart = np.transpose(turns)
        row = {"model": model, "series": series, "refits a second": np.median(together)}
        print(f"{model} on {series} series, in each round: {np.round(together / apart, 2)}")
        record("two devices", row | {"share of two processes": np.median(together / apart)})


def together_and_apart(windows: int, model: str, series: int) -> tuple[float, float]:
    """Refits a second of one process with two devices, and of two processes with one each."""
    arguments = ["--windows", windows, "sweep", model]
    together = in_child(__file__, [*arguments, 2, series], 2)["rate"]
    with tempfile.TemporaryDirectory() as meet, ThreadPoolExecutor(2) as threads:
        alone = functools.partial(in_child, __file__, [*arguments, 1, series, meet], 1)
        return together, sum(result["rate"] for result in threads.map(alone, cores(2)))


def by_arch(y: np.ndarray, warm: bool) -> list[Any]:
    estimates: list[Any] = []
    for start in range(len(y) - WINDOW + 1):
        previous = estimates[-1] if estimates and warm else None
        estimates.append(arch_fit(y[start : start + WINDOW], previous).params.to_numpy())
    return estimates


def by_scivol(y: np.ndarray) -> list[Any]:
    import scivol

    rolling = (scivol.GJRGARCH(1, 1) + scivol.StudentT()).fit_rolling(y, window=WINDOW, n_jobs=1)
    fits = [next(iter(window.batch.values()), None) for window in rolling.windows]
    return [[np.nan] * 5 if fit is None else np.asarray(fit.params) for fit in fits]


def logliks(y: np.ndarray, estimates: Any) -> np.ndarray:
    """One likelihood for everyone's estimates, in NumPy, started from each window's mean square."""
    from scipy import stats

    omega, alpha, gamma, beta, nu = np.transpose(estimates)
    windows = np.lib.stride_tricks.sliding_window_view(y, WINDOW)
    variance, total = np.mean(windows**2, axis=1), 0.0
    for e in windows.T:
        total = total + stats.t.logpdf(e, nu, scale=np.sqrt(variance * (nu - 2) / nu))
        variance = omega + (alpha + gamma * (e < 0)) * e**2 + beta * variance
    return np.asarray(total)


def run_contest(y: np.ndarray) -> dict[str, Any]:
    import jaxrisk

    peers: dict[str, Any] = {
        "arch, cold": functools.partial(by_arch, warm=False),
        "arch, warm": functools.partial(by_arch, warm=True),
        "scivol": by_scivol,
    }
    ours = {m: functools.partial(jaxrisk.backtest, m, y, WINDOW) for m in (SINGLE, SWITCHING)}
    first = {model: timed(work) for model, work in ours.items()}
    for peer in peers.values():
        peer(y[: WINDOW + 1])
    count, seconds = len(y) - WINDOW + 1, dict.fromkeys([*peers, *ours], 0.0)
    estimates: dict[str, Any] = {name: [] for name in peers}
    for starts in np.array_split(np.arange(count), ROUNDS):
        for name, peer in peers.items():
            found, taken = timed(functools.partial(peer, y[starts[0] : starts[-1] + WINDOW]))
            estimates[name] += found
            seconds[name] += taken
            seconds[SINGLE] += timed(ours[SINGLE])[1] / (ROUNDS * len(peers))
        seconds[SWITCHING] += timed(ours[SWITCHING])[1] / ROUNDS
    reached = logliks(y, first[SINGLE][0].parameters()[PARAMETERS].to_numpy())
    rows = {name: {"ms a refit": 1000 * taken / count} for name, taken in seconds.items()}
    for name in peers:
        theirs = logliks(y, estimates[name])
        rows[name] |= {"mean log-likelihood": np.nanmean(theirs)}
        rows[name] |= {"largest lead": np.nanmax(theirs - reached)}
    for model, (run, taken) in first.items():
        rows[model]["mean log-likelihood"] = run.fits["loglik"].mean()
        rows[model]["compilation, s"] = taken - seconds[model]
    rows[SINGLE]["mean log-likelihood"] = reached.mean()
    return {"rows": rows}


def compare(windows: int) -> None:
    print(f"{windows} windows; {hardware()}", flush=True)
    rows = in_child(__file__, ["--windows", windows, "contest"])["rows"]
    for name, row in rows.items():
        record("refits", {"contender": name} | row)
    cost = {name: row["ms a refit"] for name, row in rows.items()}
    print(
        f"{SINGLE}: {cost['scivol'] / cost[SINGLE]:.1f} times scivol, "
        f"{cost['arch, warm'] / cost[SINGLE]:.1f} times warm arch\n"
        f"{SWITCHING}: {cost[SWITCHING] / cost['arch, cold']:.3f} cold arch fits for each refit",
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
            compare(args.windows)
        if args.only != "one" and len(cores(2)) == 2:
            two_cores(args.windows)
