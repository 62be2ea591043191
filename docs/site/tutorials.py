"""Run the tutorials, and renew their plots and the output that they show.

Usage: python docs/site/tutorials.py [PAGE ...]

Without a page, it also renews the README's plot.
A `text` block that directly follows a Python block holds what that block prints.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import types
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

import jaxrisk
import jaxrisk.report

TUTORIALS = Path(__file__).resolve().parent.parent / "guide"
_BLOCK = re.compile(r"^(```python(?: slow)?\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.S | re.M)


def renew(page: Path) -> None:
    module = sys.modules["example"] = types.ModuleType("example")

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], str(page), "exec"), vars(module))
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return block[1] + f"\n```text\n{output}```\n" * bool(output)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(_BLOCK.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")
        for plot in Path().glob("*.png"):
            shutil.copy(plot, page.parent)


def renew_front_plot() -> None:
    returns, ranges = jaxrisk.load("sp500"), jaxrisk.read_inputs("sp500", "range")
    run = jaxrisk.backtest("recommended", returns, inputs=ranges, levels=0.01, refit_every=5)
    axes = Figure((9, 3.8), layout="constrained").subplots()
    jaxrisk.report.plot_var(run, ax=axes)
    axes.figure.savefig(TUTORIALS.parent / "var.png", dpi=110)


if __name__ == "__main__":
    matplotlib.use("agg")
    pd.set_option("display.width", 100, "display.max_columns", 20, "display.precision", 3)
    for path in sys.argv[1:] or sorted(
        set(TUTORIALS.glob("*.md")) - {TUTORIALS / "first-steps.md"}
    ):
        renew(Path(path).resolve())
    if not sys.argv[1:]:
        renew_front_plot()
