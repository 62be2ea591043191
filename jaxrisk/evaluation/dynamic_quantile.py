"""The dynamic quantile test of Engle and Manganelli (2004)."""

import functools

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from jaxrisk.evaluation.nulls import CACHED_SIZES, Hits, monte_carlo_p, null_hits, simulated_length
from jaxrisk.evaluation.sample import Row, Sample

# With few hits the lags are collinear, or constant; directions this weak are dropped.
COLLINEAR = 1e-10
# With this many days for each lag, simulated lags and the other regressors are all but orthogonal.
_ORTHOGONAL_DAYS = 100


def _lag_products(hits: Hits, lags: int) -> np.ndarray:
    """Count the days on which lags i and j are both hits, for each sequence and pair of lags."""
    near, far = hits.pairs_within(lags)
    apart = hits.day[far] - hits.day[near]
    products = np.empty((lags + 1, lags + 1, hits.sequences))
    for gap in range(lags + 1):
        later = far[apart == gap] if gap else slice(None)
        day, sequence = hits.day[later], hits.sequence[later]
        total = np.bincount(sequence, minlength=hits.sequences)
        edge = np.flatnonzero((day < lags) | (day >= hits.n - lags))
        for i in range(lags + 1 - gap):
            outside = edge[(day[edge] + i < lags) | (day[edge] + i >= hits.n)]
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
        explained = self.explained
        for regressor in _centred_basis([regressor[ranks] for regressor in ordered]):
            explained = explained + (self.hits @ np.append(np.zeros(lags), regressor)) ** 2
        return explained


_null_regression = functools.lru_cache(CACHED_SIZES)(_NullRegression)


def _centred_basis(regressors: list[np.ndarray]) -> list[np.ndarray]:
    """An orthonormal basis of what `regressors` add to a constant, whatever their units."""
    basis: list[np.ndarray] = []
    for regressor in regressors:
        rest = regressor - regressor.sum() / regressor.size
        for earlier in basis:
            rest = rest - earlier * (earlier @ rest)
        length = np.sqrt(rest @ rest)
        if length > COLLINEAR * np.sqrt(regressor @ regressor):
            basis.append(rest / length)
    return basis


def dq_test(sample: Sample, lags: int = 4, squared_return: bool = False) -> Row:
    """H'X (X'X)^+ X'H / (level (1 - level)), where H = hit - level.

    X holds a constant, `lags` lags of H, the VaR and, on request, yesterday's squared return.
    The chi-square law has a degree of freedom for each, less one if the VaR is constant. The
    simulated p-value redraws the hits and holds the other regressors as they are (Berkowitz,
    Christoffersen and Pelletier 2011).
    """
    n, level = sample.n, sample.level
    if n - lags <= lags + 2 + squared_return:
        return {}
    regressors = [sample.var[lags:]]
    if squared_return:
        regressors.append(sample.realized[lags - 1 : -1] ** 2)
    basis = _centred_basis(regressors)
    # Beside a constant, lagged hits span the same space as lags of H.
    lagged = [sample.hit[lags - k : n - k] for k in range(1, lags + 1)]
    design = np.array([np.full(n - lags, (n - lags) ** -0.5), *basis, *lagged])
    moments = design @ (sample.hit[lags:] - level)
    sizes, directions = np.linalg.eigh(design @ design.T)
    strong = sizes > COLLINEAR * sizes[-1]
    explained = ((moments @ directions)[strong] ** 2 / sizes[strong]).sum()
    length = simulated_length(n, level) if n >= _ORTHOGONAL_DAYS * lags else n
    regression = _null_regression(length, level, lags)
    null = (regression.explained_with if length == n else regression.explained_with_like)(basis)
    variance = level * (1 - level)
    return {
        "dq_stat": explained / variance,
        "dq_p": chdtrc(len(design), explained / variance),
        "dq_sim_p": monte_carlo_p(null / variance, explained / variance),
        "dq_null": (length, null / variance),  # for the verdict; it is no column
    }
