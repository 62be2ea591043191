import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch.bootstrap import MCS
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats
from statsmodels.tools import eval_measures

from jaxrisk.errors import InputError, JaxriskWarning
from jaxrisk.evaluation import (
    amisano_giacomini,
    compare,
    diebold_mariano,
    extreme_day_calls,
    forecast_errors,
    rank_models,
    summarise,
)

MODELS = {"low": 0.6, "right": 1.0, "near": 1.02, "high": 2.0}


@given(st.integers(0, 1000), st.integers(0, 12))
def test_diebold_mariano_is_the_hac_t_statistic_of_statsmodels(seed, lags):
    a, b = np.random.default_rng(seed).exponential(size=(2, 150))
    fit = sm.OLS(a - b, np.ones(150)).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    result = diebold_mariano(a, b, lags=lags)
    assert result["stat"] == approx(fit.tvalues[0])
    assert fit.pvalues[0] <= result["p"] <= fit.pvalues[0] + 0.02


def test_diebold_mariano_at_the_edges():
    loss = np.arange(60.0)
    assert diebold_mariano(loss, loss)["p"] == 1
    assert diebold_mariano(loss, loss + 1)[["stat", "p"]].tolist() == [-np.inf, 0]
    with pytest.warns(JaxriskWarning, match="too short"):
        diebold_mariano(loss, loss[::-1], horizon=10)
    with pytest.raises(InputError, match="at least 10 days"):
        diebold_mariano(loss[:3], loss[:3])


def test_amisano_giacomini_weights_the_log_ratio():
    y = np.random.default_rng(0).normal(size=500)
    right, wrong = stats.norm.logpdf(y), stats.norm.logpdf(y, scale=0.6)
    result = amisano_giacomini(right, wrong, y, weight="left")
    assert result["difference"] == approx(np.mean(stats.norm.sf(stats.zscore(y)) * (right - wrong)))
    assert result["stat"] > 0 and result["p"] < 0.01


@pytest.mark.parametrize("loss", ["fz0", "quantile_loss", "log_score", "qlike"])
def test_compare_finds_the_good_models(normal_forecasts, loss):
    table = normal_forecasts(MODELS)
    result = compare(table, loss, draws=200).set_index("model")
    sign = -1 if loss == "log_score" else 1
    assert result["loss"].tolist() == approx((sign * summarise(table)[loss]).tolist())
    assert set(result.index[result["mcs_p"] > 0.01]) == {"right", "near"}
    assert (result.loc[["low", "high"], "dm_p"] < 0.01).all()
    assert result.index[result["dm_p"].isna()].tolist() == [result["rank"].idxmin()]


def test_compare_matches_arch_and_the_pairwise_test(normal_forecasts):
    table = normal_forecasts({"a": 1.1, "b": 1.0, "c": 0.93}).eval("crps = -log_score")
    losses = table.pivot(index="date", columns="model", values="crps").dropna()
    result = compare(table, "crps", draws=300, seed=4).set_index("model")
    procedure = MCS(losses, 0.1, 300, block_size=5, seed=4)
    procedure.compute()
    assert result["mcs_p"].to_dict() == approx(procedure.pvalues["Pvalue"].to_dict())
    pairwise = diebold_mariano(losses["a"], losses[result["loss"].idxmin()])
    assert result.loc["a", ["dm_stat", "dm_p"]].tolist() == approx(
        [pairwise["stat"], pairwise["p"]]
    )


def test_compare_uses_common_dates_and_survives_awkward_models(normal_forecasts):
    table = normal_forecasts({"a": 1.0, "twin": 1.0, "late": 1.5, "hs": 1.0, "bounded": 1.0})
    table.loc[table["model"] == "hs", "log_score"] = np.nan
    table.loc[table.index[-5], "log_score"] = -np.inf
    table = table.drop(table.index[table["model"] == "late"][:100])
    result = compare(table, "log_score", draws=100).set_index("model")
    assert result["n"].tolist() == [499, 499, 499, 0, 499]
    assert result.loc["a", "loss"] == approx(-table["log_score"].iloc[100:599].mean())
    assert result["rank"].tolist() == approx([1, 1, 3, np.nan, 4], nan_ok=True)
    assert result["mcs_p"].tolist() == approx([1, 1, 0, np.nan, 0], nan_ok=True)


def test_compare_on_the_short_side_and_on_short_samples(normal_forecasts):
    table = normal_forecasts(MODELS, n=100)
    mirrored = table.assign(**{name: -table[name] for name in ("realized", "var", "es")})
    result = compare(table, draws=0)
    assert result.equals(compare(mirrored, side="short", draws=0))
    assert result["short_sample"].all() and result["mcs_p"].isna().all()
    assert compare(table.assign(realized=np.nan))["n"].tolist() == [0] * 4


