"""The dynamic quantile test of Engle and Manganelli (2004)."""

import functools
import math

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from jaxrisk.evaluation.nulls import CACHED_SIZES, Hits, monte_carlo_p, null_hits, simulated_length
from jaxrisk.evaluation.sample import Columns, Samples
from jaxrisk.segments import Segments

# With few hits the lags are collinear, or constant; directions this weak are dropped.
COLLINEAR = 1e-10
# With this many days for each lag, simulated lags and the other regressors are all but orthogonal.
_ORTHOGONAL_DAYS = 100


def _lag_products(hits: Hits, lags: int) -> np.ndarray:
    """Count the days on which lags i and j are both hits, for each sequence and pair of lags."""
    near, far = hits.pairs_within(lags)
    apart = hits.day[far] - hits.day[near]
    products, days_left = np.empty((lags + 1, lags + 1, hits.sequences)), hits.days_left
    for gap in range(lags + 1):
        later = far[apart == gap] if gap else slice(None)
        day, left, sequence = hits.day[later], days_left[later], hits.sequence[later]
        total = np.bincount(sequence, minlength=hits.sequences)
        edge = np.flatnonzero((day < lags) | (left < lags))
        for i in range(lags + 1 - gap):
            outside = edge[(day[edge] + i < lags) | (left[edge] < i)]
            inside = total - np.bincount(sequence[outside], minlength=hits.sequences)
            products[i, i + gap] = products[i + gap, i] = inside
    return products


def _swept(matrices: np.ndarray) -> np.ndarray:
    """Generalised inverses along the last axis, by the sweep operator; collinear rows get zeros."""
    swept = matrices.copy()
    for k in range(len(swept)):
        usable = swept[k, k] > COLLINEAR * (1 + matrices[k, k])
        reciprocal = usable / np.where(usable, swept[k, k], 1)
        row = swept[k] * reciprocal
        swept -= swept[k][:, None] * row
        swept[k] = swept[:, k] = row
        swept[k, k] = -reciprocal
    return -swept


class _NullRegression:
    """The regression of simulated hits on a constant and their own lags.

    It is done once for a length and level. Each backtest then adds its own VaR, by partitioned
    least squares.
    """

    def __init__(self, n: int, level: float, lags: int) -> None:
        hits, days = null_hits(n, level), n - lags
        starts = np.append(0, np.cumsum(hits.counts)).astype(hits.day.dtype)
        self.hits = csr_array((np.ones(hits.day.size), hits.day, starts), (hits.sequences, n))
        products = _lag_products(hits, lags)
        counts = np.einsum("iis->is", products)
        centred = products - counts[:, None] * counts / days
        self.inverse = _swept(centred[1:, 1:])
        self.slopes = np.einsum("ijs,js->is", self.inverse, centred[1:, 0])
        self.explained = (counts[0] - days * level) ** 2 / days
        self.explained += np.einsum("is,is->s", self.slopes, centred[1:, 0])

    def explained_with(self, basis: list[np.ndarray]) -> np.ndarray:
        """The explained sums of squares, with further centred, orthonormal regressors."""
        lags, n = len(self.slopes), self.hits.shape[1]
        gains, on_lags = [], []
        for regressor in basis:
            shifted = np.zeros((n, lags + 1))
            for k in range(lags + 1):
                shifted[lags - k : n - k, k] = regressor
            cross = np.ascontiguousarray((self.hits @ shifted).T)
            gains.append(cross[0] - np.einsum("is,is->s", cross[1:], self.slopes))
            on_lags.append(cross[1:])
        if not basis:
            return self.explained
        spanned = np.einsum("eis,ijs,fjs->sef", on_lags, self.inverse, on_lags)
        # The ridge covers a regressor that the lags span; its gain is then zero.
        rest = (1 + COLLINEAR) * np.eye(len(basis)) - spanned
        gain = np.transpose(gains)[..., None]
        weights = gain / rest if len(basis) == 1 else np.linalg.solve(rest, gain)
        return self.explained + np.einsum("sei,sei->s", gain, weights)

    def explained_with_like(self, basis: list[np.ndarray]) -> np.ndarray:
        """Approximate `explained_with` for long regressors of another length, by their values."""
        lags, n = len(self.slopes), self.hits.shape[1]
        if not basis:
            return self.explained
        # Evenly spaced ranks keep both extremes, on which the statistic's tail depends.
        ranks = (np.arange(n - lags) * ((basis[0].size - 1) / (n - lags - 1)) + 0.5).astype(int)
        # One regressor is sorted faster than ranked.
        ordered = (
            [np.sort(basis[0])] if len(basis) == 1 else np.array(basis)[:, basis[-1].argsort()]
        )
        # These regressors are orthonormal already, but for their change of length.
        explained, earlier = self.explained, list[np.ndarray]()
        for regressor in ordered:
            rest = regressor[ranks]
            rest -= rest.sum() / rest.size
            for each in earlier:
                rest -= each * (each @ rest)
            if (size := math.sqrt(rest @ rest)) > COLLINEAR:
                earlier.append(rest / size)
                explained = explained + (self._after_lags @ earlier[-1]) ** 2
        return explained

    @functools.cached_property
    def _after_lags(self) -> csr_array:
        return self.hits[:, len(self.slopes) :]


