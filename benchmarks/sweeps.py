"""Whole sweeps to disk, of series of unequal length: what a user waits for.

    python benchmarks/sweeps.py [SERIES ...]

The report's fixed cost and compilation are left out. `ewma` estimates nothing, so it shows the cost
of the tables, tests and files. `gjr-std` shows how much those add to a refit.
"""

import argparse
import collections
import contextvars
import json
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import cold_arch_seconds, in_child, record, sp500, timed

import jaxrisk.verbs

WINDOWS = {"ewma": 100, "gjr-std": 1000}
ROUNDS = 11


def panel(series: int, window: int) -> dict[str, pd.Series]:
    """From 1,500 to 3,500 origins each, on one calendar."""
    y, lengths = sp500(), np.random.default_rng(0).integers(1500, 3500, series) + window
    dates = pd.bdate_range(end="2024-12-31", periods=lengths.max())
    return {f"s{k}": pd.Series(np.roll(y, 37 * k)[:n], dates[-n:]) for k, n in enumerate(lengths)}


def _time_stages() -> dict[str, float]:
    """Add up each stage's processor time, in whichever thread does it.

    A stage that runs inside another is taken out of that one.
    """
    import jax

    from jaxrisk import own_code
    from jaxrisk.rolling import directory, parts, pipeline, record, sweep, workers

    seconds: dict[str, float] = collections.defaultdict(float)
    within = contextvars.ContextVar("within", default="nothing")

    def timing(stage: str, function: Callable) -> Callable:
        def timed_function(*args: Any, **kwargs: Any) -> Any:
            name = stage
            if stage == "Parquet":
                name = "forecasts file" if "var" in args[1].schema.names else "fits file"
            token, started = within.set(name), time.thread_time()
            result = function(*args, **kwargs)
            spent = time.thread_time() - started
            within.reset(token)
            seconds[name] += spent
            seconds[within.get()] -= spent
            return result

        return timed_function

    stages = {
        "before and after": [(jaxrisk.verbs, "backtest_into")],
        "the CPU as a device": [(jax.stages.Compiled, "__call__")],
        "feeding": [(sweep.Sweep, "_work")],
        "packing": [(sweep.Sweep, "_save")],
        "parts files": [(parts.Parts, "_write")],
        "passing on": [(pipeline.Pipeline, "_raw"), (workers, "_send"), (workers, "_received")],
        "Parquet": [(directory, "_append")],
        "data file": [(record, "write_data")],
        "summary file": [(directory._Summary, "_write")],
    }
    for stage, places in stages.items():
        for owner, name in places:
            setattr(owner, name, timing(stage, getattr(owner, name)))
    sweep.CHECKPOINT_SECONDS = 1e4  # a GPU would take a block in one call
    own_code.patches = list  # these timers change no program, so none need be traced again
    # As on a host with many cores, the workers make all the tables.
    workers._ENOUGH_PROCESSES, workers._OWN_CORES, workers._ROWS_WORTH_A_PROCESS = 0, 1, 1
    return seconds


def swept(model: str, series: int, cores: int, by_stage: bool) -> dict[str, Any]:
    import jax

    jax.config.update("jax_num_cpu_devices", 1 if by_stage else cores)
    jaxrisk.verbs._write_report = lambda run: None
    window = WINDOWS.get(model, 1000)
    data = panel(series, window)
    stages, layout = (_time_stages(), {"lanes": 2**16}) if by_stage else ({}, {})

    sizes = {}

    def sweep(count: int) -> None:
        some = dict(list(data.items())[:count])
        with tempfile.TemporaryDirectory() as folder:
            jaxrisk.backtest(model, some, window, out=folder, progress=False, **layout)
            sizes["results"] = sum(f.stat().st_size for f in Path(folder).glob("parts/*/*.npz"))

    sweep(series if by_stage else min(series, 16))  # a GPU's blocks grow with the sweep
    stages.clear()
    before, children = cold_arch_seconds(120), sum(os.times()[2:4])
    seconds = timed(lambda: sweep(series))[1]
    stages["tables and tests"] = sum(os.times()[2:4]) - children
    origins = sum(len(y) - window + 1 for y in data.values())
    return {
        "seconds": seconds,
        "origins": origins,
        "arch": (before + cold_arch_seconds(120)) / 2,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "bytes": sizes["results"] / origins,
        "stages": {stage: spent / origins for stage, spent in stages.items()},
    }


def measured(model: str, series: int, cores: int = 1, by_stage: bool = False) -> dict[str, Any]:
    """Time a sweep in a process of its own. `by_stage`, it has the large blocks of a GPU."""
    return in_child(__file__, ["--child", model, series, cores, int(by_stage)], cores)


def median_of(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return sorted(runs, key=lambda found: found["seconds"])[len(runs) // 2]


def main(sizes: list[int]) -> None:
    # A short sweep's time is noisy, so one core and two take turns.
    rounds = [[measured("ewma", sizes[0], cores) for cores in (1, 2)] for _ in range(ROUNDS)]
    cases = {("ewma", sizes[0], k + 1): median_of([each[k] for each in rounds]) for k in (0, 1)}
    for case in [*(("ewma", n, cores) for n in sizes[1:] for cores in (1, 2)), ("gjr-std", 40, 1)]:
        cases[case] = measured(*case)
    for (model, series, cores), found in cases.items():
        each = found["seconds"] / found["origins"]
        row = {"model": model, "series": series, "cores": cores, "seconds": found["seconds"]}
        row |= {"microseconds an origin": 1e6 * each}
        row |= {"cold arch fits a million origins": 1e6 * each / found["arch"]}
        record("sweeps", row | {"peak GB": found["peak GB"]})


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(swept(sys.argv[2], *map(int, sys.argv[3:]))))
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("series", nargs="*", type=int, default=[400, 4000])
        main(parser.parse_args().series)
