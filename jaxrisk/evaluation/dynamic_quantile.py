"""The dynamic quantile test of Engle and Manganelli (2004)."""

import functools
import itertools

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from jaxrisk.evaluation.nulls import CACHED_SIZES, NullLaw, null_hits
from jaxrisk.evaluation.sample import Row, Sample

# With few hits the lags are collinear, or constant; directions this weak are dropped.
COLLINEAR = 1e-10


class _NullRegression:
    """The regression of simulated hits on a constant and their own lags.

    It is done once for a length and level. Each backtest then adds its own VaR, by partitioned
    least squares.
    """

    def __init__(self, n: int, level: float, lags: int) -> None:
        hits, days = null_hits(n, level), n - lags
        starts = np.append(0, np.cumsum(hits.total())).astype(hits.day.dtype)
        self.hits = csr_array((np.ones(hits.day.size), hits.day, starts), (hits.sequences, n))
        dense = np.zeros((hits.sequences, n), bool)
        dense[hits.sequence, hits.day] = True
        lagged = [np.packbits(dense[:, lags - k : n - k], axis=1) for k in range(lags + 1)]
        products = np.empty((lags + 1, lags + 1, hits.sequences))
        for i, j in itertools.combinations_with_replacement(range(lags + 1), 2):
            products[i, j] = products[j, i] = np.bitwise_count(lagged[i] & lagged[j]).sum(axis=1)
        counts = np.einsum("iis->is", products)
        centred = products - counts[:, None] * counts / days
        inverse = np.linalg.pinv(centred[1:, 1:].T, rtol=COLLINEAR, hermitian=True)
        self.inverse = np.ascontiguousarray(inverse.T)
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


_null_regression = functools.lru_cache(CACHED_SIZES)(_NullRegression)


def _centred_basis(regressors: list[np.ndarray]) -> list[np.ndarray]:
    """An orthonormal basis of what `regressors` add to a constant, whatever their units."""
    basis: list[np.ndarray] = []
    for regressor in regressors:
        rest = regressor - regressor.mean()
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
    explained = moments @ np.linalg.lstsq(design @ design.T, moments, rcond=COLLINEAR)[0]
    null = _null_regression(n, level, lags).explained_with(basis)
    variance = level * (1 - level)
    return {
        "dq_stat": explained / variance,
        "dq_p": chdtrc(len(design), explained / variance),
        "dq_sim_p": NullLaw.simulated(null / variance).p_value(explained / variance),
        "dq_null": null / variance,  # for the verdict; it is no column
    }
