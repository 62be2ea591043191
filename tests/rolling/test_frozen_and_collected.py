"""A fit in a model's place, `start`, and `collect`."""

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.cli import main
from jaxrisk.evaluation import compare, summarise


@pytest.fixture(scope="module")
def y():
    return jaxrisk.load("sp500")[-700:]


@pytest.fixture(scope="module")
def runs(y):
    return {
        f"w{days}": jaxrisk.backtest("ewma", y, window=days, levels=0.05) for days in (100, 300)
    }


def test_a_frozen_fit_keeps_its_parameters_and_its_tail(y, tmp_path):
    fit = jaxrisk.fit("gjr-std+gpd", y[:600])
    run = jaxrisk.backtest([fit, "ewma"], y, window=500, levels=0.05, out=tmp_path)
    rows = run.select(model="gjr-std+gpd@frozen")
    assert rows["var"].iloc[-1] == pytest.approx(fit.apply(y[-500:]).forecast(0.05)["var"].item())
    assert ((rows["status"] == "in_sample") == (rows["date"] <= y.index[599])).all()
    for summary in (run.summary(), summarise(run.forecasts)):
        assert summary[["n", "flagged"]].to_numpy().tolist() == [[100, 0], [200, 0]]
    assert compare(run.forecasts, "fz0", draws=0)["n"].tolist() == [100, 100]
    undated = jaxrisk.backtest(fit, y.to_numpy(), window=500, levels=0.05)
    assert undated.summary()["n"].item() == 100
    with pytest.raises(jaxrisk.InputError, match="differ"):
        other = jaxrisk.fit("gjr-std+gpd", y[1:601])
        jaxrisk.backtest([other, "ewma"], y, window=500, levels=0.05, out=tmp_path)


@pytest.mark.slow
def test_frozen_pools_portfolios_and_samplers(y):
    table = pd.DataFrame({"sp500": y, "nasdaq": jaxrisk.load("nasdaq")}).dropna()
    for model, data in (("garch-norm@pooled", table), ("dcc-ewma", table), ("garch-norm@ram", y)):
        fit = jaxrisk.fit(model, data[:600])
        later = 5 * y if "pooled" in model else data
        rows = jaxrisk.backtest(fit, later, window=500, levels=0.05, start=y.index[680]).forecasts
        expected = fit.apply(later[-500:]).forecast(0.05)["var"].item()
        assert rows["var"].iloc[-1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"expanding": True}, {"refit_every": 7, "combine": "average"}]
)
def test_start_only_leaves_out_the_earlier_rows(y, options):
    start, settings = y.index[650], {"window": 300, "levels": 0.05} | options
    whole, late = (
        jaxrisk.backtest(["ewma", "normal"], y, start=s, **settings) for s in (None, start)
    )
    expected = whole.forecasts[whole.forecasts["date"] >= start].reset_index(drop=True)
    pd.testing.assert_frame_equal(late.forecasts, expected)
    assert set(late.summary()["n"]) == {50}


def test_a_run_with_a_start_takes_new_days(y, tmp_path):
    settings = {"window": 300, "levels": 0.05, "start": "2018-10-01", "out": tmp_path}
    jaxrisk.backtest("ewma", y[:-10], **settings)
    summary = jaxrisk.backtest("ewma", y, **settings).summary()
    assert summary["n"].item() == len(y["2018-10-01":])
    with pytest.raises(jaxrisk.InputError, match="start"):
        jaxrisk.backtest("ewma", y, **settings | {"start": None})


def test_a_start_that_cannot_be_kept_is_named(y):
    for start, cause in (
        ("2030-01-01", "after the last"),
        ("soon", "must be a date"),
        (5, "a date"),
    ):
        with pytest.raises(jaxrisk.InputError, match=cause):
            jaxrisk.backtest("ewma", y, window=300, start=start)
    with pytest.warns(jaxrisk.JaxriskWarning, match="sp500 start later"):
        jaxrisk.backtest("ewma", y, window=300, levels=0.05, start="2010-01-01")


def outside(y):
    days = y[-350:]
    columns = {"series": "sp500", "date": days.index.strftime("%Y-%m-%d"), "level": 0.05}
    return pd.DataFrame(columns | {"var": -1.5, "es": -2.0, "realized": days.round(4).to_numpy()})[
        ::-1
    ]


def test_collect_joins_on_the_common_dates(y, runs, tmp_path):
    run = jaxrisk.collect(
        runs | {"flat": outside(y)}, combine=["average", "minimum-score"], out=tmp_path
    )
    assert run.models == ["w100", "w300", "flat", "average", "minimum-score"]
    summary = jaxrisk.open_run(tmp_path).summary().set_index("model")
    assert set(summary["n"]) == {350}
    assert summary["hits"]["flat"] == (y[-350:] <= -1.5).sum()
    var = run.forecasts.pivot(index="date", columns="model", values="var")
    np.testing.assert_allclose(var["average"], var[["w100", "w300", "flat"]].mean(axis=1))
    np.testing.assert_allclose(var["w100"], runs["w100"].forecasts["var"][-351:-1])
    assert "flat" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "flat" in run._repr_html_()
    with pytest.raises(jaxrisk.InputError, match="collected"):
        jaxrisk.backtest("ewma", y, window=300, out=tmp_path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda t: t.assign(realized=t["realized"] / 100, var=-0.015, es=-0.02),
            "outcomes of sp500",
        ),
        (lambda t: t.assign(realized=t["realized"].shift()), "not the origin"),
        (lambda t: t.assign(level=0.01), "in common"),
        (lambda t: t.drop(columns="var"), "'flat'.*var"),
        (lambda t: pd.concat([t, t[:1]]), "two rows"),
    ],
)
def test_collect_refuses_what_does_not_match(y, runs, change, cause):
    with pytest.raises(jaxrisk.InputError, match=cause):
        jaxrisk.collect(runs | {"flat": change(outside(y))})


def test_evaluate_writes_the_report(y, tmp_path):
    outside(y).drop(columns="es").to_csv(tmp_path / "bank.csv", index=False)
    main(["evaluate", str(tmp_path / "bank.csv"), "--report", str(tmp_path / "bank.html")])
    assert "data:image" in (tmp_path / "bank.html").read_text(encoding="utf-8")


def test_collect_names_what_an_outside_table_leaves_out(runs):
    table = runs["w100"].forecasts[["series", "date", "level", "var", "realized"]]
    worst = table[-300:].nsmallest(7, "realized").index
    for spoilt in (table.drop(worst), table.assign(var=table["var"].drop(worst))):
        with pytest.warns(jaxrisk.JaxriskWarning, match=r"inside the common period: theirs \(7\)"):
            jaxrisk.collect({"ours": runs["w300"], "theirs": spoilt})
    with pytest.warns(jaxrisk.JaxriskWarning, match="leave out theirs, which has no ES"):
        jaxrisk.collect({"ours": runs["w300"], "theirs": table}, combine="average")