def test_compare_refuses_bad_input(normal_forecasts):
    table = normal_forecasts(MODELS, n=30)
    with pytest.raises(InputError, match="did you mean 'fz0'"):
        compare(table, "fz")
    with pytest.raises(InputError, match="no column es"):
        compare(table.drop(columns="es"))
    with pytest.raises(InputError, match="two forecasts for one date"):
        compare(pd.concat([table, table]))


def test_ranking_across_series():
    losses = pd.DataFrame(
        {"b": [2, 3, 4, 5, 6, 0.5], "a": [1, 1, 1, 1, 1, 1], "c": [9, 9, 9, 9, 9, np.nan]}
    )
    table = losses.rename_axis("series").reset_index().melt("series", None, "model", "loss")
    table = table.assign(horizon=1, level=0.01)
    ranking = rank_models(table)
    assert ranking["model"].tolist() == ["a", "b", "c"]
    assert ranking["mean_rank"].tolist() == approx([7 / 6, 11 / 6, 3])
    assert (ranking["wins"].tolist(), ranking["n_series"].tolist()) == ([5, 1, 0], [6, 6, 5])
    # Two of the 64 patterns of signs are as far out on each side, and one of c's 32.
    assert ranking["wilcoxon_p"].tolist() == approx([np.nan, 4 / 64, 2 / 32], nan_ok=True)
    assert rank_models(table.eval("log_score = -loss"), "log_score").equals(ranking)


def test_forecast_errors():
    actual, forecast = np.array([1.0, 2, 0, 4]), np.array([2.0, 1, 1, 5])
    errors = forecast_errors(actual, forecast)
    assert errors["rmse"] == approx(eval_measures.rmse(actual, forecast))
    assert errors["mae"] == approx(eval_measures.meanabs(actual, forecast))
    assert errors[["mape", "mpe"]].tolist() == approx([175 / 3, -25])
    assert errors["qlike"] == approx((np.log(10) + 3.3) / 4)
    assert np.isnan(forecast_errors(actual, -forecast)["qlike"])


def test_extreme_day_calls_use_only_earlier_days():
    rng = np.random.default_rng(0)
    volatility = np.exp(rng.normal(size=900))
    y, var = volatility * rng.normal(size=900), -volatility
    folds = extreme_day_calls(y, var, 0.1, folds=2)
    extreme, called = (x[600:] < np.quantile(x[:600], 0.1) for x in (y, var))
    precision, recall = extreme[called].mean(), called[extreme].mean()
    assert folds.loc[2, ["first", "last", "precision", "recall"]].tolist() == approx(
        [600, 899, precision, recall]
    )
    assert folds.loc[2, "f1"] == approx(stats.hmean([precision, recall]))
    assert folds.loc[2, "mcc"] == approx(np.corrcoef(extreme, called)[0, 1])
    assert folds.loc[2, "balanced_rate"] == approx((recall + (~called[~extreme]).mean()) / 2)
    assert folds.iloc[:1].equals(extreme_day_calls(y[:600], var[:600], 0.1, folds=1))
    assert folds.equals(extreme_day_calls(-y, -var, 0.1, folds=2, side="short"))
    with pytest.raises(InputError, match="need 220 days"):
        extreme_day_calls(y[:100], var[:100])


def test_pooling_tests_the_mean_loss_of_each_date():
    scores = np.random.default_rng(0).normal(size=(2, 2, 200))  # series, model, date
    scores[1, 0, :10] = np.nan  # on these dates the second series counts for neither model
    index = pd.MultiIndex.from_product(
        [["a", "b"], ["x", "y"], range(200)], names=["series", "model", "date"]
    )
    table = pd.DataFrame({"log_score": scores.ravel()}, index).reset_index()
    table = table.assign(horizon=1, level=0.01, realized=0.0)
    result = compare(table, "log_score", draws=0, pooled=True).set_index("model")
    scores[1, :, :10] = np.nan
    x, y = -np.nanmean(scores, axis=0)
    assert result["series"].tolist() == ["pooled", "pooled"]
    assert result["loss"].tolist() == approx([x.mean(), y.mean()])
    assert result["dm_p"].max() == approx(diebold_mariano(x, y)["p"])


def test_a_pooled_contest_keeps_a_horizon_that_one_model_lacks():
    y = np.random.default_rng(0).normal(size=300)
    days = pd.DataFrame({"date": range(300), "realized": y, "series": "a", "level": 0.05})
    entries = [("x", 1, -1.6), ("y", 1, -1.0), ("z", 1, -2.0), ("x", 2, -1.6), ("y", 2, -1.0)]
    table = pd.concat(days.assign(model=m, horizon=h, var=v) for m, h, v in entries)
    pooled, alone = (compare(table, "quantile_loss", draws=0, pooled=p) for p in (True, False))
    np.testing.assert_allclose(pooled["loss"], alone["loss"])
