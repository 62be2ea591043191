"""`jaxrisk data`: the returns as the other commands would see them."""

import argparse
import io
import sys

from jaxrisk.cli.sources import add_source_arguments, read_aligned, read_quotes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="SOURCE",
        help="a CSV, TSV, Excel or Parquet file, - for standard input, or sp500, nasdaq or wti",
    )
    parser.add_argument(
        "--align", action="store_true", help="keep only shared dates, as for a portfolio"
    )
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from jaxrisk.data.export import write_csv
    from jaxrisk.data.series.quotes import each_on_its_dates

    if args.align:
        frame = read_aligned(args.sources, args)
    else:
        many = args.column is not None
        frame = each_on_its_dates(read_quotes(args.sources, args, many=many))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")  # whatever the locale is
    write_csv(frame.rename_axis("date"), sys.stdout)
