import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk
from jaxrisk import InputError, Window
from jaxrisk.models import EWMA, SARIMA, HistoricalSimulation, WithMean, WithTail, as_model, core
from jaxrisk.runtime.compilation import compiled

TAILS = ["gpd", "gev", "glo", "lp3", "biexp", "wakeby", "fhs"]


def ewma_volatility(y):
    variances = [np.mean(y**2)]
    for value in y:
        variances.append(0.94 * variances[-1] + 0.06 * value**2)
    return np.sqrt(variances)


def gpd_var(losses, level):
    threshold = np.quantile(losses, 0.95)
    excesses = losses[losses > threshold] - threshold
    shape, _, scale = stats.genpareto.fit(excesses, floc=0)
    return stats.genpareto.isf(level * len(losses) / len(excesses), shape, threshold, scale), shape


def test_a_fit_scales_the_residuals_tails_by_tomorrows_volatility(sp500):
    y = sp500.to_numpy()[-1000:]
    fit, volatility = jaxrisk.fit("ewma+gpd", y), ewma_volatility(y)
    for side, sign, prefix in (("long", -1, "left"), ("short", 1, "right")):
        var, shape = gpd_var(sign * y / volatility[:-1], 0.01)
        assert_allclose(
            fit.forecast(0.01, side=side)["var"], sign * volatility[-1] * var, rtol=1e-4
        )
        assert_allclose(fit.params[f"{prefix}_shape"], shape, atol=1e-3)
    assert_allclose(fit.loglik, stats.norm.logpdf(y, scale=volatility[:-1]).sum())
    assert_allclose(fit.volatility, volatility[:-1])


def test_paths_feed_resampled_residuals_back_into_the_filter(sp500):
    y = sp500.to_numpy()[-1000:]
    fit, volatility = jaxrisk.fit("ewma+fhs", y), ewma_volatility(y)
    paths, known = fit.simulate(2, 500).to_numpy(), y / volatility[:-1]
    second = np.sqrt(0.94 * volatility[-1] ** 2 + 0.06 * paths[0] ** 2)
    shocks = np.r_[paths[0] / volatility[-1], paths[1] / second]
    assert np.abs(shocks[:, None] - known).min(axis=1).max() < 1e-10
    assert stats.ks_2samp(shocks, known).pvalue > 0.01


def test_padding_and_conditioning_stay_out_of_the_tail(sp500, x64):
    y, model = sp500.to_numpy()[:700], WithTail(WithMean(SARIMA((0, 1, 0)), EWMA()), "fhs")

    @compiled
    def shock(y, count):
        return model.completed(model.first_stage(), Window.of(y, count=count)).shock

    found, changes = shock(y, np.asarray(600)), np.diff(y[:600])
    assert found.count == 599
    assert_allclose(found.values[:599], np.sort(changes / ewma_volatility(changes)[:-1]))


@pytest.mark.parametrize(
    "inner", [HistoricalSimulation(), WithMean(SARIMA((0, 0, 0), (1, 0, 0, 1000)), EWMA())]
)
def test_paths_do_not_each_copy_the_window(inner):
    model, window = WithTail(inner, "fhs"), Window.of(np.sin(np.arange(2000.0)))

    def paths(window):
        whole = model.completed(model.first_stage(), window)
        return whole.sample_paths(core.absorb(whole, window)[0], jax.random.key(0), 5, 10_000)

    memory = jax.jit(paths).lower(window).compile().memory_analysis().temp_size_in_bytes
    assert memory < 10_000 * 4 * 100


def test_tails_have_their_models_first_stage():
    plain = as_model("ms2-gjr-std")
    for tail in TAILS:
        assert eqx.tree_equal(as_model(f"ms2-gjr-std+{tail}").first_stage(), plain.first_stage())
    restricted = as_model("ms2-gjr-std+gpd").fix(nu=8).share("beta").first_stage()
    assert eqx.tree_equal(restricted, core.first_stage(plain.fix(nu=8).share("beta")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrisk.JaxriskWarning")
def test_a_tail_without_a_mean_is_flagged_at_any_horizon():
    y = stats.t.rvs(4, size=1040, random_state=0)
    y[:1000] = np.where(y[:1000] < -1, -(np.abs(y[:1000]) ** 5), y[:1000])
    run = jaxrisk.backtest("hs+gpd", y, window=1000, horizons=[5], levels=[0.01], expanding=True)
    assert (run.forecasts["status"] == "es_undefined").all()
    assert np.isfinite(run.forecasts["var"]).all() and (run.forecasts["es"] == -np.inf).all()


@pytest.mark.slow
def test_all_tails_share_one_fit_in_a_daily_backtest(sp500):
    names = [f"ms2-gas-std+{tail}" for tail in TAILS]
    run = jaxrisk.backtest(
        names, sp500[-1040:], window=1000, horizons=[1, 5, 30], levels=[0.01], paths=2000
    )
    rows = run.forecasts
    assert (rows["status"] == "ok").all() and (rows["es"] < rows["var"]).all()
    assert (run.fits.groupby("origin")[["loglik", "evaluations"]].nunique() == 1).all(axis=None)
    var = rows.pivot_table("var", "horizon", "model")
    assert (var.diff().dropna() < 0).all(axis=None)
    assert_allclose(var.div(var.median(axis=1), axis=0), 1, atol=0.25)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_model("gjr-std+gpd+gev"), "takes one tail"),
        (lambda: as_model("gjr-std+pareto"), "unknown tail"),
        (lambda: WithTail("gjr-std"), "needs a Model"),
        (lambda: WithTail(EWMA()).predict(EWMA().init(Window.of([1.0, 2.0]))), "not been fitted"),
        (lambda: jaxrisk.fit("ewma+gpd99", np.sin(np.arange(500))), "needs at least 800"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
