"""The continuous ranked probability score, with the weights of Gneiting and Ranjan (2011)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jaxrisk.errors import InputError
from jaxrisk.evaluation.inputs import as_floats
from jaxrisk.evaluation.losses import quantile_loss

EMPHASES = ("uniform", "centre", "tails", "left", "right")


def threshold_weights(z: np.ndarray) -> dict[str, np.ndarray]:
    """Return the weight functions 1, phi(z), 1 - phi(z) / phi(0), 1 - Phi(z) and Phi(z)."""
    bell = np.exp(-0.5 * z**2)
    weights = (np.ones_like(z), bell / np.sqrt(2 * np.pi), 1 - bell, ndtr(-z), ndtr(z))
    return dict(zip(EMPHASES, weights, strict=True))


def _checked(
    names: tuple[str, str], values: ArrayLike, points: ArrayLike, realized: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    table, at = np.atleast_2d(as_floats(names[0], values)), as_floats(names[1], points)
    y = np.atleast_1d(as_floats("realized", realized))
    if at.ndim != 1 or at.size < 2 or not (np.isfinite(at).all() and np.all(np.diff(at) > 0)):
        raise InputError(f"{names[1]} must be two or more finite, increasing numbers")
    if y.ndim != 1 or table.shape != (y.size, at.size):
        raise InputError(
            f"{names[0]} must have a row for each realized value and a column for each of "
            f"{names[1]}, {(y.size, at.size)}; got {table.shape}"
        )
    return table, at, y


def _cell_widths(points: np.ndarray, lower: float, upper: float) -> np.ndarray:
    return np.diff(np.concatenate([[lower], (points[1:] + points[:-1]) / 2, [upper]]))


def _by_day(scores: dict[str, np.ndarray], realized: ArrayLike) -> pd.DataFrame:
    return pd.DataFrame(scores, index=realized.index if isinstance(realized, pd.Series) else None)


def threshold_crps(
    cdf: ArrayLike, grid: ArrayLike, realized: ArrayLike, *, centre: float = 0.0, scale: float = 1.0
) -> pd.DataFrame:
    """Each day's integral of w(z) (F(z) - 1[y <= z])^2, by the trapezoid rule. Lower is better.

    Args:
        cdf: `cdf[t, j]` is day t's predictive CDF at `grid[j]`.
        grid: Increasing thresholds z. They must cover the laws; a realized value may lie beyond
            them.
        realized: Each day's return y.
        centre, scale: Of the normal law whose density phi and CDF Phi give the weights.

    Returns:
        A row for each day, and a column for each weight: uniform 1, centre phi(z), tails 1 - phi(z)
        / phi(centre), left 1 - Phi(z), right Phi(z).

    Example:
        >>> grid = np.linspace(0, 1, 1001)  # a uniform law, whose CRPS at 0.5 is 1 / 12
        >>> round(threshold_crps([grid], grid, [0.5])["uniform"].item(), 3)
        0.083
    """
    probability, z, y = _checked(("cdf", "grid"), cdf, grid, realized)
    if not (np.isfinite(centre) and 0 < scale < np.inf):
        raise InputError(f"centre must be finite and scale positive; got {centre} and {scale}")
    if np.any((probability < -1e-6) | (probability > 1 + 1e-6)):
        raise InputError("cdf must hold probabilities in [0, 1]")
    brier = (probability - (y[:, None] <= z)) ** 2 * _cell_widths(z, z[0], z[-1])
    # Between the grid's end and a value beyond it, the squared difference is 1.
    brier[:, 0] += np.maximum(z[0] - y, 0)
    brier[:, -1] += np.maximum(y - z[-1], 0)
    weights = threshold_weights((z - centre) / scale)
    weights["centre"] /= scale
    return _by_day({name: brier @ weight for name, weight in weights.items()}, realized)


def quantile_crps(quantiles: ArrayLike, levels: ArrayLike, realized: ArrayLike) -> pd.DataFrame:
    """Each day's integral of w(a) 2 (1[y <= q_a] - a) (q_a - y) over a. Lower is better.

    Args:
        quantiles: `quantiles[t, j]` is day t's predictive quantile at `levels[j]`.
        levels: Increasing probabilities a, each of which stands for those nearest to it;
            `(np.arange(k) + 0.5) / k` is a good choice.
        realized: Each day's return y.

    Returns:
        A row for each day, and a column for each weight: uniform 1, centre a (1 - a), tails (2 a -
        1)^2, left (1 - a)^2, right a^2.

    Example:
        >>> levels = (np.arange(100) + 0.5) / 100  # a uniform law, whose CRPS at 0.5 is 1 / 12
        >>> round(quantile_crps([levels], levels, [0.5])["uniform"].item(), 3)
        0.083
    """
    q, a, y = _checked(("quantiles", "levels"), quantiles, levels, realized)
    if a[0] <= 0 or a[-1] >= 1:
        raise InputError(f"levels must lie inside (0, 1); got {a[0]:g} to {a[-1]:g}")
    score = 2 * quantile_loss(y[:, None], q, a) * _cell_widths(a, 0.0, 1.0)
    weights = (np.ones_like(a), a * (1 - a), (2 * a - 1) ** 2, (1 - a) ** 2, a**2)
    return _by_day({name: score @ w for name, w in zip(EMPHASES, weights, strict=True)}, realized)
