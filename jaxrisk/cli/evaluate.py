"""`jaxrisk evaluate`: judge VaR and ES forecasts from a file, whoever made them."""

import argparse
import math
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jaxrisk.cli.sources import add_format_arguments, read_options, tell
from jaxrisk.cli.text import print_basel_hits
from jaxrisk.errors import InputError, JaxriskWarning, check_count, check_level, unknown

if TYPE_CHECKING:
    import pandas as pd

    from jaxrisk.data.tables.columns import Table

DEFAULT_LEVEL = 0.01
REALIZED_HEADINGS = ("realized", "realised", "return", "returns", "pnl", "p&l", "actual")
LABELS = ("series", "model", "status")
OPTIONAL_NUMBERS = ("horizon", "level", "mean", "volatility", "pit", "log_score")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "FILE has the columns realized and var, and may have es, volatility and pit. Columns named "
        "series, model, horizon and level split it into backtests, as in forecasts.parquet. VaR "
        "and ES are returns: negative for a long position."
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="a table with a row for each forecast")
    add(
        "--level",
        metavar="P",
        help=f"the tail probability (default: the file's, or {DEFAULT_LEVEL})",
    )
    add("--horizon", type=int, metavar="H", help="days that each overlapping return spans")
    add("--side", choices=["long", "short"], default="long", help="short takes the right tail")
    add("--negate", action="store_true", help="VaR and ES have the other sign in the file")
    for name, meaning in (("realized", "realized returns"), ("var", "VaR"), ("es", "ES")):
        add(f"--{name}", metavar="NAME", help=f"the column of {meaning}")
    add("--full", action="store_true", help="add the slower tests of ES")
    add("--dq-lags", type=int, default=4, metavar="N", help="lagged hits in DQ (default: 4)")
    add("--dq-squared-return", action="store_true", help="add yesterday's squared return to DQ")
    add("--compare", metavar="LOSS", help="compare the models instead, on a loss such as fz0")
    add("--seed", type=int, default=0, help="of the bootstraps (default: 0)")
    add("--csv", action="store_true", help="print every column as CSV")
    add("--out", metavar="FILE", help="also write every column to this CSV file")
    add("--report", metavar="FILE", help="also write the HTML report, on the common dates")
    add_format_arguments(parser)


def _heading(table: "pd.DataFrame", *names: str) -> str | None:
    """The first of `names` that heads a column, in any case."""
    headings = {str(h).strip().lower(): h for h in table.columns} | {h: h for h in table.columns}
    found = (headings.get(name, headings.get(name.lower())) for name in names)
    return next((heading for heading in found if heading is not None), None)


def _columns(table: "pd.DataFrame", args: argparse.Namespace) -> dict[str, str]:
    """The file's heading for each column of a forecasts table that it has."""
    from jaxrisk.evaluation.summary import crps_columns

    found = {name: _heading(table, name) for name in (*LABELS, *OPTIONAL_NUMBERS)}
    for name, usual in (("realized", REALIZED_HEADINGS), ("var", ["var"]), ("es", ["es", "cvar"])):
        chosen = getattr(args, name)
        found[name] = _heading(table, *(usual if chosen is None else [chosen]))
        if found[name] is None and chosen is not None:
            raise unknown("column", chosen, map(str, table.columns))
        if found[name] is None and name != "es":
            raise InputError(
                f"{args.file} has no column {name!r}; name one with --{name}. "
                f"It has: {', '.join(map(str, table.columns))}"
            )
    found |= {name: name for name in crps_columns(table)}
    return {name: heading for name, heading in found.items() if heading is not None}


def _with_setting(
    forecasts: "pd.DataFrame", name: str, given: float | None, default: float
) -> "pd.DataFrame":
    """Apply a flag: add its column if the file lacks it, or else pick rows by its value."""
    if name not in forecasts:
        return forecasts.assign(**{name: default if given is None else given})
    if forecasts[name].isna().any():
        raise InputError(f"the column {name} has empty cells")
    if given is None:
        return forecasts
    chosen = forecasts[(forecasts[name] - given).abs() <= 1e-6 * given]
    if chosen.empty:
        present = ", ".join(f"{value:g}" for value in forecasts[name].unique())
        raise InputError(f"the file has no forecasts at {name} {given:g}; it has {present}")
    return chosen


def _name_omissions(table: "pd.DataFrame", source: "Table", args: argparse.Namespace) -> None:
    """Say which rows were not read, and where each column that is used first lacks a value."""
    remarks = source.omissions() + source.remarks
    columns = {column.name: column for column in [*source.labels, *source.columns]}
    for name, heading in _columns(table, args).items():
        empty = (table[heading].isna() | (table[heading] == "")).to_numpy()
        if name != "status" and empty.any():
            where, more = source.place(columns[heading], int(empty.argmax())), empty.sum() - 1
            remarks.append(f"a value is missing on {where}" + f", and {more} more" * bool(more))
    if remarks:
        tell(f"{args.file}: {'; '.join(remarks)}")


