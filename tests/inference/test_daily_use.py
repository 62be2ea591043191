"""What is done with a fit: forecasts, other data, residual tests, display and pickling."""

import copy
import multiprocessing
import operator
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import OLS, add_constant
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

import jaxrisk
from jaxrisk import InputError, JaxriskWarning

slow = pytest.mark.slow
HORIZONS = [1, 2, 10]


@pytest.fixture(scope="module")
def fit(sp500):
    return jaxrisk.fit("gjr-std", sp500[-1000:])


def arch_twin(fit, y):
    values = fit.params[["mu", "omega", "alpha", "gamma", "beta", "nu"]]
    return arch_model(y, o=1, dist="t").fix(values)


def test_a_forecast_has_its_dates_moments_and_status(fit):
    table = fit.forecast(0.01, HORIZONS, paths=2000)
    assert list(table) == [
        "horizon",
        "level",
        "var",
        "es",
        "origin",
        "date",
        "mean",
        "volatility",
        "status",
    ]
    assert set(table["origin"]) == {pd.Timestamp("2018-12-31")}
    assert list(table["date"]) == list(pd.to_datetime(["2019-01-01", "2019-01-02", "2019-01-14"]))
    assert set(table["status"]) == {"ok"}
    daily = arch_twin(fit, fit.returns).forecast(horizon=10).variance.iloc[-1].to_numpy()
    assert_allclose(table["volatility"] ** 2, daily.cumsum()[[0, 1, 9]], rtol=1e-9)
    assert_allclose(table["mean"], fit.params["mu"] * np.array(HORIZONS), rtol=1e-12)


@slow
@pytest.mark.parametrize(
    "name", ["tgarch-snorm", "egarch-norm", "arma11-gjr-snorm", "ewma", "hs", "ms2-garch-norm"]
)
def test_moments_are_those_of_simulated_sums(sp500, name):
    fit = jaxrisk.fit(name, sp500[-1000:])
    table = fit.forecast(0.01, HORIZONS)
    sums = fit.simulate(10, 400_000, seed=1).cumsum().loc[HORIZONS]
    assert_allclose(table["volatility"], sums.std(axis=1), rtol=0.012)
    assert (
        np.abs(table["mean"] - sums.mean(axis=1).to_numpy()) < 0.012 * table["volatility"]
    ).all()


def test_a_forecast_from_stale_prices_is_not_ok(fit):
    stale = fit.returns.copy()
    stale.iloc[-30:] = 0.0
    with pytest.warns(JaxriskWarning, match="stale prices: 30 zero returns"):
        table = fit.apply(stale).forecast(0.01, HORIZONS, paths=2000)
    assert set(table["status"]) == {"stale_data"}


def test_a_forecast_that_is_absurd_for_its_data_is_not_ok(fit):
    with pytest.warns(JaxriskWarning, match="same units"):
        table = fit.apply(fit.returns / 100).forecast(0.01, HORIZONS, paths=2000)
    assert set(table["status"]) == {"implausible"}


def test_apply_filters_other_data_with_the_same_parameters(fit):
    other = jaxrisk.load("nasdaq")[-1000:]
    applied = fit.apply(other)
    assert applied.params.equals(fit.params)
    assert applied.std_errors().equals(fit.std_errors())
    # arch starts its filter from another variance, which is forgotten after some months.
    twin = arch_twin(fit, other)
    assert_allclose(applied.volatility[200:], twin.conditional_volatility[200:], rtol=1e-9)
    nu, scale = fit.params["nu"], applied.volatility
    density = stats.t.logpdf(other, nu, fit.params["mu"], scale * np.sqrt(1 - 2 / nu))
    assert applied.loglik == pytest.approx(density.sum())
    with pytest.raises(InputError, match="too few"):
        fit.apply(other[:1])


@slow
def test_apply_keeps_a_tail_and_takes_inputs_even_once_saved(sp500, ranges, tmp_path):
    fit = jaxrisk.fit("gjrx-std+gpd", sp500[-1010:-10], inputs=ranges)
    applied = fit.apply(sp500[-1010:], inputs=ranges)
    run = jaxrisk.backtest("gjrx-std+gpd", sp500[-1010:], refit_every=20, inputs=ranges)
    assert_allclose(applied.forecast()[["var", "es"]], run.latest()[["var", "es"]], rtol=1e-3)
    applied.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(
        jaxrisk.open_fit(tmp_path / "fit.json").forecast(), applied.forecast()
    )
    assert fit.news_impact([0.0, -3.0]).is_monotonic_increasing
    with pytest.raises(InputError, match="reads range"):
        fit.apply(sp500)


