"""Samplers, priors and posterior forecasts."""

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats
from support import reference, simulated

import jaxrisk
from jaxrisk.inference.bayes import diagnostics
from jaxrisk.models import GARCH, GJR

MSGARCH = reference("msgarch_mcmc")
pytestmark = pytest.mark.filterwarnings("ignore:.*chains:jaxrisk.JaxriskWarning")


@pytest.mark.parametrize("method", ["ram", pytest.param("nuts", marks=pytest.mark.slow)])
def test_flat_priors_give_msgarchs_posterior(method, sp500):
    priors = {"nu": dist.Uniform(2.1, 100), "gamma": dist.Uniform(1e-4, 10)}
    fit = jaxrisk.fit(
        "zero-gjr-std", sp500[-2500:], method, "unconditional", priors=priors, flat=True
    )
    table = fit.diagnostics.loc[MSGARCH["names"]]
    assert fit.status == "ok"
    assert (
        np.abs(table["mean"] - MSGARCH["mean"]) < 3.5 * np.hypot(table["ts_se"], MSGARCH["mcse"])
    ).all()
    np.testing.assert_allclose(table["sd"], MSGARCH["sd"], rtol=0.12)
    assert fit.dic == pytest.approx(np.mean(MSGARCH["dic"]), abs=1.5)


@pytest.fixture(scope="module")
def sample():
    return np.random.default_rng(0).normal(0.3, 2.0, 40)


@pytest.fixture(scope="module", params=["ram", "nuts"])
def conjugate(request, sample):
    """With flat priors on a normal law's mean and deviation, all is known in closed form."""
    return jaxrisk.fit("normal", sample, request.param, flat=True)


def test_predictive_risk_is_that_of_the_known_t_law(conjugate, sample):
    n = len(sample)
    squares = np.sum((sample - sample.mean()) ** 2)
    law = stats.t(n - 2, sample.mean(), np.sqrt(squares / (n - 2) * (1 + 1 / n)))
    found = conjugate.forecast(0.01).iloc[0]
    assert found["var"] == pytest.approx(law.ppf(0.01), rel=0.02)
    assert found["es"] == pytest.approx(law.expect(ub=law.ppf(0.01)) / 0.01, rel=0.02)
    rng = np.random.default_rng(1)
    sigma = np.sqrt(squares / rng.chisquare(n - 2, 100_000))
    var = rng.normal(sample.mean(), sigma / np.sqrt(n)) + sigma * stats.norm.ppf(0.01)
    np.testing.assert_allclose(
        found[["var_low", "var_high"]].astype(float), np.quantile(var, [0.05, 0.95]), rtol=0.04
    )


def test_paths_keep_one_draw_throughout(sample):
    conjugate = jaxrisk.fit("normal", sample, "ram", flat=True)
    n, days = len(sample), 20
    scale = np.sqrt(np.sum((sample - sample.mean()) ** 2) / (n - 2) * (days + days**2 / n))
    expected = stats.t.ppf(0.05, n - 2, days * sample.mean(), scale)
    assert conjugate.forecast(0.05, days, paths=20_000)["var"][0] == pytest.approx(
        expected, rel=0.07
    )


def test_criteria_follow_from_the_draws(conjugate, sample):
    terms = stats.norm.logpdf(
        sample, *(conjugate.draws[[name]].to_numpy() for name in ("mu", "sigma"))
    )
    deviance = -2 * terms.sum(axis=1)
    assert conjugate.dic == pytest.approx(deviance.mean() + deviance.var(ddof=1) / 2)
    waic = -2 * (np.log(np.exp(terms).mean(axis=0)) - terms.var(axis=0, ddof=1)).sum()
    assert conjugate.waic == pytest.approx(waic, abs=0.3)
    assert all(
        word in conjugate.summary() for word in ("rne", "rhat", "ess_tail", "WAIC", "divergences")
    )


def test_arviz_reads_the_draws_and_a_saved_fit_keeps_them(conjugate, tmp_path):
    theirs = arviz.summary(conjugate.to_arviz(), round_to="none")
    np.testing.assert_allclose(theirs.loc[["mu", "sigma"], "mean"], conjugate.params)
    conjugate.save(tmp_path / "fit.json")
    opened = jaxrisk.open_fit(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(opened.draws, conjugate.draws)
    pd.testing.assert_frame_equal(opened.forecast(0.01), conjugate.forecast(0.01))


@pytest.mark.parametrize("offset", [0.0, 0.5])
def test_diagnostics_match_arviz(offset):
    from scipy.signal import lfilter

    draws = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_t(5, (4, 800)))
    draws[0] += offset
    ours = diagnostics.posterior_table(draws[..., None], ["x"], 0.9).iloc[0]
    assert ours["rhat"] == pytest.approx(float(arviz.rhat(draws)), abs=1e-8)
    assert ours["ess_bulk"] == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=0.03)
    assert ours["ess_tail"] == pytest.approx(
        float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))), rel=0.03
    )
    assert ours["rne"] == pytest.approx((ours["naive_se"] / ours["ts_se"]) ** 2)


