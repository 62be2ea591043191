"""Static fits against R's evd and lmom; the file's `about` field has the conventions."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk
from jaxrisk import InputError, JaxriskWarning, fit_extremes
from jaxrisk.distributions.extreme_fits import Extremes, wakeby_by_moments
from jaxrisk.runtime.compilation import compiled

R = json.loads((Path(__file__).parents[1] / "reference" / "evt.json").read_text())
PROBS = np.array(R["probs"])
BLOCKS = [5, pytest.param(21, marks=pytest.mark.slow)]


def gev_case(block):
    return next(case for case in R["gev_ml"] if case["block"] == block)


@pytest.mark.parametrize("block", BLOCKS)
def test_gev_by_likelihood(sp500, block):
    fit, case = fit_extremes(sp500, f"gev{block}"), gev_case(block)
    assert fit.n_extremes == case["n"]
    assert_allclose(fit.params, list(case["estimate"].values()), atol=1e-5)
    assert_allclose(fit.loglik, case["loglik"], atol=1e-8)
    assert_allclose(fit.std_errors(), list(case["se"].values()), rtol=1e-3)
    assert_allclose(fit.quantile(PROBS), case["quantiles"], rtol=1e-5)
    location, scale, shape = case["estimate"].values()
    daily = 1 - 1 / (252 * np.array([3, 5, 10]))
    expected = stats.genextreme.ppf(daily**block, -shape, location, scale)
    assert_allclose(fit.return_levels(), expected, rtol=1e-5)


def test_gpd_by_likelihood(sp500):
    fit, case = fit_extremes(sp500, "gpd"), R["gpd_ml"]
    threshold, (scale, shape) = case["threshold"], case["estimate"].values()
    assert fit.n_extremes == case["n_exceed"]
    assert_allclose(fit.params, [threshold, scale, shape], atol=1e-5)
    assert_allclose(fit.loglik, case["loglik"], atol=1e-8)
    assert_allclose(fit.std_errors(), [np.nan, *case["se"].values()], rtol=1e-3)
    assert_allclose(fit.quantile(PROBS) - threshold, case["excess_quantiles"], rtol=1e-5)
    level = fit.return_levels(10).item()
    chance = case["n_exceed"] / case["n"] * stats.genpareto.sf(level, shape, threshold, scale)
    assert chance == pytest.approx(1 / 2520, rel=1e-4)
    assert fit.end_point == np.inf


def test_a_short_position_in_other_units_sees_the_mirror_image(sp500):
    long, short = fit_extremes(sp500, "gev"), fit_extremes(-sp500 / 100, "gev", side="short")
    assert_allclose(short.params, long.params * [0.01, 0.01, 1], rtol=1e-7)


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize(
    ("name", "law"), [("gev{}lm", "gev"), ("glo{}", "glo"), ("wakeby{}", "wak")]
)
def test_maxima_by_l_moments(sp500, block, name, law):
    fit, case = fit_extremes(sp500, name.format(block)), R["lmom"][f"block{block}_maxima"][law]
    # Hosking's k is minus the shape, and his GEV shape is an approximation.
    expected = [-value if key == "k" else value for key, value in case["par"].items()]
    tolerance = 1e-6 if law == "gev" else 1e-9
    assert_allclose(fit.params, expected, atol=tolerance)
    assert_allclose(fit.quantile(PROBS), case["quantiles"], rtol=tolerance)


def test_exceedances_by_l_moments(sp500):
    pareto = R["lmom"]["exceedance_losses"]["gpa_known_bound"]
    assert_allclose(fit_extremes(sp500, "gpdlm").quantile(PROBS), pareto["quantiles"], rtol=1e-9)
    fit, pearson = fit_extremes(sp500, "lp3"), R["lmom"]["log_exceedance_losses"]["pe3"]
    assert_allclose(fit.params.iloc[1:], list(pearson["par"].values()), rtol=1e-6)
    assert_allclose(np.log(fit.quantile(PROBS)), pearson["quantiles"], rtol=1e-6)


def test_wakeby_falls_back_to_the_gpd(sp500, x64):
    losses = np.sort(-sp500.to_numpy())[::-1][:252]
    law = compiled(wakeby_by_moments)(Extremes(losses, 252))
    expected = R["lmom"]["exceedance_losses"]["wak"]["par"].values()
    assert_allclose([law.location, law.alpha, law.beta, law.gamma, law.delta], list(expected))


def test_no_break_point_beats_the_bi_exponential_fit(sp500):
    fit = fit_extremes(sp500, "biexp")
    excesses = -sp500.to_numpy() - fit.params["threshold"]
    excesses = np.sort(excesses[excesses > 0])

    def profile(point):
        near, far = np.minimum(excesses, point).sum(), np.maximum(excesses - point, 0).sum()
        counts = np.array([(excesses <= point).sum(), (excesses > point).sum()])
        return (counts * (np.log(counts / [near, far]) - 1)).sum(), counts.min()

    points = np.concatenate([excesses[5:-5] - 1e-10, excesses[5:-5], np.linspace(0.1, 3, 500)])
    best = max(value for value, count in map(profile, points) if count >= 0.2 * len(excesses))
    assert fit.loglik == pytest.approx(best, abs=1e-7)


def test_a_bounded_tail_has_an_end_point():
    losses = stats.genextreme.rvs(0.3, size=5030, random_state=1)
    assert fit_extremes(-losses, "gev").end_point == pytest.approx(1 / 0.3, rel=0.05)


def test_a_shape_on_its_bound_has_no_standard_errors():
    fit = fit_extremes(np.random.default_rng(0).uniform(-1, 1, 5030), "gpd")
    assert fit.params["shape"] == -0.5
    with pytest.warns(JaxriskWarning, match="on its bound"):
        assert fit.std_errors().isna().all()


def test_resampled_errors_match_the_spread_over_fresh_samples():
    samples = np.random.default_rng(2).exponential(size=(200, 5030))
    estimates = np.array([fit_extremes(-sample, "gpdlm").params for sample in samples])
    errors = fit_extremes(-samples[0], "gpdlm").std_errors()
    assert_allclose(errors.iloc[1:], estimates.std(axis=0)[1:], rtol=0.25)


def test_bad_input(sp500):
    with pytest.raises(InputError, match="needs at least 315, and the data has 100"):
        fit_extremes(sp500[:100], "gev21")
    with pytest.raises(InputError, match="no law to fit"):
        fit_extremes(sp500, "fhs")
    with pytest.raises(InputError, match="252 are distinct and 0 positive"):
        fit_extremes(sp500 + 100, "lp3")
    fit = fit_extremes(sp500, "gpd")
    with pytest.raises(InputError, match="longer than 20 days"):
        fit.return_levels(0.01)
    with pytest.raises(InputError, match="years must be positive"):
        fit.return_levels("ten")
    with pytest.raises(InputError, match="between 0 and 1"):
        fit.quantile(99)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "case"), [("gev21", gev_case(21)), ("gpd", R["gpd_ml"])])
def test_the_static_models_reach_the_same_maximum(sp500, name, case):
    fit, free = jaxrisk.fit(name, sp500), len(case["estimate"])
    assert (fit.status, fit.params["end_point"]) == ("ok", np.inf)
    assert_allclose(fit.loglik, case["loglik"], atol=1e-5)
    assert_allclose(fit.params.iloc[:free], list(case["estimate"].values()), atol=1e-4)
    assert_allclose(fit.std_errors("hessian").iloc[:free], list(case["se"].values()), rtol=1e-3)
    for side, sign in (("long", -1), ("short", 1)):
        expected = fit_extremes(sp500, name, side).return_levels(1, days_per_year=100)
        assert_allclose(sign * fit.forecast(0.01, side=side)["var"], expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gev", "ar1-gas-gev"])
def test_replicates_of_block_maxima_centre_on_the_estimates(name, sp500):
    """Days drawn one by one would lose their clusters, and move the location by several errors."""
    fit = jaxrisk.fit(name, sp500[-2498:])
    replicates = fit.bootstrap(200).replicates[["location", "scale", "shape"]]
    bias = (replicates.median() - fit.params[replicates.columns]) / replicates.std()
    assert bias.abs().max() < 0.6
