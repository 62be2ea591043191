"""Models that are fitted by a loss, and forecast no law."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from user_models import AbsoluteValue, AbsoluteValueWithES

import jaxrisk
from jaxrisk.evaluation.losses import fz0_loss


def quantiles(y, weight, decay):
    path = [-2 * y.std()]
    for value in y:
        path.append(decay * path[-1] - weight * abs(value))
    return np.array(path)


def quantile_loss(y, level, weight, decay):
    var = quantiles(y, weight, decay)[:-1]
    return np.mean((level - (y < var)) * (y - var))


@pytest.fixture(scope="module")
def y(sp500):
    return sp500[-500:]


def test_the_loss_is_no_higher_than_scipys_at_each_level(y, tmp_path):
    fit, values = jaxrisk.fit(AbsoluteValue(), y), y.to_numpy()
    assert fit.status == "ok"
    assert np.isnan(fit.loglik)
    for row in fit.forecast().itertuples():
        found = [fit.params[f"{name}[{row.level}]"] for name in ("weight", "decay")]
        peer = optimize.differential_evolution(
            lambda p, level=row.level: quantile_loss(values, level, *p),
            [(0, 2), (0, 0.999)],
            seed=0,
        )
        assert fit.loss[row.level] == pytest.approx(quantile_loss(values, row.level, *found))
        assert fit.loss[row.level] <= peer.fun * (1 + 1e-4)
        assert row.var == pytest.approx(quantiles(values, *found)[-1])
        assert np.isnan(row.es)
    assert "mean loss" in fit.summary()
    fit.save(tmp_path / "fit.json")
    opened = jaxrisk.open_fit(tmp_path / "fit.json", AbsoluteValue())
    pd.testing.assert_frame_equal(opened.forecast(), fit.forecast())
    for ask in (lambda: fit.volatility, lambda: fit.simulate(5), lambda: fit.forecast(0.025)):
        with pytest.raises(jaxrisk.InputError, match="fitted by a loss"):
            ask()


def test_with_an_es_the_loss_is_fz0(y, x64):
    values, model = y.to_numpy(), AbsoluteValueWithES(level=0.025)
    var = quantiles(values, 0.2, 0.9)[:-1]
    assert -model.loglik(values) == pytest.approx(fz0_loss(values, var, 1.3 * var, 0.025).sum())


def test_a_backtest_leaves_out_what_the_model_cannot_give(sp500, tmp_path):
    models = [AbsoluteValue(), AbsoluteValue(level=0.05).named("five"), "ewma"]
    settings = {"window": 500, "refit_every": 50, "horizons": [1, 2], "paths": 1000}
    run = jaxrisk.backtest(models, sp500[-800:], out=tmp_path, combine="average", **settings)
    summary = run.summary().set_index(["model", "horizon", "level"]).sort_index()
    assert summary.loc["absolutevalue"].index.tolist() == [(1, 0.01), (1, 0.05)]
    assert summary.loc["five"].index.tolist() == [(1, 0.05)]
    assert len(summary.loc["ewma"]) == len(summary.loc["average"]) == 4
    assert summary.loc["five", ["fz0", "log_score"]].isna().all(axis=None)
    assert summary.loc["five", "quantile_loss"].item() > 0
    assert summary["flagged"].sum() == 0
    page = (tmp_path / "report.html").read_text()
    assert "five" in page
    assert ">nan<" not in page.lower()


@pytest.mark.slow
def test_a_short_position_mirrors_a_long_one(y):
    short, long = (
        jaxrisk.backtest(AbsoluteValueWithES(), sign * y, 490, side=side).forecasts[["var", "es"]]
        for sign, side in ((1, "short"), (-1, "long"))
    )
    np.testing.assert_allclose(short, -long)
