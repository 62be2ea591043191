import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import kstest, norm

from jaxrisk.errors import InputError, JaxriskWarning
from jaxrisk.evaluation import coverage_error, evaluate, summarise

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxrisk.errors.JaxriskWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
Y = np.random.default_rng(1).normal(size=1000)
VAR, ES = norm.ppf(0.05), -norm.pdf(norm.ppf(0.05)) / 0.05


def same(a, b):
    assert a.to_dict() == approx(b.to_dict(), nan_ok=True)


def test_a_row_is_evaluate_on_its_group_whatever_else_the_table_holds(normal_forecasts):
    table = normal_forecasts({"z": 1.0, "b": 0.7}, series=("y", "x"), levels=(0.05, 0.01))
    table = table.sort_values("date", kind="stable").astype({"model": "category"})
    summary = summarise(table)
    assert summary["series"].tolist() == list("yyyyxxxx")
    assert summary["model"].tolist() == list("zzbbzzbb")
    group = table.query("series == 'x' and model == 'b' and level == 0.05")
    assert summarise(group).iloc[0].equals(summary.iloc[6])
    group = group.set_index("date")
    alone = evaluate(
        *(group[name] for name in ("realized", "var", "es")),
        0.05,
        volatility=group["volatility"],
        pit=group["pit"],
    )
    same(alone, summary.iloc[6][alone.index])
    assert (alone["n"], alone["verdict"]) == (599, "fail")
    assert alone["reason"].startswith("too many hits")


def test_levels_share_the_tests_of_the_whole_law_only_if_their_pits_agree():
    pit = norm.cdf(Y)
    for level in (0.05, 0.01, 0.025):
        found = evaluate(Y, norm.ppf(level), level=level, pit=pit)
        assert found["ks_stat"] == approx(kstest(pit, "uniform").statistic)
        pit **= 1.2  # the same array, with other values


def test_gaps_flags_and_scores(normal_forecasts):
    table = normal_forecasts({"m": 1.0, "new": 1.0}, n=100).iloc[:101].assign(crps_left=2.0)
    table.loc[[3, 4], "var"] = np.nan
    table.loc[[5, 6, 7], "es"] = [np.nan, -np.inf, 0.0]
    table.loc[[3, 99], "status"] = "failed"
    table.loc[[99, 100], ["realized", "crps_left"]] = [np.nan, 50.0]
    first, empty = (row for _, row in summarise(table, full=True).iterrows())
    assert first[["n", "missing", "es_n", "flagged", "crps_left"]].tolist() == [97, 2, 94, 2, 2]
    assert np.isfinite(first["fz0"])
    days = table.iloc[:99]
    assert first["log_score"] == approx(days["log_score"].mean())
    assert first["qlike"] == approx(-2 * first["log_score"] - np.log(2 * np.pi))
    assert first["var_volatility"] == approx(days["var"].std())
    assert empty[["n", "hits", "verdict"]].tolist() == [0, 0, "too short"]
    assert summarise(table.iloc[:0]).columns.equals(summarise(table).columns)


@given(
    st.lists(st.tuples(*[st.sampled_from([-3.0, -1.0, 0.0, 2.0, np.nan])] * 3), max_size=30),
    st.sampled_from([0.01, 0.5]),
    st.sampled_from([1, 3]),
)
def test_degenerate_forecasts_give_probabilities_or_nan(days, level, horizon):
    table = pd.DataFrame(days, columns=["realized", "var", "es"], dtype=float)
    table = table.assign(series="s", model="m", level=level, horizon=horizon)
    table = table.assign(pit=(table["realized"] > 0) * 1.0, volatility=table["var"].abs())
    p = summarise(table, full=True).filter(regex="_p$").to_numpy(float)
    assert np.all(np.isnan(p) | ((p >= 0) & (p <= 1)))


def test_the_short_side_is_the_mirror_image():
    long = evaluate(Y, VAR, ES, 0.05, pit=norm.cdf(Y), full=True)
    same(evaluate(-Y, -VAR, -ES, 0.05, pit=norm.cdf(-Y), side="short", full=True), long)


@pytest.mark.parametrize("unit", [1e-4, 1e7])
def test_p_values_do_not_depend_on_the_units(unit):
    s = np.exp(np.sin(np.arange(Y.size) / 30))
    results = [
        evaluate(u * s * Y, u * s * VAR, u * s * ES, 0.05, volatility=u * s, full=True)
        for u in (1, unit)
    ]
    same(*(result.filter(regex="_p$") for result in results))