_null_regression = functools.lru_cache(CACHED_SIZES)(_NullRegression)


def _centred_bases(
    regressors: list[np.ndarray], days: Segments
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Centre and orthonormalise the DQ test's regressors, within each backtest's `days`.

    Also returns, for each regressor, the backtests in which it adds something to a constant and
    the earlier regressors. It is zero in the others.
    """
    basis: list[np.ndarray] = []
    counted = []
    for regressor in regressors:
        rest = days.centred(regressor)
        for earlier in basis:
            rest -= earlier * days.spread(days.sum(earlier * rest))
        length = np.sqrt(days.sum(rest * rest))
        counted.append(length > COLLINEAR * np.sqrt(days.sum(regressor * regressor)))
        basis.append(rest / days.spread(np.where(counted[-1], length, np.inf)))
    return basis, counted


def dq_test(samples: Samples, lags: int = 4, squared_return: bool = False) -> Columns:
    """H'X (X'X)^+ X'H / (level (1 - level)), where H = hit - level.

    X holds a constant, `lags` lags of H, the VaR and, on request, yesterday's squared return.
    The chi-square law has a degree of freedom for each, less one if the VaR is constant. The
    simulated p-value redraws the hits and holds the other regressors as they are (Berkowitz,
    Christoffersen and Pelletier 2011).
    """
    enough = samples.n - lags > lags + 2 + squared_return
    return samples.tested_if(enough, lambda usable: _dq_test(usable, lags, squared_return))


def _dq_test(samples: Samples, lags: int, squared_return: bool) -> Columns:
    level, days = samples.level, Segments(samples.n - lags)
    regressors = [samples.days.trimmed(samples.var, lags)]
    if squared_return:
        regressors.append(samples.days.trimmed(samples.realized, lags - 1, 1) ** 2)
    basis, counted = _centred_bases(regressors, days)
    variance = level * (1 - level)
    statistics = _explained(samples.hits, lags, basis, days) / variance
    nulls, simulated = np.empty(len(days), object), np.empty(len(days))
    for k, (n, own) in enumerate(zip(samples.n.tolist(), days.slices, strict=True)):
        length = simulated_length(n, level) if n >= _ORTHOGONAL_DAYS * lags else n
        regression = _null_regression(length, level, lags)
        explain = regression.explained_with if length == n else regression.explained_with_like
        null = explain([each[own] for each, used in zip(basis, counted, strict=True) if used[k]])
        null = null / variance
        nulls[k], simulated[k] = (length, null), monte_carlo_p(null, float(statistics[k]))
    return {
        "dq_stat": statistics,
        "dq_p": chdtrc(1 + lags + np.sum(counted, axis=0), statistics),
        "dq_sim_p": simulated,
        "dq_null": nulls,  # for the verdict; it is no column
    }


def _explained(hits: Hits, lags: int, basis: list[np.ndarray], days: Segments) -> np.ndarray:
    """Each sequence's sum of squares of H that a constant, the basis and lagged hits explain."""
    products, root = _lag_products(hits, lags), np.sqrt(days.sizes)
    counts, others = np.einsum("iis->is", products), 1 + len(basis)
    # The products of the constant and the basis, then today's hit, then its lags, with each other.
    gram = np.zeros((others + lags + 1, others + lags + 1, len(days)))
    gram[range(others), range(others)], gram[others:, others:] = 1, products
    gram[0, others:], days_left = counts / root, hits.days_left
    for lag in range(lags + 1):
        inside = (hits.day >= lags - lag) & (days_left >= lag)
        sequence = hits.sequence[inside]
        places = days.starts[sequence] + hits.day[inside] + (lag - lags)
        for row, regressor in enumerate(basis, 1):
            gram[row, others + lag] = np.bincount(sequence, regressor[places], len(days))
    gram[others:, :others] = gram[:others, others:].swapaxes(0, 1)
    totals = np.concatenate([[root], np.zeros((len(basis), len(days))), counts])
    # Beside a constant, lagged hits span the same space as lags of H.
    kept = np.delete(np.arange(len(gram)), others)
    moments = (gram[:, others] - hits.level * totals)[kept]
    sizes, directions = np.linalg.eigh(gram[kept][:, kept].T)
    along = sum(moment[:, None] * directions[:, k] for k, moment in enumerate(moments))
    shares = along**2 / np.where(sizes > COLLINEAR * sizes[:, -1:], sizes, np.inf)
    return functools.reduce(np.add, shares.T)  # in one order, however many sequences there are
