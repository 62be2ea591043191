"""Estimators of the laws of extremes: pure functions of a padded sample, fit for `vmap`.

A sample that cannot be fitted gives NaN parameters.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxrisk.distributions.extreme import (
    GEV,
    GPD,
    BiExponential,
    GeneralisedLogistic,
    LogPearson,
    Wakeby,
)
from jaxrisk_kernels.numerics import newton
from jaxrisk_kernels.numerics.extremes import from_variate, mean_loglik_expansion
from jaxrisk_kernels.numerics.lmoments import l_moments

# Below -0.5 the likelihood is irregular. From 1 on there is no mean, which must be able to show.
LEAST_SHAPE, GREATEST_SHAPE = -0.5, 2.0
# Each phase of the bi-exponential law keeps this share of the sample. The likelihood is unbounded
# as a phase shrinks to one observation.
_LEAST_PHASE = 0.2
# Nearer to the normal law, the gamma functions lose their precision.
_LEAST_SKEWNESS = 0.05


class Extremes(NamedTuple):
    """A padded sample of extremes: the first `count` of `losses`.

    L-moments and the bi-exponential need the largest first.
    """

    losses: Float[Array, " size"]
    count: int | Int[Array, ""]  # type: ignore[assignment]
    threshold: Scalar | None = None

    @property
    def real(self) -> Bool[Array, " size"]:
        return jnp.arange(len(self.losses)) < self.count

    @property
    def excesses(self) -> Float[Array, " size"]:
        return jnp.where(self.real, self.losses - self.threshold, 0)  # type: ignore[operator]

    def average(self, terms: Float[Array, " size"]) -> Scalar:
        return jnp.where(self.real, terms, 0).sum() / self.count


def _maximum(values: Array, count: int | Array, start: list[float], maxima: bool) -> Array:
    """The location, log-scale and shape for values of order one. A GPD has no free location."""
    free = slice(0 if maxima else 1, 3)

    def local(point: Array) -> newton.Quadratic:
        whole = point if maxima else jnp.pad(point, (1, 0))
        value, gradient, hessian = mean_loglik_expansion(whole, values, count, maxima)
        return (
            jnp.where(jnp.isfinite(value), -value, jnp.inf),
            -gradient[free],
            -hessian[free, free],
        )

    lower, upper = np.array([[-12, -12, LEAST_SHAPE], [12, 12, GREATEST_SHAPE]])[:, free]
    point, converged = newton.minimise(local, jnp.array(start, values.dtype), lower, upper)
    return jnp.where(converged, point, jnp.nan)


def gpd_by_likelihood(sample: Extremes) -> GPD:
    unit = sample.average(sample.excesses)
    log_scale, shape = _maximum(sample.excesses / unit, sample.count, [-0.1, 0.1], maxima=False)
    return GPD(jnp.asarray(sample.threshold), unit * jnp.exp(log_scale), shape)


def gev_by_likelihood(sample: Extremes) -> GEV:
    centre = sample.average(sample.losses)
    unit = sample.average(jnp.abs(sample.losses - centre))
    # Gumbel's law has no end points, so every sample lies in the support of this start.
    location, log_scale, shape = _maximum(
        (sample.losses - centre) / unit, sample.count, [-0.55, 0.0, 0.0], maxima=True
    )
    return GEV(centre + unit * location, unit * jnp.exp(log_scale), shape)


def biexponential_by_likelihood(sample: Extremes) -> BiExponential:
    """Fit the bi-exponential law by maximum likelihood.

    For a given break the scales are closed forms, and the best break is at an observation.
    """
    excesses = sample.excesses
    larger = jnp.arange(len(excesses), dtype=excesses.dtype)
    far_total = jnp.cumsum(excesses) - (larger + 1) * excesses
    near_total = excesses.sum() - far_total
    # The observation at the break may count for either phase.
    far = jnp.stack([larger, larger + 1])
    near = sample.count - far
    loglik = near * jnp.log(near / near_total) + far * jnp.log(far / far_total)
    least = jnp.maximum(_LEAST_PHASE * sample.count - 1e-3, 2)
    allowed = (jnp.minimum(near, far) >= least) & (excesses < excesses[0])
    best = jnp.where(allowed, loglik, -jnp.inf).argmax()
    table = jnp.stack(jnp.broadcast_arrays(sample.losses, near_total / near, far_total / far))
    chosen = jnp.where(allowed.any(), table.reshape(3, -1)[:, best], jnp.nan)
    return BiExponential(jnp.asarray(sample.threshold), *chosen)


def gpd_by_moments(sample: Extremes) -> GPD:
    """Fit the GPD by L-moments, with the threshold as the known lower bound."""
    l1, l2 = l_moments(sample.excesses, sample.count, 2)
    shape = 2 - l1 / l2
    return GPD(jnp.asarray(sample.threshold), (1 - shape) * l1, shape)


def gev_by_moments(sample: Extremes) -> GEV:
    l1, l2, l3 = l_moments(sample.losses, sample.count, 3)
    log2, log3 = (jnp.asarray(math.log(n), l1.dtype) for n in (2, 3))

    def implied(shape: Scalar) -> Scalar:
        """Return the (3 + L-skewness) / 2 that a shape implies, which rises with the shape."""
        return from_variate(log3, shape) / from_variate(log2, shape)

    def halve(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, width = bracket
        return jnp.where(implied(low + width) < (3 + l3 / l2) / 2, low + width, low), width / 2

    start = (0 * l3 / l2 - 7, jnp.asarray(4, l1.dtype))
    shape = lax.fori_loop(0, jnp.finfo(l1.dtype).nmant + 3, halve, start)[0]
    # log gamma(1 - shape) / shape, by its series where the quotient would be rounding noise.
    small = jnp.abs(shape) < float(jnp.finfo(l1.dtype).eps) ** 0.25
    series = jnp.euler_gamma + shape * (math.pi**2 / 12 + shape * 0.4006856343865314)
    slope = jnp.where(small, series, gammaln(1 - shape) / shape)
    scale = l2 * jnp.exp(-slope * shape) / from_variate(log2, shape)
    return GEV(l1 - scale * from_variate(slope, shape), scale, shape)


def logistic_by_moments(sample: Extremes) -> GeneralisedLogistic:
    l1, l2, l3 = l_moments(sample.losses, sample.count, 3)
    shape = l3 / l2
    small = jnp.abs(shape) < float(jnp.finfo(l1.dtype).eps) ** 0.25
    series = math.pi**2 / 6 * shape * (1 - (math.pi * shape) ** 2 / 20)
    offset = jnp.where(small, series, (1 - jnp.sinc(shape)) / shape)
    return GeneralisedLogistic(l1 - l2 * offset, l2 * jnp.sinc(shape), shape)


def log_pearson_by_moments(sample: Extremes) -> LogPearson:
    """Fit the log-Pearson law by L-moments.

    The gamma law's order is Hosking and Wallis's (1997) rational function of the L-skewness.
    """
    l1, l2, l3 = l_moments(jnp.log(sample.losses), sample.count, 3)
    lean = jnp.abs(l3 / l2)
    z = 3 * math.pi * lean**2
    mild = (1 + 0.2906 * z) / (z * (1 + z * (0.1882 + z * 0.0442)))
    z = 1 - lean
    strong = z * (0.36067 + z * (-0.59567 + z * 0.25361))
    strong /= 1 + z * (-2.78861 + z * (2.56096 - z * 0.77045))
    order = jnp.minimum(jnp.where(lean < 1 / 3, mild, strong), 4 / _LEAST_SKEWNESS**2)
    deviation = l2 * jnp.sqrt(math.pi * order) * jnp.exp(gammaln(order) - gammaln(order + 0.5))
    skewness = jnp.where(l3 < 0, -2, 2) * lax.rsqrt(order)
    return LogPearson(jnp.asarray(sample.threshold), l1, deviation, skewness)


def wakeby_by_moments(sample: Extremes) -> Wakeby:
    """Fit the Wakeby law by five L-moments; failing that, the GPD (alpha = beta = 0) by three."""
    l1, l2, *higher = l_moments(sample.losses, sample.count, 5)
    t3, t4, t5 = (moment / l2 for moment in higher)
    n1, n2, n3 = 3 - 25 * t3 + 32 * t4, -3 + 5 * t3 + 8 * t4, 3 + 5 * t3 + 2 * t4
    c1 = 7 - 85 * t3 + 203 * t4 - 125 * t5
    c2, c3 = -7 + 25 * t3 + 7 * t4 - 25 * t5, 7 + 5 * t3 - 7 * t4 - 5 * t5
    # beta and -delta are the roots of a z^2 + b z + c.
    a, b, c = n2 * c3 - n3 * c2, n1 * c3 - n3 * c1, n1 * c2 - n2 * c1
    far = -(b + jnp.copysign(jnp.sqrt(b * b - 4 * a * c), b)) / 2
    beta, delta = jnp.maximum(far / a, c / far), -jnp.minimum(far / a, c / far)
    factor = l2 / (4 * (beta + delta))
    alpha = factor * (1 + beta) * (2 + beta) * (3 + beta) * (1 + delta - (3 - delta) * t3)
    gamma = -factor * (1 - delta) * (2 - delta) * (3 - delta) * (1 - beta - (3 + beta) * t3)
    valid = (delta < 1) & (gamma >= 0) & (alpha + gamma >= 0)
    shape = (3 * t3 - 1) / (1 + t3)
    alpha, beta, gamma, delta = jax.tree.map(
        lambda own, pareto: jnp.where(valid, own, pareto),
        (alpha, beta, gamma, delta),
        (0, 0, (1 - shape) * (2 - shape) * l2, shape),
    )
    return Wakeby(l1 - alpha / (1 + beta) - gamma / (1 - delta), alpha, beta, gamma, delta)
