"""Time the default summary of many backtests.

    python benchmarks/summary.py [--backtests 1000] [--days 4000] [--lengths 1]

The forecasts have every column that a one-day backtest gives, so every default test runs.
"""

import argparse

import numpy as np
import pandas as pd
from common import in_arch_fits, pin, record
from scipy.special import ndtr, ndtri

from jaxrisk.evaluation import summarise

LEVELS = (0.01, 0.05)
MODELS = 10


def forecasts(backtests: int, days: int, lengths: int) -> pd.DataFrame:
    """Normal forecasts of returns with persistent volatility; each model misses it a little."""
    rng = np.random.default_rng(0)
    groups = []
    for index in range(backtests):
        series, model = divmod(index // len(LEVELS), MODELS)
        level, n = LEVELS[index % len(LEVELS)], days - series % lengths
        true = np.exp(np.convolve(rng.normal(0, 0.05, n + 99), np.ones(100), "valid"))
        realized, volatility = true * rng.normal(size=n), true * (0.9 + 0.02 * model)
        z, quantile = realized / volatility, ndtri(level)
        columns = {
            "series": f"series {series}",
            "model": f"model {model}",
            "date": np.arange(n),
            "horizon": 1,
            "level": level,
            "var": volatility * quantile,
            "es": -volatility * np.exp(-(quantile**2) / 2) / (np.sqrt(2 * np.pi) * level),
            "realized": realized,
            "status": "ok",
            "mean": 0.0,
            "volatility": volatility,
            "pit": ndtr(z),
            "log_score": -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * volatility),
        }
        groups.append(pd.DataFrame(columns))
    return pd.concat(groups, ignore_index=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the default summary of many backtests.")
    parser.add_argument("--backtests", type=int, default=1000)
    parser.add_argument("--days", type=int, default=4000)
    parser.add_argument(
        "--lengths", type=int, default=1, help="distinct lengths; each needs its own null laws"
    )
    args = parser.parse_args()
    pin()
    table = forecasts(args.backtests, args.days, args.lengths)
    summary, seconds, arch_fits = in_arch_fits(lambda: summarise(table))
    row = {"backtests": len(summary), "days": args.days, "lengths": summary["n"].nunique()}
    record("summary", row | {"seconds": seconds, "cold arch fits": arch_fits})


if __name__ == "__main__":
    main()
