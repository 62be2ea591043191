"""The law that a tail fits to a sample must be a law: its functions are held to each other."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxrisk import InputError
from jaxrisk.distributions.extreme import GEV, GeneralisedLogistic, LogPearson, Wakeby
from jaxrisk.distributions.sides import Exceedances, Maxima
from jaxrisk.models import Tail
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled

FITTED = ["gpd", "gev", "glo", "lp3", "biexp", "wakeby"]
LEVELS = np.array([1e-4, 0.01, 0.05, 0.1, 0.3, 0.5])
SIZE, PADDED = 1000, 1200
# Midpoints of a grid that crowds towards zero as the twelfth power, for a quantile's integral.
_T = (np.arange(20_000) + 0.5) / 20_000
NODES, WEIGHTS = _T**12, 12 * _T**11 / len(_T)


def sample(seed=0, nu=4.0):
    draws = np.random.default_rng(seed).standard_t(nu, SIZE)
    return draws * np.where(draws < 0, 1.3, 1)


@compiled
def _fit(tail, values, count):
    return tail.fit(values, count)


def fit(name, values, padding=0.0):
    padded = np.pad(values, (0, PADDED - len(values)), constant_values=padding)
    return _fit(Tail.of(name), padded, np.asarray(len(values)))


quantile = compiled(lambda law, p: law.quantile(p))
lower_risk = compiled(lambda law: law.tail_risk(LEVELS))
upper_risk = compiled(lambda law: law.tail_risk(LEVELS, upper=True))


@functools.cache
def law_of(name):
    return fit(name, sample())


def quantiles(law, p):
    """One shape, so one compilation."""
    return np.asarray(quantile(law, np.resize(p, len(NODES))))[: len(p)]


@pytest.mark.parametrize("name", [*FITTED, "fhs"])
def test_es_is_the_integral_of_the_quantile(name, x64):
    law = law_of(name)
    var, es = lower_risk(law)
    assert_allclose(var, quantiles(law, LEVELS), rtol=1e-10)
    integrals = [WEIGHTS @ quantiles(law, level * NODES) for level in LEVELS]
    # The midpoint rule meets a step function in `fhs`.
    assert_allclose(es, integrals, rtol=2e-4 if name == "fhs" else 1e-6)


@pytest.mark.parametrize(
    "name", ["gpd", "fhs", *(pytest.param(name, marks=pytest.mark.slow) for name in FITTED[1:])]
)
def test_the_right_tail_is_the_left_tail_of_the_negated_sample(name, x64):
    mirrored = lower_risk(fit(name, -sample()))
    assert_allclose(upper_risk(law_of(name)), -np.array(mirrored), rtol=1e-7)


@pytest.mark.parametrize("name", FITTED)
def test_cdf_density_and_draws_agree_with_the_quantile(name, x64):
    law, p = law_of(name), np.r_[1e-5, np.linspace(0.0013, 0.9987, 300), 1 - 1e-5]
    assert (np.diff(quantiles(law, np.linspace(1e-6, 1 - 1e-6, len(NODES)))) >= 0).all()
    x, step = quantiles(law, p), 1e-5 * np.minimum(p, 1 - p)
    rise = quantiles(law, p + step) - quantiles(law, p - step)
    cdf, logpdf, draws = to_host(
        compiled(lambda law, x, key: (law.cdf(x), law.logpdf(x), law.sample(key, (100_000,))))(
            law, x, jax.random.key(0)
        )
    )
    # `lp3` may have an atom at each threshold.
    smooth = rise > 0
    assert smooth.sum() >= len(p) - 4 * (name == "lp3")
    assert_allclose(cdf[smooth], p[smooth], atol=1e-10)
    assert_allclose(logpdf[smooth], np.log(2 * step[smooth] / rise[smooth]), atol=1e-4)
    shares = (draws[:, None] <= x[smooth]).mean(axis=0)
    errors = np.sqrt(p * (1 - p) / len(draws))[smooth]
    assert (np.abs(shares - p[smooth]) < 4.5 * errors).all()


def test_gpd_risk_is_mcneil_and_freys(x64):
    losses = -sample()
    threshold = np.quantile(losses, 0.95)
    excesses = losses[losses > threshold] - threshold
    shape, _, scale = stats.genpareto.fit(excesses, floc=0)
    var = threshold + scale / shape * ((LEVELS[:3] * SIZE / len(excesses)) ** -shape - 1)
    es = (var + scale - shape * threshold) / (1 - shape)
    assert_allclose(np.array(lower_risk(law_of("gpd")))[:, :3], [-var, -es], rtol=3e-4)


def test_gev_var_is_the_quantile_of_a_block(x64):
    parameters = stats.genextreme.fit(-sample().reshape(-1, 5).min(axis=1))
    expected = stats.genextreme.ppf((1 - LEVELS[:4]) ** 5, *parameters)
    assert_allclose(lower_risk(law_of("gev"))[0][:4], -expected, rtol=3e-4)


def test_the_body_follows_the_sample(x64):
    p = np.linspace(0.06, 0.94, 23)
    assert_allclose(quantiles(law_of("gpd"), p), np.quantile(sample(), p), atol=0.05)


def test_fhs_is_order_statistics(x64):
    ordered, (var, es) = np.sort(sample()), lower_risk(law_of("fhs"))
    assert_allclose(var, ordered[[0, 9, 49, 99, 299, 499]])
    assert_allclose(es[1:3], [ordered[:10].mean(), ordered[:50].mean()])
    assert np.isnan(law_of("fhs").logpdf(0.0))


@pytest.mark.parametrize("name", FITTED)
@given(seed=st.integers(0, 10**6), nu=st.floats(2, 30), size=st.integers(170, SIZE))
def test_any_sample_gives_ordered_risk_whatever_the_unit_and_padding(name, seed, nu, size):
    with jax.enable_x64(True):
        values = sample(seed, nu)[:size]
        var, es = np.array(lower_risk(fit(name, values)))
        assert np.isfinite(var).all() and (np.diff(var) >= 0).all() and (es <= var).all()
        scaled = lower_risk(fit(name, values / 100, padding=-7.0))
        assert_allclose(100 * np.array(scaled), [var, es], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "name", ["gpd", *(pytest.param(n, marks=pytest.mark.slow) for n in [*FITTED[1:], "fhs"])]
)
def test_float32(name):
    with jax.enable_x64(True):
        exact = np.array(lower_risk(law_of(name)))
    var, es = lower_risk(fit(name, sample().astype(np.float32)))
    assert var.dtype == es.dtype == np.float32
    assert_allclose([var, es], exact, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["gpd", "gev"])
def test_es_is_infinite_on_the_side_that_has_no_mean(name, x64):
    values = sample()
    law = fit(name, np.where(values < -1, -(np.abs(values) ** 9), values))
    var, es = lower_risk(law)
    assert np.isfinite(var).all() and (es == -np.inf).all() and np.isfinite(law.mean)
    assert law.has_mean(upper=True) and not law.has_mean(upper=False)


@pytest.mark.parametrize("name", FITTED)
def test_a_constant_sample_gives_no_forecast(name, x64):
    assert not np.isfinite(lower_risk(fit(name, np.zeros(SIZE)))[1]).any()


@pytest.mark.parametrize(
    "make",
    [
        lambda k: Maxima(GEV(1.0, 0.5, k), 21),
        lambda k: Maxima(GeneralisedLogistic(1.0, 0.5, k), 5),
        lambda k: Maxima(Wakeby(0.0, 2.0, 60.0, 0.5, k), 5),
    ],
)
def test_integrals_over_the_range_of_shapes(make, x64):
    @compiled
    def both(shape):
        side, p = make(shape), jnp.asarray(0.05)
        # With the hundredth power the integrand is smooth even at a shape of 0.9.
        t = _T[_T > 0.002]
        plain = (100 * t**99 * side.loss(p * t**100)).sum() / len(_T)
        return side.integral(p, side.loss(p)) / p, plain

    for shape in (-0.45, -1e-9, 0.0, 1e-9, 0.3, 0.9):
        assert_allclose(*both(np.asarray(shape)), rtol=1e-5)


def test_log_pearson_with_either_skewness(x64):
    p = np.array([1e-4, 0.01, 0.03])

    @compiled
    def risk(skewness):
        side = Exceedances(LogPearson(1.5, 1.0, 0.3, skewness), 0.05)
        return side.loss(p), side.integral(p, side.loss(p)) / p, side.probability(side.loss(p))

    for skewness in (-0.8, 0.05, 2.5):
        law = stats.pearson3(skewness, 1.0, 0.3)
        var, es, back = risk(np.asarray(skewness))
        assert_allclose(var, np.exp(law.ppf(1 - p / 0.05)), rtol=1e-9)
        assert_allclose(back, p, rtol=1e-8)
        top = 3 if skewness < 0 else 40
        means = [law.expect(np.exp, lb=np.log(x), ub=top, conditional=True) for x in var]
        assert_allclose(es, means, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "tail"),
    [
        ("gpd", Tail("gpd", 0.95, method="mle")),
        ("gpd97.5", Tail("gpd", 0.975)),
        ("gev21lm", Tail("gev", block=21, method="lmoments")),
        ("lp3_90", Tail("lp3", 0.9)),
        ("wakeby10", Tail("wakeby", block=10)),
        ("fhs", Tail("fhs")),
    ],
)
def test_names(name, tail):
    assert (Tail.of(name), tail.name) == (tail, name)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Tail.of("gdp"), "did you mean 'gpd'"),
        (lambda: Tail.of("gpd5"), "threshold must be a probability"),
        (lambda: Tail.of("gev1"), "block must be a whole number of at least 2"),
        (lambda: Tail.of("fhs95"), "has no threshold"),
        (lambda: Tail("gev", threshold=0.9), "it takes a block"),
        (lambda: Tail("glo", method="mle"), "Choose from: lmoments"),
        (lambda: Tail.of(0.95), "a tail must be a name"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(InputError, match=message):
        make()
