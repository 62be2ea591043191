"""Special functions that JAX lacks, or cannot differentiate in every argument."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrisk_kernels.compiler.fusion import computed_once
from jaxrisk_kernels.compiler.gamma import log_gamma
from jaxrisk_kernels.compiler.logarithm import polynomial, vector_log
from jaxrisk_kernels.compiler.loops import scan

Value = Float[Array, "..."]

# Enough for float64 with shapes up to several hundred.
_FRACTION_PAIRS = 72
# Each try is accepted at least 95% of the time; all fail less than once in 10^6 draws.
_GAMMA_TRIES = 5
# log gamma((n + 1) / 2) - log gamma(n / 2) - log(n / 2) / 2, in odd powers of 1 / n.
_RATIO_SERIES = (-1 / 4, 1 / 24, -1 / 20, 17 / 112, -31 / 36, 691 / 88, -5461 / 52)


def _beta_fraction(a: Value, b: Value, x: Value) -> Value:
    """The continued fraction of DLMF 8.17.22, summed from its far end."""

    def step(tail: Value, m: Value) -> tuple[Value, None]:
        n = a + 2 * m
        tail = 1 + (m + 1) * (b - m - 1) * x / ((n + 1) * (n + 2) * tail)
        return 1 - (a + m) * (a + b + m) * x / (n * (n + 1) * tail), None

    return scan(step, jnp.ones_like(x), jnp.arange(_FRACTION_PAIRS, dtype=x.dtype)[::-1])[0]


def _incomplete_beta(a: Value, b: Value, x: Value, complement: Value, log_beta: Value) -> Value:
    a, b, x, complement = jnp.broadcast_arrays(a, b, x, complement)
    direct = x < (a + 1) / (a + b + 2)
    log_front = a * jnp.log(x) + b * jnp.log(complement) - log_beta
    a, b, x = jnp.where(direct, a, b), jnp.where(direct, b, a), jnp.where(direct, x, complement)
    value = jnp.exp(log_front) / (a * _beta_fraction(a, b, x))
    return jnp.where(direct, value, 1 - value)


@jax.jit
def betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Value:
    """The regularised incomplete beta function, differentiable in all three arguments."""
    dtype = jnp.result_type(a, b, x, float)
    a, b, x = (jnp.asarray(value, dtype) for value in (a, b, x))
    return _incomplete_beta(a, b, x, 1 - x, log_gamma(a) + log_gamma(b) - log_gamma(a + b))


@jax.jit
def student_t_log_peak(nu: ArrayLike) -> Value:
    """The log-density at zero of the ordinary t law."""
    return _log_peak(jnp.asarray(nu, jnp.result_type(nu, float)))


@jax.custom_jvp
def _log_peak(nu: Value) -> Value:
    """Return the t law's log-density at zero, without a difference of two log-gammas.

    That would lose digits, and a likelihood repeats the error on every date. So take eight steps of
    the gamma function's recurrence, then the ratio's series.
    """
    pairs = zip(_paired_steps(nu), _paired_steps(nu + 1), strict=True)
    if nu.dtype == jnp.float32:
        steps = sum(jnp.log1p((2 * nu + 15) / low) for low, _ in pairs)
    else:
        steps = jnp.log(functools.reduce(jnp.multiply, (high / low for low, high in pairs)))
    series = polynomial(_RATIO_SERIES, 1 / (nu + 16) ** 2) / (nu + 16)
    return computed_once(0.5 * (jnp.log1p(16 / nu) - math.log(2 * math.pi)) - steps + series, nu)


@_log_peak.defjvp
def _log_peak_jvp(primals: tuple, tangents: tuple) -> tuple[Value, Value]:
    (nu,), terms = primals, [(2 * k + 1) * term for k, term in enumerate(_RATIO_SERIES)]
    steps = sum(1 / ((nu + k) * (nu + (k + 1))) for k in range(0, 16, 2))
    series = polynomial(terms, 1 / (nu + 16) ** 2) / (nu + 16) ** 2
    return _log_peak(nu), computed_once(steps - 8 / (nu * (nu + 16)) - series, nu) * tangents[0]


def _paired_steps(x: Value) -> list[Value]:
    """The factors (x + k) (x + 14 - k), whose product is x (x + 2) ... (x + 14)."""
    outer = x * (x + 14)
    return [outer + k * (14 - k) for k in range(0, 8, 2)]


@jax.jit
def student_t_cdf(t: ArrayLike, nu: ArrayLike) -> Value:
    """The CDF of the ordinary t law, with full relative accuracy in the left tail."""
    dtype = jnp.result_type(t, nu, float)
    t, nu = jnp.asarray(t, dtype), jnp.asarray(nu, dtype)
    central = jnp.abs(t) < 1e-7
    square = jnp.minimum(jnp.where(central, 1, t) ** 2, 0.1 * jnp.finfo(dtype).max)
    half, log_peak = jnp.asarray(0.5, dtype), student_t_log_peak(nu)
    shares = nu / (nu + square), square / (nu + square)
    tail = 0.5 * _incomplete_beta(nu / 2, half, *shares, -log_peak - 0.5 * jnp.log(nu))
    linear = 0.5 + t * jnp.exp(log_peak)
    return jnp.where(central, linear, jnp.where(t < 0, tail, 1 - tail))


def sample_student_t(key: PRNGKeyArray, nu: Value, shape: tuple[int, ...]) -> Value:
    """Ordinary t draws by the polar method of Bailey (1994), which needs no rejection loop."""
    radial, angular = jax.random.uniform(key, (2, *shape), jnp.result_type(nu, float))
    radius = jnp.sqrt(nu * jnp.expm1(-2 / nu * jnp.log1p(-radial)))
    return radius * computed_once(jnp.cos(2 * math.pi * angular), angular)


def sample_log_gamma(key: PRNGKeyArray, a: Value, shape: tuple[int, ...]) -> Value:
    """Logs of Gamma(a) draws (Marsaglia and Tsang, 2000), with a fixed number of tries.

    `jax.random.gamma` loops over the draws one by one, which is far slower under `vmap`.
    """
    dtype = jnp.result_type(a, float)
    normal_key, uniform_key = jax.random.split(key)
    normals = jax.random.normal(normal_key, (_GAMMA_TRIES, *shape), dtype)
    normals = computed_once(normals, normals)
    log_uniforms = vector_log(
        1 - jax.random.uniform(uniform_key, (_GAMMA_TRIES + 1, *shape), dtype)
    )
    # The draw is of Gamma(a + 1), which the last line scales down.
    d = jax.lax.stop_gradient(a) + 2 / 3
    log_cube = jnp.zeros(shape, dtype)
    for x, log_u in zip(normals, log_uniforms[1:], strict=True):
        root = jnp.maximum(1 + x / jnp.sqrt(9 * d), 1e-10)
        proposal = 3 * vector_log(root)
        log_cube = jnp.where(log_u < x * x / 2 + d * (1 - root**3 + proposal), proposal, log_cube)
    return (
        _moving_with_shape(jnp.log(d) + log_cube, jnp.asarray(a + 1, dtype)) + log_uniforms[0] / a
    )


@jax.custom_jvp
def _moving_with_shape(log_draws: Value, a: Value) -> Value:
    """Return the draws, with a slope in `a` that keeps their place in the CDF.

    The sampler's own slope would miss its rejections.
    """
    return log_draws


@_moving_with_shape.defjvp
def _moving_with_shape_jvp(primals: tuple, tangents: tuple) -> tuple[Value, Value]:
    log_draws = _moving_with_shape(*primals)
    a, draws = jnp.broadcast_arrays(primals[1], jnp.exp(log_draws))
    return log_draws, tangents[0] + jax.lax.random_gamma_grad(a, draws) / draws * tangents[1]


@jax.custom_jvp
def upper_gamma(a: Value, x: Value) -> Value:
    """The regularised upper incomplete gamma function, with higher derivatives than JAX's."""
    return jax.scipy.special.gammaincc(a, x)


@jax.custom_jvp
def _upper_gamma_slope(a: Value, x: Value) -> Value:
    """The derivative in `a`. Its own derivative in `a` is a central difference."""
    return -jax.lax.igamma_grad_a(*jnp.stack(jnp.broadcast_arrays(a, x)))


@_upper_gamma_slope.defjvp
def _upper_gamma_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Value, Value]:
    (a, x), (da, dx), slope = primals, tangents, _upper_gamma_slope(*primals)
    step = a * float(jnp.finfo(slope.dtype).eps) ** (1 / 3)
    in_a = (_upper_gamma_slope(a + step, x) - _upper_gamma_slope(a - step, x)) / (2 * step)
    density = jnp.exp((a - 1) * jnp.log(x) - x - jax.scipy.special.gammaln(a))
    return slope, in_a * da - density * (jnp.log(x) - jax.scipy.special.digamma(a)) * dx


upper_gamma.defjvps(
    lambda da, _, a, x: da * _upper_gamma_slope(a, x),
    lambda dx, _, a, x: -dx * jnp.exp((a - 1) * jnp.log(x) - x - jax.scipy.special.gammaln(a)),
)
