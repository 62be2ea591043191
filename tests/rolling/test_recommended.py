"""`recommended`: its choice of members, its mean, and its life in a stored run."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.cli import main
from jaxrisk.rolling import recommending
from jaxrisk.rolling.recipe import Recipe
from jaxrisk.rolling.recommending import recipe_for

SETTINGS = {"window": 200, "levels": (0.01, 0.05), "horizons": (1, 10), "refit_every": 20}
CHEAP = Recipe(("root-ewma", "root-thin-ewma"))


@pytest.fixture
def panel():
    y = jaxrisk.load("sp500")[-260:]
    halted = y.copy()
    halted.iloc[205:235] = 0
    return {"liquid": y, "halted": halted}


@pytest.fixture
def cheap(monkeypatch):
    monkeypatch.setattr("jaxrisk.rolling.backtest.recipe_for", lambda *_: CHEAP)


def test_the_recipe_follows_the_data_that_the_first_origin_knows():
    y = jaxrisk.load("sp500")[-400:]
    many = {str(k): y for k in range(recommending._PANEL)}
    assert recipe_for(y, None, False, 200) == (
        ("neural-fz@pooled", "root-thin-gjr-std+gpd"),
        (),
        (1, 1),
    )
    assert "root-neural@pooled" in recipe_for(many, None, False, 200).members
    assert "root-neural@pooled" not in recipe_for(many | {"0": y[-100:]}, None, False, 200).members
    ranged = recipe_for(many, {"1": pd.DataFrame({"range": y**2, "vix": y})}, False, 200)
    assert ranged.inputs == ("range",)
    assert "root-thin-gjrx-std+gpd" in ranged.members


def test_it_is_the_mean_of_the_members_that_are_sound_at_each_origin(cheap, panel):
    run = jaxrisk.backtest(["recommended", *CHEAP.members], panel, **SETTINGS)
    assert run.models == ["recommended", *CHEAP.members]
    own, plain, thin = (run.select(model=name) for name in run.models)
    both = plain["status"] == "ok"
    assert 0 < both.sum() < len(both)
    assert set(own["status"]) == {"ok"}
    for name in ("var", "es"):
        np.testing.assert_allclose(own[name], thin[name].mask(both, (plain[name] + thin[name]) / 2))
    assert set(own["members"][both]) == {"root-ewma, root-thin-ewma"}
    assert set(own["members"][~both]) == {"root-thin-ewma"}


def test_a_portfolio_gets_the_virtual_portfolio(panel):
    table, ranges = pd.DataFrame(panel), {k: (y**2).to_frame("range") for k, y in panel.items()}
    assert recipe_for(table, ranges, True, 200) == Recipe(("virtualx-dcc",), ("range",))
    assert recipe_for(table, {"liquid": ranges["liquid"]}, True, 200) == Recipe(("virtual-dcc",))


@pytest.mark.slow
def test_a_book_in_money_has_the_rows_and_the_contributions_of_its_member(tmp_path):
    table = pd.DataFrame({name: jaxrisk.load(name) for name in ("sp500", "nasdaq")})[-520:]
    book = {"positions": {"sp500": 2e6, "nasdaq": -1e6}, "window": 500, "contributions": True}
    run = jaxrisk.backtest(["recommended", "virtual-dcc"], table, out=tmp_path, **book)
    for rows in (run.select, run.contributions):
        np.testing.assert_allclose(*(rows(model=name)["es"] for name in run.models))
    assert "2,000,000" in (tmp_path / "report.html").read_text(encoding="utf-8")
    tomorrow = jaxrisk.forecast("recommended", table, **book)  # on other draws
    np.testing.assert_allclose(
        tomorrow["es"], run.contributions(model="recommended", latest=True)["es"], rtol=0.04
    )


def test_a_stored_run_keeps_its_recipe(cheap, panel, tmp_path, monkeypatch):
    fresh = jaxrisk.backtest(["recommended", "hs"], panel, combine="average", **SETTINGS)
    early = {name: y[:-15] for name, y in panel.items()}
    jaxrisk.backtest("recommended", early, out=tmp_path / "alone", **SETTINGS)
    stored = json.loads((tmp_path / "alone/run.json").read_text())
    assert stored["recommended"]["members"] == list(CHEAP.members)
    monkeypatch.setattr("jaxrisk.rolling.backtest.recipe_for", lambda *_: Recipe(("hs", "normal")))
    jaxrisk.backtest("recommended", panel, out=tmp_path / "alone", **SETTINGS)
    amended = jaxrisk.backtest("hs", panel, out=tmp_path / "alone", amend=True, **SETTINGS)
    assert amended.models == ["recommended", "hs"]
    for model in amended.models:
        columns = ["var", "es", "status", "members"]
        pd.testing.assert_frame_equal(*(r.select(model=model)[columns] for r in (amended, fresh)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda y: jaxrisk.fit("recommended", y), "for backtest and forecast"),
        (lambda y: jaxrisk.forecast("recommended@nuts", y), "its own methods"),
        (lambda y: jaxrisk.forecast("recommended", y, method="nuts"), "its own methods"),
        (lambda y: jaxrisk.forecast(["recommended"] * 2, y), "two models"),
    ],
)
def test_refusals(call, cause, panel):
    with pytest.raises(jaxrisk.InputError, match=cause):
        call(panel["liquid"])


@pytest.mark.slow
def test_the_real_recipe_on_a_thin_series_and_one_with_ranges():
    y, rng = jaxrisk.load("sp500")[-700:], np.random.default_rng(0)
    data = {"sp500": y, "thin": y.where(rng.random(len(y)) < 0.3, 0)}
    inputs = {"sp500": jaxrisk.read_inputs("sp500", ["range"])}
    settings = SETTINGS | {"window": 500, "inputs": inputs}
    rows = jaxrisk.backtest("recommended", data, **settings).forecasts
    very_thin = (rows["series"] == "thin") & (rows["horizon"] > 1)
    assert list(rows["status"]) == list(np.where(very_thin, "stale_data", "ok"))
    assert (rows["es"] < rows["var"]).all()
    assert (rows["var"] < 0).all()
    cut = jaxrisk.backtest(
        "recommended",
        {k: 3 * v[:-90] for k, v in data.items()},
        **settings | {"inputs": {"sp500": 9 * inputs["sp500"]}},
    )
    both = cut.forecasts.merge(rows, on=["series", "origin", "horizon", "level"])
    np.testing.assert_allclose(both["var_x"], 3 * both["var_y"], rtol=0.02)


def test_the_command_finds_the_ranges_and_keeps_a_series_without(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    close = 100 * np.exp(rng.normal(0, 0.01, 300).cumsum())
    days = pd.DataFrame({"date": pd.bdate_range("2020", periods=300), "close": close})
    wide = days.assign(high=np.fmax(close, days["close"].shift()) * 1.002)
    wide["low"] = np.fmin(close, days["close"].shift()) * 0.998
    pd.concat([wide.assign(symbol="A"), days.assign(symbol="B")]).to_csv(
        tmp_path / "p.csv", index=False
    )
    seen = []
    monkeypatch.setattr(
        "jaxrisk.rolling.backtest.recipe_for", lambda *given: seen.extend(given) or CHEAP
    )
    main(
        [
            "backtest",
            str(tmp_path / "p.csv"),
            "--all-columns",
            "--model",
            "recommended",
            "--window",
            "290",
        ]
    )
    assert (list(seen[0]), list(seen[1])) == (["A", "B"], ["A"])


def test_members_count_by_their_weights(monkeypatch, sp500):
    monkeypatch.setattr(
        "jaxrisk.rolling.backtest.recipe_for", lambda *_: Recipe(("ewma", "hs"), (), (3, 1))
    )
    rows = jaxrisk.forecast(["recommended", "ewma", "hs"], sp500[-300:], 250, levels=0.01)
    blend, ewma, hs = rows["var"]
    assert blend == pytest.approx((3 * ewma + hs) / 4)


def test_several_days_of_a_very_thin_series_are_flagged(monkeypatch, sp500):
    monkeypatch.setattr("jaxrisk.rolling.backtest.recipe_for", lambda *_: CHEAP)
    trades = np.random.default_rng(0).random(300) < 0.25
    rows = jaxrisk.forecast(
        "recommended", sp500[-300:] * trades, 250, levels=0.01, horizons=[1, 10]
    )
    assert list(rows["status"]) == ["ok", "stale_data"]
    assert rows["members"].iloc[-1] == "root-thin-ewma"
