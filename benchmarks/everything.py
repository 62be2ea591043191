"""Run the timings one after another, and write their tables, their chart and the README's figures.

    make benchmarks

Leave the machine otherwise idle. The rows are kept in build/benchmarks.jsonl, and with --no-run the
pages are written from those.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import pages
import pandas as pd
from common import RECORD, hardware, record

ROOT = Path(__file__).resolve().parent.parent
ROWS = ROOT / "build" / "benchmarks.jsonl"
SCRIPTS = (
    "refits.py",
    "sweeps.py",
    "first_answer.py",
    "tomorrow.py",
    "families.py",
    "recursions.py",
    "loops.py",
    "sampling.py",
    "portfolios.py",
    "factors.py scaling",
    "summary.py",
)


def run() -> None:
    from importlib.metadata import version

    ROWS.parent.mkdir(exist_ok=True)
    ROWS.unlink(missing_ok=True)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    os.environ.update({RECORD: str(ROWS), "JAXRISK_CACHE_DIR": ""} | threads)
    versions = {name: version(name) for name in ("jax", "arch", "scivol")}
    record("machine", {"processor": hardware().partition(";")[0]} | versions)
    for command in SCRIPTS:
        script, *arguments = command.split()
        subprocess.run([sys.executable, ROOT / "benchmarks" / script, *arguments], check=True)


def recorded() -> dict[str, pd.DataFrame]:
    tables: dict[str, list] = {}
    for name, row in map(json.loads, ROWS.read_text(encoding="utf-8").splitlines()):
        tables.setdefault(name, []).append(row)
    return {name: pd.DataFrame(rows) for name, rows in tables.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-run", action="store_true")
    if not parser.parse_args().no_run:
        run()
    pages.write(recorded(), ROOT)
