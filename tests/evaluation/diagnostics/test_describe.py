import sys
import types

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import adfuller

import jaxrisk
from jaxrisk.cli import main
from jaxrisk.evaluation.diagnostics.moments import monthly_volatility
from jaxrisk.evaluation.diagnostics.tails import hill_path


@pytest.fixture(scope="module")
def returns(sp500):
    return sp500["2007":"2009"]


@pytest.fixture(scope="module")
def described(returns):
    return jaxrisk.describe(returns, sweeps=20)


def noise(n=60, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def test_statistics_match_their_definitions(returns, described):
    y = returns.to_numpy()
    d, s = y - y.mean(), y.std(ddof=1)
    losses = np.sort(-y)[::-1]
    expected = {
        "n": 756,
        "std": s,
        "skewness": np.mean(d**3) / np.mean(d**2) ** 1.5,
        "excess_kurtosis": np.mean(d**4) / np.mean(d**2) ** 2 - 3,
        "min": returns["2008-10-15"],
        "zero_share": 1 / 756,  # the index closed unchanged on 2008-01-03
        "below_3_std": np.sum(d < -3 * s),
        "beyond_3_std_share": np.mean(abs(d) > 3 * s),
        "hill_left": 1 / np.mean(np.log(losses[:27] / losses[27])),
    }
    assert described.statistics["sp500"][list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_tests_match_direct_calculations(returns, described):
    y, tests = returns.to_numpy(), described.tests.loc["sp500"]
    n, squares = len(y), (y - y.mean()) ** 2
    box = acorr_ljungbox(y, [10], boxpierce=True).iloc[0]
    lagged = np.column_stack([np.ones(n - 10), *(squares[10 - k : -k] for k in range(1, 11))])
    unexplained = np.linalg.lstsq(lagged, squares[10:])[1][0] / squares[10:].var()
    signs = np.triu(np.sign(y[None] - y[:, None])).sum()
    adf_lags = int(tests.loc["adf", "detail"].split()[1])
    expected = {
        "jarque_bera": n * (stats.skew(y) ** 2 / 6 + stats.kurtosis(y) ** 2 / 24),
        "kolmogorov_smirnov": stats.kstest(y, stats.norm(y.mean(), y.std(ddof=1)).cdf).statistic,
        "ljung_box": box["lb_stat"],
        "box_pierce": box["bp_stat"],
        "ljung_box_squared": acorr_ljungbox(squares, [10])["lb_stat"].iloc[0],
        "arch_lm": n - 10 - unexplained,
        "mann_kendall": signs / (n * (n - 1) / 2),
        "adf": adfuller(y, adf_lags, autolag=None)[0],
    }
    assert tests["stat"][list(expected)].to_dict() == pytest.approx(expected)
    mann_kendall = 2 * stats.norm.sf(abs(signs) / np.sqrt(n * (n - 1) * (2 * n + 5) / 18))
    assert tests.loc["mann_kendall", "p"] == pytest.approx(mann_kendall)
    assert tests.loc["box_pierce", "p"] == pytest.approx(box["bp_pvalue"])


def test_each_test_answers_for_the_null_that_it_names(returns):
    data = {"noise": noise(756, 2), "walk": noise(756, 2).cumsum(), "skewed": np.exp(noise(756))}
    tests = jaxrisk.describe(data, sweeps=0).tests
    rejected = {name: tests.loc[name].query("p < 0.01")["null"].tolist() for name in data}
    assert rejected["noise"] == ["unit root"] * 5
    assert "unit root" not in rejected["walk"]
    assert {"stationary", "no trend", "no autocorrelation"} <= set(rejected["walk"])
    assert sum(null.startswith("normal") for null in rejected["skewed"]) == 6


def test_a_trend_is_allowed_for_on_request():
    y = noise(300) + 0.1 * np.arange(300)
    without, allowed = (
        jaxrisk.describe(y, trend=trend, sweeps=0).tests.loc["returns", "p"] for trend in (0, 1)
    )
    assert without["kpss"] < 0.01 and without["adf"] > 0.5
    assert allowed["kpss"] > 0.05 and allowed[["adf", "kss", "guris"]].max() < 0.05


@settings(max_examples=5)
@given(st.integers(0, 100), st.sampled_from([1e-200, 1e-4, 100.0, 1e200]))
def test_units_change_no_test(seed, unit):
    plain, scaled = (jaxrisk.describe(noise(seed=seed) * u, sweeps=5) for u in (1, unit))
    np.testing.assert_allclose(scaled.tests["stat"], plain.tests["stat"], rtol=1e-6)
    np.testing.assert_allclose(scaled.local_means / unit, plain.local_means, atol=1e-9)
    assert scaled.statistics.loc["std"].item() / unit == pytest.approx(noise(seed=seed).std(ddof=1))


@pytest.mark.filterwarnings("error", "ignore:.*(stale prices|look like):jaxrisk.JaxriskWarning")
@pytest.mark.parametrize(
    "y",
    [noise(20), np.tile([1.0, -1.0], 30), np.eye(60)[30], np.eye(60)[59], np.arange(60.0)],
    ids=["shortest", "alternating", "spike", "last", "line"],
)
def test_degenerate_series_are_described(y):
    description = jaxrisk.describe(y, sweeps=10)
    p = description.tests["p"]
    assert p.dropna().between(0, 1).all()
    assert (description.tests["detail"][p.isna()] != "").all()
    assert "jarque_bera" in str(description)


def test_hill_recovers_a_pareto_exponent():
    y = -stats.pareto(3).ppf((np.arange(20_000) + 0.5) / 20_000)
    assert hill_path(y, "left")[999] == pytest.approx(3, rel=0.01)
    assert len(hill_path(y, "right")) == 0


def test_one_crisis_decides_the_mean_volatility_but_not_the_mean_rank():
    dates = pd.bdate_range("2001-01-01", "2005-12-31")
    size = np.where((dates.year == 2003) & (dates.month == 1), 500, 2 + dates.month)
    months = monthly_volatility(pd.Series(size * (-1.0) ** np.arange(len(dates)), dates))
    assert months["rank"].tolist() == [12, *range(1, 12)]
    assert months["mean_rank"][[1, 12]].tolist() == pytest.approx([16 / 5, 59 / 5])


def test_series_keep_their_own_dates_and_a_bad_one_is_left_out(returns, described):
    late = (returns + noise(len(returns)))[100:]
    table = pd.DataFrame({"sp500": returns, "late": late, "flat": 0.0})
    with pytest.warns(jaxrisk.JaxriskWarning, match="flat is constant"):
        several = jaxrisk.describe(table, sweeps=20)
    assert several.statistics.loc["n"].to_dict() == {"sp500": 756, "late": 656}
    pearson, spearman = (f(returns[100:], late)[0] for f in (stats.pearsonr, stats.spearmanr))
    assert several.correlations.loc["sp500", "late"] == pytest.approx(pearson)
    assert several.rank_correlations.loc["sp500", "late"] == pytest.approx(spearman)
    assert several.change_points["sp500"].equals(described.change_points["sp500"])
    assert "late: volatility by month" in str(several)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (noise(19), {}, "at least 20"),
        (np.ones(50), {}, "constant"),
        (np.r_[noise(), np.nan], {}, "NaN"),
        ("sp500", {}, "jaxrisk.load"),
        (noise(), {"lags": 21}, "at most 20"),
        (noise(), {"sweeps": -1}, "sweeps"),
    ],
)
def test_bad_input_is_named(data, settings, message):
    with pytest.raises(jaxrisk.InputError, match=message):
        jaxrisk.describe(data, **settings)


def test_command_prints_the_description(capsys, described):
    assert main(["describe", "sp500", "--from", "2007", "--to", "2009", "--sweeps", "20"]) == 0
    assert capsys.readouterr().out == f"{described}\n"
    assert main(["describe", "sp500", "--replicates", "9"]) == 2
    assert "needs --regime-test" in capsys.readouterr().err


def test_command_hands_its_flags_to_the_regime_test(capsys, monkeypatch):
    def echo(model, returns, *, replicates, seed):
        return pd.Series({"asked": f"{model} {len(returns)} {replicates} {seed}"})

    fake = types.SimpleNamespace(regime_test=echo)
    monkeypatch.setitem(sys.modules, "jaxrisk.inference.regime_test", fake)
    monkeypatch.setattr("jaxrisk.cli.options.start_jax", lambda devices: None)
    flags = "--from 2018 --sweeps 0 --regime-test ms2-garch-norm --replicates 9 --seed 4"
    assert main(["describe", "sp500", *flags.split()]) == 0
    assert "ms2-garch-norm 251 9 4" in capsys.readouterr().out