def _read(args: argparse.Namespace) -> "pd.DataFrame":
    import pandas as pd

    from jaxrisk.data.tables.finding import read_rows
    from jaxrisk.evaluation.inputs import as_floats, refuse_infinite
    from jaxrisk.evaluation.plausibility import check_pit
    from jaxrisk.evaluation.summary import KEYS

    level = None if args.level is None else check_level(args.level)
    horizon = None if args.horizon is None else check_count("horizon", args.horizon)
    table, source = read_rows(args.file, read_options(args))
    _name_omissions(table, source, args)
    table = table.sort_index(kind="stable")
    columns = {
        name: table[heading].to_numpy() if name in LABELS else as_floats(heading, table[heading])
        for name, heading in _columns(table, args).items()
    }
    defaults = {"series": Path(args.file).stem, "model": _columns(table, args)["var"]}
    forecasts = pd.DataFrame(defaults | columns, index=table.index)
    refuse_infinite(forecasts, ["realized"])
    if "pit" in forecasts:
        check_pit(forecasts["pit"].to_numpy())
    if args.negate:
        forecasts = forecasts.assign(**{n: -forecasts[n] for n in ("var", "es") if n in forecasts})
    if level is None and "level" not in forecasts:
        print(f"jaxrisk: taking the level as {DEFAULT_LEVEL}; set it with --level", file=sys.stderr)
    forecasts = _with_setting(forecasts, "level", level, DEFAULT_LEVEL)
    forecasts = _with_setting(forecasts, "horizon", horizon, 1)
    if (forecasts["horizon"] % 1 != 0).any():
        raise InputError("the column horizon must hold whole numbers of days")
    dated = isinstance(forecasts.index, pd.DatetimeIndex)
    date = forecasts.index if dated else forecasts.groupby(KEYS, dropna=False).cumcount()
    forecasts = forecasts.assign(date=date).astype({"horizon": int}).reset_index(drop=True)
    judged = forecasts.dropna(subset=["realized", "var"])
    if judged.empty:
        raise InputError(f"no row of {args.file} has both a realized value and a VaR")
    repeated = judged["date"][judged.duplicated([*KEYS, "date"])]
    if len(repeated):
        raise InputError(
            f"{args.file} has several forecasts for {repeated.iloc[0]:%Y-%m-%d}; "
            "tell them apart with columns named series, model, horizon or level"
        )
    return forecasts


def _warn_of_conventions(forecasts: "pd.DataFrame", args: argparse.Namespace) -> None:
    from jaxrisk.evaluation.inputs import group_rows
    from jaxrisk.evaluation.plausibility import doubts
    from jaxrisk.evaluation.sample import Samples
    from jaxrisk.evaluation.summary import KEYS

    groups, doubtful = group_rows(forecasts, KEYS), []
    for rows in groups:
        days = forecasts.iloc[rows].reindex(columns=[*KEYS, "realized", "var", "es"])
        y, var, es = (days[name].to_numpy(float) for name in ("realized", "var", "es"))
        sample = Samples.of(days["level"].iloc[0], y, var, es, side=args.side)
        remedy = "drop --negate" if args.negate else "add --negate"
        if found := doubts(sample, args.side, remedy, "--side {}"):
            doubtful.append((days["series"].iloc[0], days["model"].iloc[0], found))
    if doubtful:
        series, model, found = doubtful[0]
        where = f"in {len(doubtful)} of {len(groups)} backtests, first {series}, {model}: "
        for doubt in found:
            warnings.warn(where * (len(groups) > 1) + doubt, JaxriskWarning, stacklevel=1)


def _number(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _print_one(row: "pd.Series") -> None:
    unreliable = row["unreliable"].split()
    for name, value in row.drop(["unreliable", "short_sample", "basel_zone"]).items():
        if value != "" and not (isinstance(value, float) and math.isnan(value)):
            mark = "  (unreliable at this sample size)" if name in unreliable else ""
            print(f"{name:<22}{_number(value)}{mark}")


def _print_table(table: "pd.DataFrame") -> None:
    print(table.dropna(axis=1, how="all").to_string(index=False, na_rep="", float_format=_number))


def _write_report(forecasts: "pd.DataFrame", args: argparse.Namespace) -> None:
    from jaxrisk.report import write_report
    from jaxrisk.rolling.collecting import collected
    from jaxrisk.rolling.run import Run

    tables = {str(name): rows for name, rows in forecasts.groupby("model", sort=False)}
    manifest, rows = collected(tables, (), args.side)
    tell(f"the report is in {write_report(Run(manifest, rows[:2]), args.report)}")


def run(args: argparse.Namespace) -> None:
    from jaxrisk.data.export import write_csv
    from jaxrisk.evaluation import compare, summarise
    from jaxrisk.evaluation.battery import FURTHER_TESTS
    from jaxrisk.evaluation.summary import KEYS
    from jaxrisk.evaluation.verdict import OVERVIEW, short_sample_note

    for flag, path in (("--out", args.out), ("--report", args.report)):
        if path and Path(path).resolve() == Path(args.file).resolve():
            raise InputError(f"{flag} would overwrite the forecasts in {args.file}")
    forecasts = _read(args)
    if args.compare:
        if forecasts["model"].nunique() < 2:
            raise InputError("--compare needs a column named model, with two or more models")
        result = compare(forecasts, args.compare, side=args.side, seed=args.seed)
        short = result["short_sample"].any()
        note = "the p-values are not reliable where short_sample is True" if short else None
    else:
        result = summarise(
            forecasts,
            args.side,
            full=args.full,
            dq_lags=args.dq_lags,
            dq_squared_return=args.dq_squared_return,
            seed=args.seed,
        )
        note = short_sample_note(result)
    _warn_of_conventions(forecasts, args)
    if args.out:
        write_csv(result, args.out)
    if args.report:
        _write_report(forecasts, args)
    if args.csv:
        write_csv(result, sys.stdout)
    elif args.compare:
        _print_table(result)
    elif len(result) == 1:
        _print_one(result.iloc[0])
    else:
        _print_table(result[KEYS + OVERVIEW + (list(FURTHER_TESTS) if args.full else [])])
        print_basel_hits(result)
    if note:
        print(f"jaxrisk: note: {note}", file=sys.stderr)
