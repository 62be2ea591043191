"""Returns from a DCC model with known parameters, for any number of assets."""

import numpy as np
import pandas as pd

TRUTH = {"a": 0.03, "b": 0.95, "nu": 8.0}


def simulated(
    assets: int, days: int, seed: int = 0, a: float = TRUTH["a"], b: float = TRUTH["b"]
) -> pd.DataFrame:
    """GJR margins and jointly t shocks, whose target has a market and ten sectors.

    Q is a weighted sum of the target and of past e e', so independent draws from each of those add
    up to a draw from Q. That spares a factorisation for each day.
    """
    rng, nu, total = np.random.default_rng(seed), TRUTH["nu"], days + 250
    market, sector = rng.uniform(0.4, 0.7, assets), rng.uniform(0.2, 0.5, assets)
    own, group = np.sqrt(1 - market**2 - sector**2), rng.integers(0, 10, assets)
    shocks, returns = np.zeros((2, total, assets))
    diagonal, variance, scale = np.ones(assets), np.ones(assets), rng.uniform(0.8, 2.5, assets)
    for day in range(total):
        news = a * b ** np.arange(day)[::-1]
        draw = market * rng.normal() + sector * rng.normal(size=10)[group]
        draw = np.sqrt(1 - news.sum()) * (draw + own * rng.normal(size=assets))
        draw += (np.sqrt(news) * rng.normal(size=day)) @ shocks[:day]
        shocks[day] = draw * np.sqrt((nu - 2) / rng.chisquare(nu) / diagonal)
        diagonal = 1 - a - b + a * shocks[day] ** 2 + b * diagonal
        returns[day] = y = np.sqrt(variance) * shocks[day]
        variance = 0.03 + (0.03 + 0.08 * (y < 0)) * y**2 + 0.9 * variance
    dates = pd.bdate_range("2010-01-04", periods=days)
    return pd.DataFrame(0.03 + scale * returns[-days:], dates).add_prefix("asset_")
