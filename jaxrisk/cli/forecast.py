"""`jaxrisk forecast`."""

import argparse
import json
import os
import sys
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from jaxrisk.cli import options
from jaxrisk.cli.positions import largest, read_data
from jaxrisk.cli.sources import add_source_arguments, tell
from jaxrisk.cli.text import records, table
from jaxrisk.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

    from jaxrisk.risk.tomorrow import Tomorrow

_SETTINGS = ("window", "levels", "horizons", "side", "paths", "dtype")
NOT_OK = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", metavar="SOURCE", help="files or bundled series")
    add(
        "--model",
        action="append",
        dest="models",
        metavar="M",
        help="repeatable (default gjr-std, or dcc@composite for a portfolio)",
    )
    add("--window", type=int, metavar="N", help="the latest returns to fit (default 1000)")
    add("--dtype", metavar="D", help="float64 (default) or float32")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--csv", action="store_true", help="print the whole table as CSV")
    form("--json", action="store_true", help="print the results as JSON")
    add("--out", metavar="FILE", help="also write them, whole or not at all: .csv, .json, .parquet")
    add("--strict", action="store_true", help=f"exit with status {NOT_OK} if any row is not ok")
    options.add_contribution_argument(parser)
    options.add_position_arguments(parser)
    options.add_forecast_arguments(parser)
    options.add_estimation_arguments(parser)
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> int:
    out = args.out and Path(args.out)
    if out and out.suffix.lower() not in (".csv", ".json", ".parquet"):
        raise InputError(f"--out must end in .csv, .json or .parquet; got {args.out!r}")
    if out and not out.parent.is_dir():
        raise InputError(f"--out is in a folder that does not exist: {out.parent}")
    for name in _files_read(args) if out and out.exists() else ():
        if out.samefile(name):
            raise InputError(f"--out would overwrite {name}, which is read; choose another file")
    options.start_jax(args.devices)
    from jaxrisk.data.export import write_csv
    from jaxrisk.risk.money import held_in
    from jaxrisk.verbs import forecast_tables

    models = args.models or ["dcc@composite" if args.positions or args.weights else "gjr-std"]
    data = read_data(args, args.sources, models, many=True)
    settings = options.given(args, *_SETTINGS) | options.estimation_settings(args)
    held = held_in(data.returns, data.portfolios, **options.given(args, "compound") | data.book)
    found = forecast_tables(
        models, data.returns, data.inputs, held, bool(args.contributions), **settings
    )
    if out:
        _write(found, out)
    if args.json:
        _write_json(found, sys.stdout)
    elif args.csv:
        write_csv(found.rows if found.contributions is None else found.contributions, sys.stdout)
    else:
        _show(found)
    flagged = found.rows["status"][found.rows["status"] != "ok"]
    if args.strict and len(flagged):
        tell(f"{len(flagged)} of {len(found.rows)} rows are not ok: {listing(flagged.unique())}")
        return NOT_OK
    return 0


def _files_read(args: argparse.Namespace) -> list[str]:
    """Every argument but --out that names a file, alone or after NAME=."""
    given = (v if isinstance(v, list) else [v] for k, v in vars(args).items() if k != "out")
    words = [word for each in given for word in each if isinstance(word, str)]
    return [n for word in words for n in (word, word.partition("=")[2]) if os.path.isfile(n)]


def _show(found: "Tomorrow") -> None:
    rows, parts = found
    if "unit" in rows:
        print(f"VaR and ES in {rows['unit'].iloc[0]}; a loss is negative")
        rows = rows.drop(columns=["origin", "mean", "volatility", "filled"])
    print(table(_in_money(rows)))
    if parts is not None:
        print("\nLargest contributions to ES; --json gives all")
        keys = ["series", "model", "horizon", "level"]
        print(table(_in_money(largest(parts.drop(columns="origin"), keys))))


def _in_money(rows: "pd.DataFrame") -> "pd.DataFrame":
    """Write amounts in full, with the cents only of a small book."""
    if "unit" not in rows:
        return rows
    amounts = rows.filter(regex="^(value|var|es)")
    form = "{:,.0f}" if rows["var"].abs().max() >= 1000 else "{:,.2f}"
    return rows.assign(**amounts.map(form.format).replace("nan", "-")).drop(columns="unit")


def _write_json(found: "Tomorrow", file: IO[str]) -> None:
    content: dict[str, Any] = {"forecast": records(found.rows)}
    if found.contributions is not None:
        content["contributions"] = records(found.contributions)
    print(json.dumps(content, indent=1), file=file)


def _write(found: "Tomorrow", out: Path) -> None:
    """Write the forecasts and any contributions, in one JSON file or else in two files."""
    from jaxrisk.atomic import written_atomically
    from jaxrisk.data.export import write_csv

    kind, tables = out.suffix.lower(), {out: found.rows}
    if found.contributions is not None and kind != ".json":
        tables = {out.with_stem(f"{out.stem}_contributions"): found.contributions} | tables
    for path, rows in tables.items():
        with written_atomically(path) as temporary:
            if kind == ".csv":
                write_csv(rows, temporary)
            elif kind == ".parquet":
                rows.to_parquet(temporary, index=False)
            else:
                with temporary.open("w", encoding="utf-8") as file:
                    _write_json(found, file)
