"""What the compilers for a GPU and a TPU make of jaxrisk, with neither at hand.

    python benchmarks/accelerators.py [MODEL ...]

Run `make compilers` first. Nothing is run on an accelerator: `jaxrisk devices` does that.
"""

import argparse
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sweeps
import targets
from common import WINDOW, sp500

FAMILIES = """gjr-std ms2-gjr-std ar1-egarch-sstd tgarch-sged gas-std ms2-gas-std gray2-gjr-std
gjrx-std aparch-skewt realgarch-std caviar gas-gev garch21-std cgarch-std figarch-std har-std
msx2-gjr-std gas-fz neural gjr-stable user""".split()  # noqa: SIM905
HERE = Path(__file__).parent
LAUNCH_SECONDS = 5e-6
# From a device into pageable memory, which is far slower than its bus.
TRANSFER_BYTES_A_SECOND = 5e9
SWEEP_SERIES, HOST_CORES, OWN_CORES, LANES = 5000, 16, 4, 2**16
# A thread waits for each of its instructions, and an H100 holds every lane of one series at once.
CYCLES_PER_INSTRUCTION = 8
ASSUMPTIONS = f"""The estimate is gradients in sequence x (launches in a trip of the search x \
{LAUNCH_SECONDS * 1e6:g} microseconds
+ the larger of two times). One is {CYCLES_PER_INSTRUCTION} cycles for each machine instruction
in the kernels' loops on each date; the other is writing
and reading each lane's memory once, at half the bandwidth. Compiling and the host are left out."""


class _Searches(logging.Handler):
    """Keeps what the engine says of its searches and of its calls to the device."""

    def __init__(self) -> None:
        super().__init__()
        self.searches: list[Any] = []
        self.calls = 0

    def emit(self, record: logging.LogRecord) -> None:
        if record.msg.startswith("search"):
            self.searches.append(record.args)
        else:
            self.calls += 1


def reads_inputs(name: str) -> bool:
    return any(part in name for part in ("gjrx", "garchx", "realgarch", "har", "msx"))


def backtest(name: str, windows: int, series: int = 1, **settings: Any) -> Any:
    from compiling import UsersModel

    import jaxrisk

    y = sp500()[: WINDOW + windows - 1]
    data = {str(k): np.roll(y, 37 * k) for k in range(series)}
    inputs = {k: pd.DataFrame({"rv": pd.Series(v**2).ewm(span=3).mean()}) for k, v in data.items()}
    model = UsersModel() if name == "user" else name
    return jaxrisk.backtest(
        model, data, WINDOW, inputs=inputs if reads_inputs(name) else None, **settings
    )


def wide_layout(
    name: str, windows: int, series: int = 1, chain: int | None = None, lanes: int = LANES
) -> dict[str, Any]:
    """An accelerator's chains and lanes, run on the CPU."""
    from jaxrisk.rolling import sweep
    from jaxrisk.rolling.plan import ACCELERATOR_CHAINS

    sweep.CHECKPOINT_SECONDS = 1e4  # calls are cut by the clock, and a CPU is far slower

    engine, seen = logging.getLogger("jaxrisk.engine"), _Searches()
    engine.setLevel(logging.DEBUG)
    engine.addHandler(seen)
    chain = chain or ACCELERATOR_CHAINS[name.startswith(("ms", "gray", "klaassen"))]
    fits = backtest(name, windows, series, chain_length=chain, lanes=lanes, devices=1).fits
    engine.removeHandler(seen)
    trips = sum(search["trips"] for search in seen.searches)
    return {
        "windows": windows,
        "lanes": seen.searches[0]["lanes"],
        "busy": round(sum(search["evaluations"] for search in seen.searches) / trips),
        "in sequence": trips,
        "calls": seen.calls,
        "mean loglik": fits["loglik"].mean(),
    }


def compiled(platform: str, dtype: str, kind: str, names: list[str]) -> dict[str, dict[str, Any]]:
    if reason := targets.missing(platform):
        sys.exit(reason)
    facts = targets.with_compiler(platform, HERE / "compiling.py", platform, dtype, kind, *names)
    return {each["model"]: each for each in facts}


def estimated_seconds(gradient: dict[str, Any], others: int, layout: dict[str, Any]) -> float:
    instructions = WINDOW * sum(kernel["instructions"] for kernel in gradient["kernels"])
    arithmetic = instructions * CYCLES_PER_INSTRUCTION / (targets.H100["clock_rate_ghz"] * 1e9)
    memory = 4 * gradient["bytes_per_lane"] * layout["lanes"] / targets.H100["memory_bandwidth"]
    launches = (gradient["launches"] + others) * LAUNCH_SECONDS
    return layout["in sequence"] * (launches + max(arithmetic, memory))


