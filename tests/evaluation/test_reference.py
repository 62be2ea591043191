"""Against R (r_reference.json names the packages) and against published values."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

from jaxrisk.evaluation import basel_zone, evaluate, threshold_crps

pytestmark = pytest.mark.filterwarnings("ignore::jaxrisk.errors.JaxriskWarning")


def backtest(forecasts, case, **options):
    days, level = forecasts.iloc[-case["n"] :], case["alpha"]
    s, z = days["volatility"], norm.ppf(level)
    es = -s * norm.pdf(z) / level
    return evaluate(days["realized"], s * z, es, level, volatility=s, **options)


@pytest.mark.parametrize("index", range(6))
def test_backtests_match_r(ewma_forecasts, r_reference, index):
    case = r_reference["backtests"][index]
    gas, rugarch, calibration = case["GAS"], case["rugarch"], case["esback"]["cc"]
    result = backtest(ewma_forecasts, case, full=True, dq_squared_return=True)
    expected = {name: gas[name] for name in ("uc_stat", "uc_p", "cc_stat", "cc_p", "quantile_loss")}
    expected |= {
        "hits": case["hits"],
        "ind_stat": gas["cc_stat"] - gas["uc_stat"],
        "dq_stat": gas["dq4_stat"],
        "dq_p": gas["dq4_p"],
        "violation_ratio": gas["ae"],
        "mean_exceedance": gas["ad_mean"],
        "max_exceedance": gas["ad_max"],
        "fz0": gas["fz_mean"],
        "duration_stat": 2 * (rugarch["duration_loglik"] - rugarch["duration_loglik_b1"]),
        "duration_p": rugarch["duration_p"],
        "mf_p": rugarch["es_test_p"],
        "nz_p": calibration["pvalue_twosided_simple"],
        "nz_onesided_p": calibration["pvalue_onesided_simple"],
        "nz_general_p": calibration["pvalue_twosided_general"],
        "nz_general_onesided_p": calibration["pvalue_onesided_general"],
    }
    assert result[list(expected)].to_dict() == approx(expected, rel=1e-8, abs=1e-15)
    assert result["duration_shape"] == approx(rugarch["duration_b"], abs=1e-5)
    bootstrap = case["esback"]["er"]["pvalue_onesided_standardized"]
    assert result["mf_boot_p"] == approx(bootstrap, abs=0.005)

    one_lag = backtest(ewma_forecasts, case, dq_lags=1, dq_squared_return=True)
    assert one_lag["dq_stat"] == approx(gas["dq1_stat"], rel=1e-8)
    assert one_lag["dq_p"] == approx(gas["dq1_p"], rel=1e-8, abs=1e-15)


@pytest.mark.parametrize("index", range(3))
def test_es_regressions_are_near_r(ewma_forecasts, r_reference, index):
    """R estimates the covariance in another way, so only the size of the statistic can agree."""
    case = r_reference["backtests"][index]
    result = backtest(ewma_forecasts, case, full=True)
    strict, auxiliary, _ = (seeds[0] for seeds in case["esback"]["esr_p_by_version_and_seed"])
    assert np.log(result["esr_strict_p"]) == approx(np.log(strict), rel=0.3)
    assert np.log(result["esr_auxiliary_p"]) == approx(np.log(auxiliary), rel=0.3)


@pytest.mark.parametrize("index", [1, 2])
def test_the_intercept_test_is_near_r_with_enough_days_in_the_tail(
    ewma_forecasts, r_reference, index
):
    case = r_reference["backtests"][index]
    ours = backtest(ewma_forecasts, case, full=True)["esr_intercept_p"]
    theirs = case["esback"]["esr_p_by_version_and_seed"][2][0]
    assert norm.ppf(ours / 2) == approx(norm.ppf(theirs / 2), rel=0.06)


def test_the_intercept_test_rejects_at_one_percent_as_a_bootstrap_does(ewma_forecasts, r_reference):
    """R gives 0.198 here. The null is that y - e has an ES of zero, which needs no regression."""
    days = ewma_forecasts.iloc[-2500:]
    errors = (days["realized"] + days["volatility"] * norm.pdf(norm.ppf(0.01)) / 0.01).to_numpy()
    resampled = np.sort(np.random.default_rng(0).choice(errors, (500, 2500)))
    assert resampled[:, :25].mean(axis=1).max() < 0
    assert (
        backtest(ewma_forecasts, r_reference["backtests"][0], full=True)["esr_intercept_p"] < 0.01
    )


def test_weighted_crps_matches_r(ewma_forecasts, r_reference):
    days, reference = ewma_forecasts.iloc[-2500:], r_reference["wcrps"]
    grid = -15 + 0.03 * np.arange(1000)
    cdf = norm.cdf(grid / days[["volatility"]].to_numpy())
    # R divides the range by M - 1 where its grid has a step of 1 / M.
    scores = threshold_crps(cdf, grid, days["realized"]).mean() * 1000 / 999
    assert scores.rename({"centre": "center"}).to_dict() == approx(reference["mean"], rel=1e-8)


@pytest.mark.parametrize(
    ("hits", "n", "statistic", "digits"),
    [
        (36, 510, 4.0577, 4),
        (14, 510, 6.4814, 4),
        (20, 510, 1.3444, 4),
        (27, 510, 0.0912, 4),
        (18, 252, 2.163, 3),
        (3, 252, 10.969, 3),
    ],
)
def test_kupiec_matches_sema_konte_and_diongue(hits, n, statistic, digits):
    result = evaluate(np.where(np.arange(n) < hits, -2.0, 0.0), -1.0, level=0.05)
    assert result["uc_stat"] == approx(statistic, abs=10.0**-digits)


@pytest.mark.parametrize(("level", "yellow", "red"), [(0.01, 5, 10), (0.05, 18, 27), (0.1, 33, 44)])
def test_basel_zones_match_the_published_table(level, yellow, red):
    zones = [basel_zone(hits, 250, level) for hits in range(251)]
    assert zones == ["green"] * yellow + ["yellow"] * (red - yellow) + ["red"] * (251 - red)
