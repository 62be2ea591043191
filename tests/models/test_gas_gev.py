import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, signal, stats

import jaxrisk
from jaxrisk import InputError, Window
from jaxrisk.models import GASGEV, Constant, Model, WithMean, as_model, core
from jaxrisk.models.extremes.gas_gev import FACTORS, MAX_SCORE
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.compilation import compiled

TRUTH = {"location": 0.7, "scale": 0.5, "shape": 0.1, "alpha": 0.08, "beta": 0.93}
OTHERS = {"alpha_location": 0.04, "beta_location": 0.8, "alpha_scale": 0.03, "beta_scale": 0.7}
OTHERS |= {"alpha_shape": 0.05, "beta_shape": 0.6}

value_and_gradient = compiled(jax.value_and_grad(lambda model, y: model.loglik(Window.of(y))))


def law_at(p, f):
    """SciPy's arguments for the factors (size, location, scale, shape)."""
    odds = (p["shape"] + 0.5) / (1 - p["shape"]) * np.exp(f[3])
    location, scale = p["location"] + p["scale"] * f[1], p["scale"] * np.exp(f[2])
    return 0.5 - 1.5 * odds / (1 + odds), np.exp(f[0]) * location, np.exp(f[0]) * scale


def plain_filter(p, maxima):
    """The likelihood and the last law, with SciPy's density and scores by differences."""
    suffixes = ["", "_location", "_scale", "_shape"]
    alpha, beta = (np.array([p.get(k + s, 0) for s in suffixes]) for k in ("alpha", "beta"))
    f, total, moves = np.zeros(4), 0.0, 1e-6 * np.c_[np.zeros(4), np.eye(4), -np.eye(4)]
    for worst in maxima:
        logs = stats.genextreme.logpdf(worst, *law_at(p, f[:, None] + moves))
        score = np.clip((logs[1:5] - logs[5:]) / 2e-6, -MAX_SCORE, MAX_SCORE)
        f, total = beta * f + alpha * score, total + logs[0]
    return total, law_at(p, f)


def simulated(blocks, seed):
    """Returns whose block maxima follow the model, with the size's score written out."""
    rng, f, days = np.random.default_rng(seed), 0.0, []
    location, scale, shape, alpha, beta = TRUTH.values()
    for _ in range(blocks):
        # A day's CDF is the fifth root of the block's.
        z = ((5 * rng.exponential(size=5)) ** -shape - 1) / shape
        days.append(-np.exp(f) * (location + scale * z))
        t = 1 + shape * z.max()
        score = (location / scale + z.max()) * (1 + shape - t ** (-1 / shape)) / t - 1
        f = beta * f + alpha * np.clip(score, -MAX_SCORE, MAX_SCORE)
    return np.concatenate(days)


def maxima_of(y):
    return -y[len(y) % 5 :].reshape(-1, 5).min(axis=1)


def test_every_factor_follows_its_score(sp500, x64):
    y, p = sp500.to_numpy()[:503], TRUTH | OTHERS

    @compiled
    def both(model, padded):
        window = Window.of(padded, count=503)
        return model.loglik(window), Model.loglik(model, window)

    found = both(GASGEV(FACTORS).fix(**p), sp500.to_numpy()[:600])
    assert_allclose(found, plain_filter(p, maxima_of(y))[0], rtol=1e-8)


def test_daily_risk_and_return_levels_come_from_the_blocks_law(sp500, x64):
    y, levels = sp500.to_numpy()[:1002], np.array([0.01, 0.05])
    days = 252.0 * np.array([3, 5, 10])

    @compiled
    def risk(model):
        window = Window.of(y)
        model = model.completed(model, window)
        state, status = core.absorb(model, window)
        law = model.predict(state)
        gains = law.quantile(1 - levels)
        return law.tail_risk(levels), core.return_levels(model, state, days), gains, status

    (var, es), return_levels, gains, status = risk(GASGEV().fix(**TRUTH))
    block = stats.genextreme(*plain_filter(TRUTH, maxima_of(y))[1])

    def loss(p):
        return block.isf(-np.expm1(5 * np.log1p(-p)))

    assert_allclose(var, -loss(levels), rtol=1e-7)
    assert_allclose(es, [-integrate.quad(loss, 0, p)[0] / p for p in levels], rtol=1e-6)
    assert_allclose(return_levels, loss(1 / days), rtol=1e-7)
    assert status == 0
    assert_allclose(gains, -var, rtol=0.25)