def whole_sweep(
    name: str, gradient: dict[str, Any], others: int, stages: dict[str, float]
) -> dict[str, Any]:
    """The microseconds that a refit takes in a sweep of `SWEEP_SERIES`, by stage and in all."""
    from jaxrisk.rolling import directory, plan

    scouted, origins = name.startswith("ms"), SWEEP_SERIES * 2500
    one_core = sweeps.median_of([sweeps.measured(name, 2 if scouted else 40) for _ in range(3)])
    chain = plan.usual_chain_lengths("gpu", origins)[scouted]
    # A smaller sweep, whose one block has as many chains for each lane as a full block has.
    series, blocks = 2 if scouted else 32, origins / plan._MOST_REFITS
    lanes = series * 4096 * LANES // plan._MOST_REFITS
    small = wide_layout(name, 4031, series, chain, lanes)
    trips = small["in sequence"] * lanes / (4031 * series)
    trip = estimated_seconds(gradient, others, {"lanes": LANES, "in sequence": 1})
    # Measuring a window and forecasting from it take about one more trip.
    device = (trips + 1) * trip / LANES
    # Python's lock lets only one thread pack or pass on. Files are written without it.
    tables = max(
        stages["packing"] + stages["passing on"] + stages["summary file"],
        stages["tables and tests"] / (HOST_CORES - OWN_CORES),
        stages["forecasts file"],
        stages["fits file"],
    )
    steps = {"computing": device + stages["feeding"] + stages["transfer"]}
    steps |= {
        "saving": stages["packing"] + stages["parts files"] + stages["data file"],
        "tables": tables,
    }
    # Each block takes these steps in turn, while the next block follows it.
    slowest, alone = max(steps.values()), stages["before and after"]
    alone += stages["summary file"] * directory._SUMMARY_ROWS / (2 * SWEEP_SERIES)  # its last piece
    whole = alone + slowest + (sum(steps.values()) - slowest) / blocks
    core = one_core["seconds"] / one_core["origins"]
    times = {"one core": core, "alone": alone, "device": device} | steps | {"whole": whole}
    facts = {"busy": small["busy"] / lanes, "cores": core / whole}
    return {k: 1e6 * t for k, t in times.items()} | facts


def without_a_device(names: list[str], windows: int | None, compile_only: bool) -> None:
    gpu = compiled("cuda", "float64", "gradient", names)
    tpu = compiled("tpu", "float32", "gradient", names) if targets.is_offered("tpu") else {}
    rows = {
        name: {
            "form": "+".join(gpu[name]["forms"]) or "-",
            "launches": gpu[name]["launches"],
            "in open loops": sum(count for _, count in gpu[name]["open_loops"]),
            "registers": max((k["registers"] for k in gpu[name]["kernels"]), default=0),
            "spilled bytes": max((k["spilled"] for k in gpu[name]["kernels"]), default=0),
            "kB a lane": gpu[name]["bytes_per_lane"] // 1000,
            "compile s": round(gpu[name]["compile_seconds"], 1),
            "TPU compile s": round(tpu[name]["compile_seconds"], 1) if tpu else "no compiler",
        }
        for name in names
    }
    print("Compiled, not run: a value and gradient of 1,024 windows, for an H100 in float64")
    print(pd.DataFrame.from_dict(rows, "index").to_string())
    print("(in open loops: launches for each trip of loops whose length depends on the data)")
    if compile_only:
        return
    search = compiled("cuda", "float64", "search", ["gjr-std"])["gjr-std"]
    trip = max(count for depth, count in search["open_loops"] if depth == 2)
    others = search["launches"] - min(each["launches"] for each in gpu.values())
    if swept := [name for name in names if name in FAMILIES[:2]]:
        hosts = [sweeps.measured("gjr-std", 400, 2, by_stage=True) for _ in range(3)]
        stages = pd.DataFrame([host["stages"] for host in hosts]).median().to_dict()
        stages["transfer"] = hosts[0]["bytes"] / TRANSFER_BYTES_A_SECOND
        print("\nThe host's microseconds a refit, on 400 series in a GPU's blocks")
        print({k: round(1e6 * t, 3) for k, t in stages.items() if k != "nothing"})
        whole = {name: whole_sweep(name, gpu[name], others, stages) for name in swept}
        print(
            f"\nA sweep of {SWEEP_SERIES:,} series to disk: microseconds a refit, and an H100's "
            "worth"
        )
        print(pd.DataFrame.from_dict(whole, "index").to_string(float_format="{:.2f}".format))
        print(
            "The host's stages are measured. The device is estimated, with the share of busy "
            f"lanes that a smaller sweep had.\nOf {HOST_CORES} cores, {OWN_CORES} serve the "
            "sweep's own process, and the others share the tables perfectly.\nCompilation and "
            "the report are left out."
        )
    print(
        f"\nThe search of gjr-std takes {trip} launches a trip, {search['launches']} with planning."
    )
    print("An accelerator's layout, run on the CPU; and an estimate for an H100", flush=True)
    layouts = {}
    for name in names:
        layout = wide_layout(name, windows or (4031 if name in FAMILIES[:2] else 64))
        seconds = estimated_seconds(gpu[name], others, layout)
        layouts[name] = layout | {"estimated ms a refit": 1000 * seconds / layout["windows"]}
    print(pd.DataFrame.from_dict(layouts, "index").to_string(float_format="{:.3f}".format))
    print(ASSUMPTIONS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=FAMILIES)
    parser.add_argument("--windows", type=int, help="of each series")
    parser.add_argument("--compile-only", action="store_true", help="skip the layouts")
    args = parser.parse_args()
    without_a_device(args.models, args.windows, args.compile_only)
