"""Unit-root tests against smooth-transition (ESTAR) mean reversion, with simulated p-values.

The statistics take a batch of series, one to a row, so that the data and the simulated random
walks go through the same code.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxrisk.evaluation.diagnostics.outcome import Outcome

FREQUENCIES = (1, 2, 3, 4, 5)
REPLICATES = 1999
# The null laws have all but converged by this length.
LONGEST_SIMULATED = 500


def _deterministic(n: int, trend: bool, frequency: int = 0) -> np.ndarray:
    """An orthonormal basis of the constant, and of the trend and the wave if asked for."""
    time = np.arange(1, n + 1) / n
    angle = 2 * np.pi * frequency * time
    columns = [np.ones(n), *[time] * trend, *[np.sin(angle), np.cos(angle)] * bool(frequency)]
    return np.linalg.qr(np.column_stack(columns))[0]


def _residuals(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return rows - rows @ basis @ basis.T


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("rt,rt->r", a, b)


def _regression_terms(v: np.ndarray, lags: int) -> tuple[np.ndarray, ...]:
    """The difference, and the last value's cube and square, each net of the lagged differences."""
    change, last = np.diff(v), v[:, lags:-1]
    terms = np.stack([change[:, lags:], last * last * last, last * last])
    for row in range(len(v) if lags else 0):
        lagged = sliding_window_view(change[row, :-1], lags)
        terms[:, row] = _residuals(terms[:, row], np.linalg.qr(lagged)[0])
    return tuple(terms)


def kss_statistic(rows: np.ndarray, lags: int, trend: bool) -> np.ndarray:
    """Kapetanios, Shin and Snell (2003): the t ratio of d in dv = d v[-1]^3 + lags of dv."""
    v = _residuals(rows, _deterministic(rows.shape[1], trend))
    change, cube, _ = _regression_terms(v, lags)
    projection = _dot(change, cube) / np.sqrt(_dot(cube, cube))
    variance = (_dot(change, change) - projection**2) / (change.shape[1] - lags - 1)
    return projection / np.sqrt(variance)


def _kruse_statistic(v: np.ndarray, lags: int) -> np.ndarray:
    """Kruse's (2011) Wald test of dv = d1 v[-1]^3 + d2 v[-1]^2 + lags of dv, one-sided in d1."""
    change, cube, square = _regression_terms(v, lags)
    cube = cube - square * (_dot(cube, square) / _dot(square, square))[:, None]
    on_cube, on_square = (_dot(change, x) / np.sqrt(_dot(x, x)) for x in (cube, square))
    unexplained = _dot(change, change) - on_cube**2 - on_square**2
    return (on_square**2 + np.minimum(on_cube, 0) ** 2) * (change.shape[1] - lags - 2) / unexplained


def fourier_fit(
    rows: np.ndarray, trend: bool, frequencies: Sequence[int] = FREQUENCIES
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The residuals from the best-fitting wave, its frequency, and its F statistic."""
    n = rows.shape[1]
    plain = _residuals(rows, _deterministic(n, trend))
    bases = [_deterministic(n, trend, frequency) for frequency in frequencies]
    explained = np.array([((plain @ basis) ** 2).sum(axis=1) for basis in bases])
    best, residuals = explained.argmax(axis=0), np.empty_like(plain)
    for choice, basis in enumerate(bases):
        residuals[best == choice] = _residuals(plain[best == choice], basis)
    f = explained.max(axis=0) / 2 * (n - 3 - trend) / _dot(residuals, residuals)
    return residuals, np.asarray(frequencies)[best], f


def guris_statistic(
    rows: np.ndarray, lags: int, trend: bool, frequencies: Sequence[int] = FREQUENCIES
) -> np.ndarray:
    """Guris (2019): Kruse's test on what a Fourier wave, standing for smooth breaks, leaves."""
    return _kruse_statistic(fourier_fit(rows, trend, frequencies)[0], lags)


@functools.lru_cache(maxsize=8)
def null_statistics(n: int, trend: bool, seed: int) -> dict[str, np.ndarray]:
    """Simulate the tests' statistics under their null hypotheses.

    Each walk picks its own frequency, as the data do; tables for a given one ignore that.
    """
    noise = np.random.default_rng(seed).standard_normal((REPLICATES, n))
    walks = noise.cumsum(axis=1)
    return {
        "kss": kss_statistic(walks, 0, trend),
        "guris": guris_statistic(walks, 0, trend),
        "fourier_terms": fourier_fit(noise, trend)[2],
    }


def _outcome(statistic: float, as_extreme: np.ndarray, detail: str) -> Outcome:
    if not np.isfinite(statistic):
        return Outcome(detail="the regression is singular")
    p = (1 + as_extreme.sum()) / (1 + len(as_extreme))
    return Outcome(statistic, p, detail + "; p is a bound" * (not as_extreme.any()))


def nonlinear_root_tests(z: np.ndarray, lags: int, trend: bool, seed: int) -> dict[str, Outcome]:
    null = null_statistics(min(len(z), LONGEST_SIMULATED), trend, seed)
    with np.errstate(divide="ignore", invalid="ignore"):
        (kss,), (guris,) = (f(z[None], lags, trend) for f in (kss_statistic, guris_statistic))
        _, (frequency,), (f,) = fourier_fit(z[None], trend)
    # A fall of 16 deviations in 8,000 days of oil hides every sign of mean reversion.
    weights = z[lags:-1] ** 6
    detail = f"lags {lags}" + ", one return dominates" * bool(weights.max() > weights.sum() / 2)
    return {
        "kss": _outcome(kss, null["kss"] <= kss, detail),
        "guris": _outcome(guris, null["guris"] >= guris, f"frequency {frequency}, {detail}"),
        "fourier_terms": _outcome(f, null["fourier_terms"] >= f, f"frequency {frequency}"),
    }
