"""Put the benchmarks' rows into the manual and the README, between their marks."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from refits import SINGLE, SWITCHING

_NAMES = re.compile(r"^(?:zero-|ms2-)?[a-z0-9.]+[-@][^ ,]+|^(?:dcc|fhs)$")


def write(tables: dict[str, pd.DataFrame], root: Path) -> None:
    blocks = {name: _markdown(table) for name, table in tables.items()}
    _fill(root / "docs" / "evidence" / "benchmarks.md", blocks)
    _fill(root / "README.md", {"headline": _headline(tables)})
    _chart(tables, root / "docs" / "evidence" / "benchmarks.png")


def _fill(page: Path, blocks: dict[str, str]) -> None:
    text = page.read_text(encoding="utf-8")
    for name, block in blocks.items():
        before, mark, rest = text.partition(f"<!-- measured: {name} -->")
        if not mark:
            raise SystemExit(f"{page} has no place for the table {name!r}")
        text = f"{before}{mark}\n\n{block}\n\n{rest[rest.index('<!-- end -->') :]}"
    page.write_text(text, encoding="utf-8")


def _rounded(value: float, digits: int = 2) -> str:
    """Timings are not good to more than two digits."""
    if 0 < abs(value) < 1e-4:
        return f"{value:.0e}"
    short = float(f"{value:.{digits}g}")
    return f"{short:,.0f}" if abs(short) >= 10 else np.format_float_positional(short, trim="-")


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return _NAMES.sub(r"`\g<0>`", value)
    if isinstance(value, int):
        return f"{value:,}"
    if np.isnan(value):
        return ""
    if column.startswith("share"):
        return f"{value:.0%}"
    return f"{value:z.2f}" if "likelihood" in column or "lead" in column else _rounded(value)


def _markdown(table: pd.DataFrame) -> str:
    rows = [[_cell(*pair) for pair in row.items()] for row in table.to_dict("records")]
    lines = ["| " + " | ".join(cells) + " |" for cells in (table.columns, *rows)]
    return "\n".join([lines[0], "|---" * table.shape[1] + "|", *lines[1:]])


def _headline(tables: dict[str, pd.DataFrame]) -> str:
    cost = tables["refits"].set_index("contender")["ms a refit"]
    first = tables["first answer"].set_index("start")["seconds"]
    one, two = cost[SINGLE], cost[SWITCHING]
    sweep = tables["sweeps"].set_index("model").loc["gjr-std", "microseconds an origin"]
    loops = tables["loops"]["times as fast"]
    return (
        f"- GJR with t shocks takes {_rounded(one)} ms for each refit. That is "
        f"{_rounded(cost['scivol'] / one)} times as fast as scivol, and\n"
        f"  {_rounded(cost['arch, warm'] / one)} times as fast as warm-started arch.\n"
        f"- Two regimes, from many starts, take {_rounded(two)} ms. That is "
        f"{_rounded(two / cost['arch, cold'])} of one cold arch fit of a single regime.\n"
        "- A whole sweep of GJR with a mean, with its tables, tests and files, takes "
        f"{_rounded(sweep / 1000)} ms for each refit.\n"
        f"- Gradients are {_rounded(loops.min())} to {_rounded(loops.max())} times as fast as "
        "those of `lax.scan`.\n"
        "- For one fit, arch answers sooner. Our first fit, summary and forecast take "
        f"{_rounded(first['cold'])} s, nearly all\n  of it compilation, and "
        f"{_rounded(first['next day'])} s in a later process. A fit by arch takes "
        f"{_rounded(cost['arch, cold'] / 1000)} s."
    )


def _chart(tables: dict[str, pd.DataFrame], path: Path) -> None:
    from matplotlib.figure import Figure

    refits = tables["refits"].set_index("contender")["ms a refit"]
    peers = refits.drop([SINGLE, SWITCHING]).add_suffix(": GJR-t")
    families = tables["families"].set_index("model")["ms a refit"]
    ours = pd.concat([refits[[SINGLE]], families[~families.index.str.contains("bootstrap")]])
    times = pd.concat([peers, ours]).sort_values(ascending=False)
    axes = Figure((8, 5), layout="constrained").subplots()
    colours = np.where(times.index.isin(peers.index), "#d55e00", "#0072b2")
    axes.scatter(times, times.index, c=colours, zorder=2)
    for row, value in enumerate(times):
        axes.annotate(_rounded(value), (value, row), (7, -3), textcoords="offset points")
    axes.set(xscale="log", xlabel="Milliseconds for each daily refit, on one core")
    axes.set_title("jaxrisk's models (blue) beside its peers (orange)")
    axes.margins(x=0.08)
    axes.grid(axis="y", alpha=0.3)
    axes.figure.savefig(path, dpi=100)
