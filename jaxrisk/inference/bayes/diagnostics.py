"""How well chains have mixed (Vehtari et al., 2021). Draws run by chain, draw, parameter."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

SampleSize = Callable[[np.ndarray], np.ndarray]


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(-1, draws.shape[-1])
    ranks = pd.DataFrame(flat).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(flat) + 1 / 4)).reshape(draws.shape)


def _rhat(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[1]
    within, between = draws.var(axis=1, ddof=1).mean(axis=0), draws.mean(axis=1).var(axis=0, ddof=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.sqrt((length - 1) / length + between / within)
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, ratio, np.nan)


def split_rhat(draws: np.ndarray) -> np.ndarray:
    return _rhat(_split(draws))


def rank_rhat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat: the larger of that for the centre and that for the spread."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    return np.maximum(*(_rhat(_normal_scores(_split(each))) for each in (draws, folded)))


def mean_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size for the mean, by Geyer's initial monotone sequence."""
    draws = _split(draws).astype(float)
    chains, length = draws.shape[:2]
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0) / length
    within = covariance[0] * length / (length - 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        rho = 1 - (within - covariance) / (covariance[0] + draws.mean(axis=1).var(axis=0, ddof=1))
    rho[0] = 1
    pairs = rho[: length // 2 * 2].reshape(length // 2, 2, -1).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1
    total = chains * length
    return np.where(
        np.ptp(draws, axis=(0, 1)) > 0, total / np.maximum(time, 1 / np.log10(total)), np.nan
    )


def group_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size for the mean, from the spread of independent groups' means."""
    draws, (groups, members) = draws.astype(float), draws.shape[:2]
    with np.errstate(invalid="ignore", divide="ignore"):
        size = groups * draws.var(axis=(0, 1)) / draws.mean(axis=1).var(axis=0, ddof=1)
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, np.minimum(size, groups * members), np.nan)


def bulk_ess(draws: np.ndarray, ess: SampleSize = mean_ess) -> np.ndarray:
    return ess(_normal_scores(draws))


def tail_ess(draws: np.ndarray, ess: SampleSize = mean_ess) -> np.ndarray:
    """The smaller of the effective sample sizes for the 5% and the 95% quantile."""
    return np.minimum(*(ess(draws <= q) for q in np.quantile(draws, [0.05, 0.95], axis=(0, 1))))


def posterior_table(
    draws: np.ndarray, names: list[str], interval: float, ess: SampleSize = mean_ess
) -> pd.DataFrame:
    """Tabulate each parameter's posterior summary and diagnostics.

    RNE, the relative numerical efficiency, is (naive error / time-series error)^2.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    deviation, effective = flat.std(axis=0, ddof=1), ess(draws)
    low, high = np.quantile(flat, [(1 - interval) / 2, (1 + interval) / 2], axis=0)
    columns = {
        "mean": flat.mean(axis=0),
        "sd": deviation,
        "low": low,
        "high": high,
        "naive_se": deviation / np.sqrt(len(flat)),
        "ts_se": deviation / np.sqrt(effective),
        "rne": effective / len(flat),
        "rhat": rank_rhat(draws),
        "ess_bulk": bulk_ess(draws, ess),
        "ess_tail": tail_ess(draws, ess),
    }
    return pd.DataFrame(columns, names)
