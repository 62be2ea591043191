import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from panel_support import dcc_returns, finite_differences
from scipy import stats

import jaxrisk
from jaxrisk import InputError
from jaxrisk.distributions.simulation import Simulation

pytestmark = pytest.mark.filterwarnings("ignore::jaxrisk.JaxriskWarning")
RETURNS = dcc_returns(3, 300) + 0.1
WEIGHTS = {"s0": 1.0, "s1": -0.6, "s2": 0.4}


@pytest.fixture(scope="module")
def normal():
    return jaxrisk.fit("mvnormal", RETURNS)


@given(st.lists(st.floats(0.05, 3) | st.floats(-3, -0.05), min_size=3, max_size=3), st.booleans())
def test_normal_contributions_are_the_textbooks(normal, weights, short):
    w, covariance, sign = np.array(weights), RETURNS.cov(ddof=0).to_numpy(), 1 if short else -1
    z, slope = stats.norm.ppf(0.975), covariance @ w / np.sqrt(w @ covariance @ w)
    expected = [w * (RETURNS.mean() + sign * k * slope) for k in (z, stats.norm.pdf(z) / 0.025)]
    found = normal.contributions(0.025, side="short" if short else "long", weights=weights)
    np.testing.assert_allclose(found, np.transpose(expected), atol=1e-5)


def test_compounding_is_exact_for_one_asset_and_smoothing_finds_the_closed_form(normal):
    plain = normal.forecast(0.025, weights={"s0": 1})["var"][0]
    found = normal.forecast(0.025, weights={"s0": 1}, compound="decimal")["var"][0]
    assert found == pytest.approx(np.expm1(plain), abs=0.003)
    # In percent these moves are small, so compounding changes them by less than the noise.
    simulated = normal.contributions(weights=WEIGHTS, compound="percent")
    np.testing.assert_allclose(simulated, normal.contributions(weights=WEIGHTS), atol=0.06)
    total = normal.forecast(0.025, weights=WEIGHTS, compound="percent")[["var", "es"]].iloc[0]
    np.testing.assert_allclose(simulated.sum(), total, rtol=1e-9)


def test_batches_give_what_the_whole_simulation_would(x64):
    def draw(key, count):
        return jax.random.normal(key, (2, count, 1000))

    @jax.jit
    def results(weights, shares):
        simulation = Simulation.drawn(draw, jax.random.key(0), 301, 1000)
        assert simulation.batches == 3
        return simulation.outcomes(), simulation.portfolio(weights), simulation.averages(shares)

    rng = np.random.default_rng(0)
    weights, shares = rng.normal(size=1000), rng.normal(size=(2, 4, 301))
    whole, portfolio, averages = map(np.asarray, results(weights, shares))
    assert len(np.unique(whole)) == 2 * 301 * 1000
    np.testing.assert_allclose(portfolio, whole @ weights)
    np.testing.assert_allclose(averages, shares @ whole, atol=1e-10)


def test_refusals(normal):
    with pytest.raises(InputError, match="one level and one horizon"):
        normal.contributions([0.01, 0.05])
    with pytest.raises(InputError, match="needs at least 400 paths"):
        normal.contributions(compound="percent", paths=100)
    with pytest.raises(InputError, match="contributions needs a portfolio model"):
        jaxrisk.fit("ewma", RETURNS["s0"]).contributions()


CASES = {
    "t": ("dcc-ewma", {}, {"side": "short"}),
    "copula": ("copula-t-ewma", {}, {"paths": 4000}),
    "regimes": ("ms2-factor1", {"starts": 2}, {}),
    "draws": ("mvnormal-mc5000", {}, {"side": "short"}),
    "days": ("fhs-ewma", {}, {"horizon": 5, "compound": "percent", "paths": 50_000}),
    "posterior": ("mvnormal@ram", {"chains": 4, "draws": 25, "warmup": 25}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_family_adds_up_and_matches_finite_differences(case):
    name, options, settings = CASES[case]
    model = jaxrisk.models.DCC("ewma", law="std") if case == "t" else name
    fit = jaxrisk.fit(model, RETURNS, **options)
    exact = fit.contributions(weights=WEIGHTS, smooth=False, **settings)
    expected = finite_differences(fit, WEIGHTS, 1e-6, **settings)
    np.testing.assert_allclose(exact, expected, atol=1e-5)
    # The measures scale with the weights, so their differences add up to them.
    smooth = fit.contributions(weights=WEIGHTS, **settings)
    np.testing.assert_allclose(smooth.sum(), exact.sum(), rtol=1e-9)
    pd.testing.assert_series_equal(smooth["es"], exact["es"])
