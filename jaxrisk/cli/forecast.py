"""`jaxrisk forecast`."""

import argparse
import sys

from jaxrisk.cli import options
from jaxrisk.cli.positions import read_data
from jaxrisk.cli.sources import add_source_arguments
from jaxrisk.cli.text import table

_SETTINGS = ("window", "levels", "horizons", "side", "paths", "dtype", "compound")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", metavar="SOURCE", help="files or bundled series")
    add("--model", action="append", dest="models", metavar="M", help="repeatable (default gjr-std)")
    add("--window", type=int, metavar="N", help="the latest returns to fit (default 1000)")
    add("--dtype", metavar="D", help="float64 (default) or float32")
    add("--csv", action="store_true", help="print the whole table as CSV")
    options.add_forecast_arguments(parser)
    options.add_estimation_arguments(parser)
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> None:
    options.start_jax(args.devices)
    from jaxrisk.data.export import write_csv
    from jaxrisk.verbs import forecast

    models = args.models or ["gjr-std"]
    data = read_data(args, args.sources, models, many=True)
    settings = options.given(args, *_SETTINGS) | options.estimation_settings(args)
    rows = forecast(models, data.returns, inputs=data.inputs, weights=data.portfolios, **settings)
    if args.csv:
        write_csv(rows, sys.stdout)
    else:
        print(table(rows))