def test_residual_tests_agree_with_statsmodels(fit):
    z, e, found = fit.std_residuals.to_numpy(), fit.residuals.to_numpy()[:-1], fit.residual_tests(5)
    signs = OLS(z[1:] ** 2, add_constant(np.c_[e < 0, e * (e < 0), e * (e >= 0)])).fit()
    joint = signs.nobs * signs.rsquared
    expected = [
        acorr_ljungbox(z, [5]).iloc[0],
        acorr_ljungbox(z**2, [5]).iloc[0],
        het_arch(z, nlags=5)[:2],
        *zip(signs.tvalues[1:], signs.pvalues[1:], strict=True),
        (joint, stats.chi2.sf(joint, 3)),
        stats.kstest(fit.pit, "uniform", method="asymp")[:2],
    ]
    assert_allclose(found[["stat", "p"]], np.array(expected), rtol=1e-7)


def test_news_impact_is_the_recursion(fit):
    shocks, p = np.array([-2.0, 0.0, 2.0]), fit.params
    today = fit.forecast(0.01, HORIZONS, paths=2000)["volatility"][0] ** 2
    variance = p["omega"] + (p["alpha"] + p["gamma"] * (shocks < 0)) * shocks**2 + p["beta"] * today
    assert_allclose(fit.news_impact(shocks), np.sqrt(variance))


def test_a_year_of_monthly_returns_has_twelve(fit):
    monthly = fit.returns.set_axis(pd.date_range("1930-01-31", periods=1000, freq="ME"))
    applied, extremes = fit.apply(monthly), jaxrisk.fit_extremes(monthly)
    assert_allclose(applied.return_levels(10), fit.return_levels(10, days_per_year=12))
    assert_allclose(applied.return_levels(10, 252), fit.return_levels(10))
    assert_allclose(extremes.return_levels(10), extremes.return_levels(120, days_per_year=1))


def test_a_notebook_gets_tables_in_which_names_stay_text(fit, sp500):
    assert f">{fit.params['beta']:.5g}</td>" in fit._repr_html_()
    assert "<th>robust_error</th>" in fit.summary()._repr_html_()
    html = jaxrisk.backtest("ewma", sp500[-1040:].rename("<b>x"))._repr_html_()
    assert ">&lt;b&gt;x</td>" in html
    assert "<b>" not in html


def copies(result):
    return pickle.loads(pickle.dumps(result)), copy.deepcopy(result)


def test_results_pickle_after_use(fit, sp500):
    summary, run = fit.summary(), jaxrisk.backtest("ewma", sp500[-1040:])
    tests = run.summary()
    for other in copies(fit):
        assert other.summary() == summary
    for other in copies(summary):
        assert other._repr_html_() == summary._repr_html_()
    for other in copies(run):
        assert other.summary().equals(tests)
        assert other.latest().equals(run.latest())


@slow
@pytest.mark.filterwarnings("ignore::jaxrisk.JaxriskWarning")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("garch-norm+gpd90", {"bootstrap": 20}),
        ("garch-norm", {"method": "ram", "chains": 4, "draws": 200}),
        ("dcc-garch-norm", {}),
        ("factor1", {"bootstrap": 20}),
    ],
)
def test_every_kind_of_fit_pickles_and_applies(sp500, model, options):
    y = sp500[-400:]
    if model.startswith(("dcc", "factor")):
        y = y.to_frame().join(jaxrisk.load("nasdaq"))
    fit = jaxrisk.fit(model, y, **options)
    summary, table = fit.summary(), fit.forecast(0.05, [1, 2], paths=1000)
    assert fit.residual_tests()["p"].between(0, 1).all()
    assert table["volatility"][1] / table["volatility"][0] == pytest.approx(2**0.5, rel=0.2)
    for other in (*copies(fit), *copies(fit.apply(y))):
        assert type(other) is type(fit)
        assert other.summary().table.equals(summary.table)
        pd.testing.assert_frame_equal(other.forecast(0.05, [1, 2], paths=1000), table)


@slow
def test_fits_travel_between_processes(fit):
    expected = fit.summary().table
    (made,) = joblib.Parallel(2)([joblib.delayed(jaxrisk.fit)("gjr-std", fit.returns)])
    assert_allclose(made.params, fit.params)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        summary = pool.apply(operator.methodcaller("summary"), (fit,))
    pd.testing.assert_frame_equal(summary.table, expected)
