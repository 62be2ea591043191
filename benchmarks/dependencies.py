"""What each dependency costs: `python benchmarks/dependencies.py`, where jaxrisk is installed.

The size counts the packages that only this dependency brings in. The import time is the least
processor time of three fresh processes, beyond that of the base which every fit loads.
"""

import subprocess
import sys
from collections.abc import Iterable
from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

BASE = ["numpy", "pandas", "jax"]
# What jaxrisk imports, where that is not the package's name.
MODULES = {
    "arch": "arch.bootstrap",
    "babel": "babel.dates",
    "matplotlib": "matplotlib.figure",
    "numpyro": "numpyro.distributions",
    "pyarrow": "pyarrow.dataset",
    "scipy": "scipy.special",
    "statsmodels": "statsmodels.stats.diagnostic",
}


def required_by(name: str) -> list[str]:
    found = map(Requirement, metadata.requires(name) or [])
    plain = (each for each in found if not each.marker or each.marker.evaluate({"extra": ""}))
    return [canonicalize_name(each.name) for each in plain]


def with_requirements(names: Iterable[str]) -> set[str]:
    return {each for name in names for each in {name} | with_requirements(required_by(name))}


def megabytes(names: Iterable[str]) -> float:
    paths = (file.locate() for name in names for file in metadata.files(name) or [])
    return sum(path.stat().st_size for path in paths if path.exists()) / 1e6


def import_seconds(name: str) -> float:
    base = BASE[: BASE.index(name)] if name in BASE else BASE
    code = (
        f"import {', '.join(['time', *base])}; start = time.process_time(); "
        f"import {MODULES.get(name, name.replace('-', '_'))}; print(time.process_time() - start)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def main() -> None:
    direct = required_by("jaxrisk")
    print("| package | MB | import, s | also required by |\n|---|---|---|---|")
    for name in direct:
        others = [each for each in direct if each != name]
        users = [each for each in others if name in with_requirements([each])]
        apart = with_requirements(each for each in others if each not in users)
        size = megabytes(with_requirements([name]) - apart - set(others) | {name})
        print(f"| {name} | {size:.0f} | {import_seconds(name):.2f} | {', '.join(users)} |")
    print(f"\nIn all: {megabytes(with_requirements(direct)):.0f} MB")


if __name__ == "__main__":
    main()
