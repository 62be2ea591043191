"""Composite DCC on simulated assets: its estimates, its speed and its memory.

    python benchmarks/portfolios.py [speed] [scaling] [recovery] [contributions]

By default it runs speed and scaling, which take about two minutes together. Times are on one
core, after compilation; a fit's is the better of two.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import WINDOW, hardware, in_arch_fits, in_child, pin, record
from portfolios_data import TRUTH, simulated

import jaxrisk

ASSETS, MANY_ASSETS = 200, 2000
REFITS = 64  # two whole chains, so that their cold starts count in full


def processor_time(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def speed() -> None:
    table = simulated(ASSETS, WINDOW + REFITS - 1)
    for model in ("dcc@composite", "fhs"):

        def backtest(model: str = model) -> jaxrisk.Run:
            return jaxrisk.backtest(model, table, WINDOW)

        first = processor_time(backtest)[1]
        run, seconds, arch_fits = in_arch_fits(backtest)
        row = {"model": model, "assets": ASSETS, "ms a refit": 1000 * seconds / REFITS}
        row |= {"cold arch fits": arch_fits / REFITS, "compilation, s": first - seconds}
        record("portfolio refits", row | {"share ok": (run.fits["status"] == "ok").mean()})


def one_fit(assets: int) -> dict[str, Any]:
    table = simulated(assets, WINDOW)

    def work() -> pd.DataFrame:
        return jaxrisk.fit("dcc", table, method="composite").forecast()

    first = processor_time(work)[1]
    forecast, seconds = min((processor_time(work) for _ in range(2)), key=lambda run: run[1])
    # `getrusage` would count the parent's memory at the fork.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return {"first": first, "seconds": seconds, "peak": peak, "status": forecast["status"][0]}


def scaling() -> None:
    for size in (ASSETS, MANY_ASSETS):
        found = in_child(__file__, ["--fit", size])
        row = {"assets": size, "seconds": found["seconds"], "with compilation": found["first"]}
        record(
            "portfolio fits", row | {"peak memory, GB": found["peak"], "status": found["status"]}
        )


def recovery(samples: int = 10) -> None:
    names = list(TRUTH)
    for days in (WINDOW, 4 * WINDOW):
        fits = (jaxrisk.fit("dcc@composite", simulated(ASSETS, days, s)) for s in range(samples))
        found = pd.DataFrame([fit.params[names] for fit in fits])
        table = pd.DataFrame({"truth": TRUTH, "mean": found.mean(), "deviation": found.std()})
        print(f"{samples} samples of {ASSETS} assets and {days:,} days\n{table.round(4)}")
    gaps = []
    for seed in range(samples):
        full, pairs = (
            jaxrisk.fit("dcc", simulated(5, WINDOW, seed), m) for m in ("mle", "composite")
        )
        gaps.append(((pairs.params - full.params) / full.std_errors())[names].abs())
    sizes = pd.DataFrame(gaps)
    table = pd.DataFrame(
        {"mean": sizes.mean(), "largest": sizes.max(), "within one": (sizes < 1).sum()}
    )
    print(f"{samples} samples of five: composite less full, in standard errors of the full")
    print(table.round(2))


def contributions() -> None:
    print("Contributions at 2.5%: the error of their sum, and the largest against differences")
    table, weights = simulated(5, WINDOW), np.array([0.5, -0.3, 0.4, 0.2, 0.2])
    for model in ("dcc", "dcc@composite", "ms2-fhmv1", "fhs", "copula-t"):
        fit = jaxrisk.fit(model, table)

        def risk(weights: np.ndarray, fit: jaxrisk.Fit = fit) -> np.ndarray:
            return fit.forecast(0.025, weights=list(weights))[["var", "es"]].to_numpy()[0]

        def differences(step: float) -> np.ndarray:
            moves = step * np.diag(weights)
            return np.array([risk(weights + d) - risk(weights - d) for d in moves]) / (2 * step)

        usual, exact = (fit.contributions(weights=list(weights), smooth=s) for s in (True, False))
        total = np.abs(usual.sum().to_numpy() - risk(weights)).max()
        narrow = np.abs(exact.to_numpy() - differences(1e-6)).max()
        wide = np.abs(usual.to_numpy() - differences(0.2))[:, 0].max() / abs(risk(weights)[0])
        print(
            f"  {model}: sum {total:.0e}; smooth=False {narrow:.0e}; the default VaR parts against "
            f"steps of 20%, {wide:.1%} of VaR"
        )


def main() -> None:
    parts = {part.__name__: part for part in (speed, scaling, recovery, contributions)}
    parser = argparse.ArgumentParser(description="Measure composite DCC on simulated assets.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--fit", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    pin()
    if args.fit:
        print(json.dumps(one_fit(args.fit)))
        return
    if unknown := set(args.parts) - set(parts):
        sys.exit(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    print(f"One core of {hardware()}")
    for name in args.parts or ["speed", "scaling"]:
        parts[name]()


if __name__ == "__main__":
    main()
