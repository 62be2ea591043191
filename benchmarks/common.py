"""What the benchmarks share: one core, a child process for each contender, and the yardstick."""

import json
import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

WINDOW = 1000
# Names the file in which `everything.py` gathers the rows of all the scripts.
RECORD = "JAXRISK_BENCHMARK_RECORD"


def record(table: str, row: dict[str, Any]) -> None:
    """Print a row of one of the manual's tables."""
    cells = (f"{k} {v:.5g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
    print(f"{table}: {'; '.join(cells)}", flush=True)
    if path := os.environ.get(RECORD):
        with open(path, "a", encoding="utf-8") as file:
            print(json.dumps([table, row]), file=file)


def cores(count: int) -> list[int]:
    """The last `count` cores that this process may use."""
    return sorted(os.sched_getaffinity(0))[-count:]


def pin(count: int = 1) -> None:
    """Call before JAX starts, so that its threads stay on these cores."""
    os.sched_setaffinity(0, cores(count))
    warnings.simplefilter("ignore")


def in_child(
    script: str, arguments: Sequence[Any], count: int = 1, core: int | None = None
) -> dict[str, Any]:
    """The JSON that the script prints, on `count` cores with no cache, and its whole time."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(count))
    environment = {k: v for k, v in os.environ.items() if "CACHE_DIR" not in k}
    environment |= threads | {"JAXRISK_CACHE_DIR": ""}
    started = time.perf_counter()
    allowed = ",".join(map(str, cores(count) if core is None else [core]))
    command = ["taskset", "-c", allowed, sys.executable, script, *map(str, arguments)]
    output = subprocess.check_output(command, env=environment)
    return json.loads(output.splitlines()[-1]) | {"process": time.perf_counter() - started}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def steady(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float, float]:
    """The result, the median seconds once compiled, and how much longer the first call took."""
    _, first = timed(work)
    runs = [timed(work) for _ in range(repeats)]
    seconds = float(np.median([seconds for _, seconds in runs]))
    return runs[-1][0], seconds, first - seconds


def sp500() -> np.ndarray:
    import jaxrisk

    return jaxrisk.load("sp500").to_numpy()


def arch_fit(window: np.ndarray, start: np.ndarray | None = None) -> Any:
    from arch import arch_model

    model = arch_model(window, mean="Zero", o=1, dist="t")
    return model.fit(disp="off", starting_values=start, show_warning=False)


def cold_arch_seconds(spacing: int = 40) -> float:
    """The yardstick: a fit of zero-gjr-std by arch from its default start, on 1000 days."""
    y = sp500()
    arch_fit(y[:WINDOW])
    starts = range(0, len(y) - WINDOW, spacing)
    return timed(lambda: [arch_fit(y[s : s + WINDOW]) for s in starts])[1] / len(starts)


def in_arch_fits(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result and its seconds; and those in cold arch fits, timed just before and after."""
    before = cold_arch_seconds(120)
    result, seconds = timed(work)
    return result, seconds, 2 * seconds / (before + cold_arch_seconds(120))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    vectors = "with" if any("avx512f" in line for line in lines) else "without"
    processor = f"{names[0] if names else platform.processor()}, {vectors} AVX-512"
    return f"{processor}; load average {os.getloadavg()[0]:.2f}"
