"""What each family costs on one core, in cold arch fits of a 1000-day window of the S&P 500.

python benchmarks/families.py [refits] [stable] [bootstrap]
"""

import argparse
from typing import Any

from common import WINDOW, cold_arch_seconds, hardware, pin, sp500, steady, timed

# The model, its number of daily refits, and its settings.
FAMILIES: list[tuple[str, int, dict[str, Any]]] = [
    ("egarch-sstd", 4031, {}),
    ("gas-std", 4031, {}),
    ("gjr-std+gpd", 4031, {}),
    ("sarima100.100.240-gas-gev", 4031, {}),
    ("ms2-gjr-std", 1024, {"method": "map"}),
    ("klaassen2-garch-std", 1024, {}),
    ("ms2-gas-std", 1024, {}),
    ("gjr-std", 256, {"method": "ram"}),
    ("dcc", 512, {}),
]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time each family of models.")
    parser.add_argument("parts", nargs="*", help="refits, stable, bootstrap; by default all")
    chosen = parser.parse_args().parts or ["refits", "stable", "bootstrap"]
    pin()
    import jax
    import pandas as pd

    import jaxrisk

    jax.config.update("jax_enable_compilation_cache", False)
    y, yardstick = sp500(), cold_arch_seconds()
    pair = pd.DataFrame({name: jaxrisk.load(name) for name in ("sp500", "nasdaq")}).to_numpy()
    print(f"{hardware()}; a cold arch fit takes {1000 * yardstick:.1f} ms")

    def show(name: str, seconds: float, compiling: float) -> None:
        print(
            f"{name}: {1000 * seconds:.2f} ms, {seconds / yardstick:.3f} arch fits; "
            f"compile {compiling:.0f} s",
            flush=True,
        )

    def refit(model: str, count: int, options: dict[str, Any]) -> float:
        data = (pair if model == "dcc" else y)[1 - WINDOW - count :]
        if count > 1024:
            run, seconds, compiling = steady(lambda: jaxrisk.backtest(model, data, **options))
        else:  # two windows compile the same programs as 1,024
            _, compiling = timed(lambda: jaxrisk.backtest(model, data[: WINDOW + 1], **options))
            run, seconds = timed(lambda: jaxrisk.backtest(model, data, **options))
        show(
            f"{model} {options or ''}, each of {count:,} refits", seconds / len(run.fits), compiling
        )
        return seconds

    if "stable" in chosen:
        ratio = refit("ms2-gjr-stable", 1024, {}) / refit("ms2-gjr-std", 1024, {})
        print(f"stable over t: {ratio:.2f}")
    if "refits" in chosen:
        for family in FAMILIES:
            refit(*family)
    if "bootstrap" in chosen:
        fit = jaxrisk.fit("gjr-std", y[-WINDOW:])
        for design in ("fixed", "recursive"):
            _, *times = steady(lambda: fit.bootstrap(1500, design).forecast(), 3)  # noqa: B023
            show(f"gjr-std, 1,500 replicates of the {design} design", *times)


if __name__ == "__main__":
    main()
