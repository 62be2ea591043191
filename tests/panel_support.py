"""A small panel with all that real ones have, and DCC by brute force."""

import numpy as np
import pandas as pd

MARGIN = "zero-garch-norm"
WEIGHTS = {"A": 1.0, "B": -0.4, "C": 0.3, "late": 0.5, "new": 0.2}


def dcc_returns(assets, days, seed=0, a=0.05, b=0.9):
    """GARCH margins with normal shocks, by a factorisation for each day."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.3, 0.9, assets)
    q = target = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    variance, rows = np.ones(assets), []
    for _ in range(days):
        e = np.linalg.cholesky(q) @ rng.normal(size=assets) / np.sqrt(np.diag(q))
        rows.append(np.sqrt(variance) * e)
        variance = 0.05 + 0.1 * rows[-1] ** 2 + 0.85 * variance
        q = (1 - a - b) * target + a * np.outer(e, e) + b * q
    return pd.DataFrame(rows, pd.bdate_range("2020-01-01", periods=days)).add_prefix("s")


def ragged(days=300):
    """B misses days, `late` lists a third of the way in, `new` near the end, and `gone` delists."""
    table = dcc_returns(6, days, 1).set_axis(["A", "B", "C", "late", "new", "gone"], axis=1)
    table.iloc[[20, 21, 150, 299], 1] = np.nan
    table.iloc[:110, 3] = np.nan
    table.iloc[:270, 4] = np.nan
    table.iloc[200:, 5] = np.nan
    return table


def unit_diagonal(q):
    return q / np.sqrt(np.outer(np.diag(q), np.diag(q)))


def finite_differences(fit, weights, step, level=0.025, horizon=1, **settings):
    """Each weight times the central difference of the forecast in that weight."""

    def risk(name, factor):
        moved = weights | {name: weights[name] * factor}
        row = fit.forecast(level, horizon, weights=moved, **settings)
        return row[["var", "es"]].to_numpy()[0]

    return np.array(
        [(risk(name, 1 + step) - risk(name, 1 - step)) / (2 * step) for name in weights]
    )