def test_short_chains_get_a_plain_warning(sample):
    with pytest.warns(jaxrisk.JaxriskWarning, match="chains"):
        fit = jaxrisk.fit("normal", sample, "ram", flat=True, draws=8, thin=1)
    assert fit.status == "chains_disagree"


@pytest.mark.slow
def test_default_priors_hold_at_any_scale(sample):
    percent, decimals = (jaxrisk.fit("normal", sample * f, "ram") for f in (1, 0.01))
    np.testing.assert_allclose(decimals.params * 100, percent.params, rtol=1e-3)


def test_map_is_the_mode_that_scipy_finds(sample):
    def loss(p):
        return -stats.norm.logpdf(sample, *p).sum() - stats.norm.logpdf(p[0], -1, 0.2)

    fit = jaxrisk.fit("normal", sample, "map", priors={"mu": dist.Normal(-1, 0.2)})
    np.testing.assert_allclose(fit.params, optimize.minimize(loss, [0, 2]).x, atol=1e-3)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(sample, *fit.params).sum())


def test_rolling_posterior_follows_the_closed_form_and_sees_no_later_data():
    y, n = np.random.default_rng(2).normal(size=70), 40
    settings = {
        "window": n,
        "levels": 0.05,
        "method": "ram",
        "flat": True,
        "devices": 1,
        "thin": 10,
    }
    whole, cut = (jaxrisk.backtest("normal", y[:end], **settings).forecasts for end in (70, 60))
    windows = pd.Series(y).rolling(n)
    exact = (
        windows.mean() + stats.t.ppf(0.05, n - 2) * windows.std(ddof=2) * np.sqrt(1 + 1 / n)
    ).dropna()
    np.testing.assert_allclose(whole["var"], exact, rtol=0.06)
    assert ((whole["var_low"] < whole["var"]) & (whole["var"] < whole["var_high"])).all()
    np.testing.assert_array_equal(cut["var"], whole["var"][: len(cut)])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("gjr-std", {"priors": {"mu_": dist.Normal()}}, "did you mean 'mu'"),
        ("gjr-std", {"priors": {"nu": 8}}, "numpyro distribution"),
        ("gjr-std", {"priors": {"nu": dist.Uniform(0, 1)}}, "outside its range"),
        ("gjr-std", {"stickiness": -1}, "stickiness"),
        ("gjr-std", {"bootstrap": 100}, "does not go with"),
        ("ewma", {}, "no parameters"),
    ],
)
def test_bad_settings_are_named(model, options, message, sample):
    with pytest.raises(jaxrisk.InputError, match=message):
        jaxrisk.fit(model, sample, "ram", **options)


@pytest.mark.slow
def test_stickiness_lengthens_the_regimes(sp500):
    loose, sticky = (
        jaxrisk.fit("ms2-gjr-std", sp500[-1000:], "map", stickiness=s) for s in (0.0, 50.0)
    )
    assert (
        loose.regimes["expected_duration"].min()
        < 5
        < 30
        < sticky.regimes["expected_duration"].min()
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ram", "nuts"])
def test_simulation_based_calibration(method):
    """Ranks of true values among their posterior's draws are uniform (Talts et al., 2018)."""
    ranges = {"omega": (0.05, 0.5), "alpha": (0.02, 0.25), "beta": (0.3, 0.7)}
    priors = {name: dist.Uniform(*ends) for name, ends in ranges.items()}
    rng, ranks = np.random.default_rng(0), []
    for seed in range(300):
        truth = {name: rng.uniform(*ends) for name, ends in ranges.items()}
        variance, y = truth["omega"] / (1 - truth["alpha"] - truth["beta"]), []
        for shock in rng.normal(size=200):
            # The first return only seeds the filter, so its law must not depend on the parameters.
            y.append(shock * np.sqrt(variance) if y else shock)
            variance = truth["omega"] + truth["alpha"] * y[-1] ** 2 + truth["beta"] * variance
        options = {
            "chains": 4,
            "draws": 100,
            "warmup": 150,
            "thin": 10 if method == "ram" else 1,
            "devices": 1,
        }
        draws = jaxrisk.fit(
            GARCH(), y, method, "unconditional", seed, priors=priors, **options
        ).draws
        ranks.append(
            [(draws[name].to_numpy()[::10][:39] < value).sum() for name, value in truth.items()]
        )
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=10)).pvalue > 0.003


@pytest.mark.slow
def test_a_likelihood_works_inside_a_numpyro_model(x64):
    import numpyro

    y = simulated(GJR(omega=0.1, alpha=0.05, gamma=0.1, beta=0.8), 3000, seed=0)[:, 0]
    window = jaxrisk.Window.of(y)

    def model():
        omega = numpyro.sample("omega", dist.HalfNormal(1.0))
        numpyro.factor("returns", GJR(omega=omega, alpha=0.05, gamma=0.1, beta=0.8).loglik(window))

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=300, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    assert float(mcmc.get_samples()["omega"].mean()) == pytest.approx(0.1, abs=0.015)