def test_overlapping_forecasts_are_tested_on_subsamples():
    realized = np.convolve(Y, np.ones(5), "valid") / np.sqrt(5)
    result = evaluate(realized, VAR, ES, 0.05, horizon=5)
    parts = pd.DataFrame([evaluate(realized[start::5], VAR, ES, 0.05) for start in range(5)])
    assert result["hits"] == parts["hits"].sum()
    for name in ("uc_p", "cc_exact_p", "dq_sim_p", "z2_p"):
        assert result[name] == approx(min(1, 5 * parts[name].min()))
    assert result["cc_stat"] == parts["cc_stat"].max()
    assert result["verdict"] == "pass"
    assert evaluate(realized, VAR, ES, 0.05)["reason"].endswith("clustered hits")


def test_verdicts():
    assert evaluate(Y, 1.5 * VAR, level=0.05)["reason"] == "too few hits"
    assert evaluate(Y[:100], -9.0)["verdict"] == "too short"
    assert evaluate(Y[:20], -0.1)["verdict"] == "fail"
    swinging = np.where(np.arange(Y.size) // 2 % 2, norm.ppf(0.1), -9)
    assert evaluate(Y, swinging, level=0.05)["reason"] == "predictable hits"


def test_a_short_sample_warns_and_a_long_one_does_not():
    with pytest.warns(JaxriskWarning, match="too short for the asymptotic uc_p, dq_p"):
        assert evaluate(Y[:250], -2.33)["short_sample"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not evaluate(np.tile(Y, 8), VAR, ES, 0.05)["short_sample"]


@pytest.mark.parametrize(
    ("var", "es", "side", "message"),
    [
        (-VAR, -ES, "long", "VaR seems to have the other sign"),
        (VAR, ES, "short", "VaR seems to have the other sign"),
        (VAR, -ES, "long", "ES seems to have the other sign"),
        (ES, VAR, "long", "swapped"),
        (VAR / 100, None, "long", "same units"),
    ],
)
def test_other_conventions_are_pointed_out(var, es, side, message):
    with pytest.warns(JaxriskWarning) as caught:
        evaluate(Y, var, es, 0.05, side=side)
    assert any(message in str(warning.message) for warning in caught)


def test_series_are_paired_by_date():
    y = pd.Series(Y, pd.bdate_range("2020-01-01", periods=Y.size))
    var = y.rolling(100).quantile(0.05).shift().dropna()
    by_position = evaluate(Y[100:], var.to_numpy(), level=0.05)
    hits = var.index[[int(day) for day in by_position["basel_hit_dates"].split(", ")]]
    by_position["basel_hit_dates"] = ", ".join(hits.strftime("%Y-%m-%d"))
    same(evaluate(y[::-1], var, level=0.05), by_position)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"var": Y[:5]}, "realized has 1000, var has 5"),
        ({"var": None}, "got None"),
        ({"var": np.nan}, "no day has both"),
        ({"var": -np.inf}, "var is infinite"),
        ({"var": ["a"] * 1000}, "var must hold numbers"),
        ({"var": np.ones((1000, 2))}, "one value for each day"),
        ({"realized": []}, "no day has both"),
        ({"realized": pd.Series([1.0], ["a"]), "var": pd.Series([1.0])}, "share no index label"),
        ({"level": 0.99}, "type 0.01"),
        ({"side": "lon"}, "did you mean 'long'"),
        ({"horizon": 0}, "horizon must be"),
        ({"dq_lags": 0}, "dq_lags must be"),
        ({"pit": 100 * norm.cdf(Y)}, "pit must be a probability"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(**{"realized": Y, "var": VAR} | arguments)


def test_a_missing_column_is_named(normal_forecasts):
    with pytest.raises(InputError, match="no column var"):
        summarise(normal_forecasts({"m": 1.0}).drop(columns="var"))


def test_coverage_error_sums_over_levels():
    realized = np.arange(100.0)
    table = pd.concat(
        pd.DataFrame({"realized": realized, "var": hits - 0.5, "level": level})
        for level, hits in ((0.01, 2), (0.1, 5))
    ).assign(series="s", model="m", horizon=1)
    assert coverage_error(summarise(table))["s", "m", 1] == approx(1 + 0.25)


def test_the_default_path_imports_nothing_heavy():
    code = (
        "import sys, jaxrisk; jaxrisk.evaluate([0.0, -2.0] * 20, -1.0, -2.5, 0.5);"
        "print(*{'jax', 'arch', 'statsmodels', 'scipy.stats'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