@given(st.floats(-0.49, 0.99), st.floats(0, 0.5), st.floats(-1e4, 1e4), st.integers(0, 1995))
def test_the_filter_survives_returns_outside_the_support(shape, alpha, outlier, day):
    y = np.random.default_rng(day).normal(size=2000)
    y[day : day + 5] = outlier
    with jax.enable_x64(True):
        model = GASGEV().fix(**TRUTH | {"shape": shape, "alpha": alpha})
        assert np.isfinite(value_and_gradient(model, y)[0])


def test_the_mean_is_fitted_first_and_is_no_parameter_of_the_likelihood(sp500, x64):
    y = sp500.to_numpy()[:1000]
    model = as_model("sarima100.100.240-gas-gev").fix(**TRUTH)

    def errors(p):
        seasonal = np.r_[1, np.zeros(239), -p[2]]
        return signal.lfilter(np.convolve([1, -p[1]], seasonal), [1], y - p[0])

    best = optimize.least_squares(errors, np.zeros(3), xtol=1e-14, ftol=1e-14)
    assert ParameterSpace(model.first_stage()).names == list(TRUTH)
    found = compiled(lambda model: model.first_stage().loglik(Window.of(y)))(model)
    assert_allclose(found, plain_filter(TRUTH, maxima_of(best.fun))[0], rtol=1e-6)


def test_simulated_parameters_are_recovered():
    fit = jaxrisk.fit("zero-gas-gev", simulated(3000, seed=0), starts=4)
    assert fit.status == "ok"
    errors = (fit.params - list(TRUTH.values())).abs()
    assert (errors < [0.08, 0.06, 0.04, 0.015, 0.025]).all(), fit.params


@pytest.mark.slow
def test_standard_errors_cover_the_truth():
    fits = [jaxrisk.fit("zero-gas-gev", simulated(3000, seed), starts=4) for seed in range(30)]
    ratios = np.array([(f.params - list(TRUTH.values())) / f.std_errors() for f in fits])
    assert (np.abs(ratios.mean(axis=0)) < 0.7).all()
    assert_allclose(ratios.std(axis=0), 1, atol=0.4)


@pytest.mark.slow
def test_sarima_gas_gev_in_a_backtest(sp500):
    name, y = "sarima100.100.240-gas-gev", sp500[-1500:]
    run = jaxrisk.backtest(name, y, window=1000, horizons=[1, 5], levels=[0.05], paths=2000)
    rows = run.forecasts.dropna(subset="realized")
    assert (rows["status"] == "ok").all() and (rows["es"] < rows["var"]).all()
    daily = rows[rows["horizon"] == 1]
    assert 0.025 < (daily["realized"] < daily["var"]).mean() < 0.08
    last = jaxrisk.fit(name, y[-1000:])
    assert {"mu", "ar_1", "sar_1"} < set(last.params.index)
    assert_allclose(run.fits["loglik"].iloc[-1], last.loglik, atol=1e-4)
    assert_allclose(run.forecasts["var"].iloc[-2], last.forecast(0.05)["var"], rtol=1e-3)


@pytest.mark.parametrize("name", ["gas-gev", "zero-gas-gev21", "ar1-gas-gev", "gev21", "gpd90"])
def test_names(name):
    assert as_model(name).default_name() == name


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_model("ms2-gas-gev"), "one regime"),
        (lambda: as_model("gas-gev1"), "block must be"),
        (lambda: GASGEV(["locaton"]), "did you mean 'location'"),
        (lambda: GASGEV([]), "varying is empty"),
        (lambda: WithMean(Constant(), GASGEV()).first_stage(), "use Prefiltered"),
        (lambda: jaxrisk.fit("gas-gev21", np.sin(np.arange(400))), "needs at least 630"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
