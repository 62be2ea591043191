"""Backtest an equally weighted and a long-short portfolio of real stocks, by each kind of model.

    python benchmarks/portfolios_backtest.py FILE [--returns] [--days 2500] [--refit-every 25]

FILE holds prices, or with --returns log returns, for several stocks. The long-short portfolio
holds the first, third, ... columns long and the others short, each side with a total of one.
`--days 250` is a quick run.
"""

import argparse
import time

import numpy as np
import pandas as pd
from common import WINDOW, hardware, pin

import jaxrisk

PORTFOLIO_MODELS = ["dcc@composite", "fhs", "ms2-fhmv2"]
# Fitted to the portfolio's own returns.
SERIES_MODELS = ["gjr-std+fhs"]
LEVELS = (0.01, 0.025)


def portfolios(columns: pd.Index) -> dict[str, pd.Series]:
    long = np.arange(len(columns)) % 2 == 0
    sides = np.where(long, 1 / long.sum(), -1 / (~long).sum())
    return {"equal": pd.Series(1 / len(columns), columns), "long-short": pd.Series(sides, columns)}


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare portfolio models on real stocks.")
    add = parser.add_argument
    add("file", metavar="FILE")
    add("--returns", action="store_const", const=True, help="the file holds log returns")
    add("--days", type=int, default=2500, help="forecasts, which end with the data")
    add("--refit-every", type=int, default=25)
    add("--model", action="append", help="portfolio models in place of the usual three")
    args = parser.parse_args()
    pin()
    table = jaxrisk.read(args.file, "all", returns=args.returns, align=True)
    table = table.iloc[-(WINDOW + args.days) :]
    held = portfolios(table.columns)
    own = pd.DataFrame({name: table @ weights for name, weights in held.items()})
    print(
        f"{table.shape[1]} stocks, forecasts from {table.index[WINDOW].date()} to "
        f"{table.index[-1].date()}; one core of {hardware()}"
    )
    forecasts = []
    for model in (args.model or PORTFOLIO_MODELS) + SERIES_MODELS:
        data, weights = (own, None) if model in SERIES_MODELS else (table, held)
        started = time.process_time()
        run = jaxrisk.backtest(model, data, WINDOW, args.refit_every, LEVELS, weights=weights)
        statuses = run.forecasts["status"].value_counts().to_dict()
        print(
            f"{model}: {time.process_time() - started:.0f} s with compiling; {statuses}", flush=True
        )
        forecasts.append(run.forecasts)
    rows = pd.concat(forecasts, ignore_index=True)
    keys = ["series", "level", "model"]
    summary = jaxrisk.evaluation.summarise(rows)[[*keys, "violation_ratio", "verdict_p", "fz0"]]
    compared = jaxrisk.evaluation.compare(rows, "fz0")[[*keys, "dm_p", "mcs_p"]]
    shown = summary.merge(compared, on=keys).sort_values(keys[:2], kind="stable")
    print(shown.to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
