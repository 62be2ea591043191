"""Guards spoil no good number and pass no bad one, alike in every verb."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from invariance_support import WEIGHTS, WINDOW, assert_kept, market, rows, slow, told

import jaxrisk
from jaxrisk.distributions import LocationScale, Normal
from jaxrisk.models import EWMA, Model
from jaxrisk.parameters import Interval, param


class Static(Model):
    """A constant normal law, to be broken in one way or another."""

    size: float = param(0.5, Interval(0.01, 5.0))

    def init(self, window):
        return window.scale

    def predict(self, scale):
        return LocationScale(Normal(), 0.0, self.size * scale)

    def update(self, scale, y):
        return scale


class Failing(Static):
    def update(self, scale, y):
        return scale * jnp.nan


class Walled(Static):
    """Its likelihood rises up to a wall, and is NaN beyond."""

    def predict(self, scale):
        return LocationScale(Normal(), 0.0, jnp.where(self.size < 0.7, self.size, jnp.nan) * scale)


def crashed(size=-15.0):
    one = market()["sp500"]
    one.iloc[-1] = size
    return one


@pytest.mark.slow
def test_ten_days_leave_one_day_alone_on_the_evening_of_a_crash(sp500):
    y, model = sp500[:"2018-02-05"], "gjr-std+gpd"
    alone = jaxrisk.forecast(model, y, levels=0.01)
    both = jaxrisk.forecast(model, y, levels=0.01, horizons=[1, 10])
    latest = jaxrisk.backtest(model, y[-1005:], levels=0.01, horizons=[1, 10]).latest()
    for table in (alone, both, latest):
        assert set(table["status"]) == {"ok"}
        assert table["var"].iloc[0] == pytest.approx(-8.965, abs=2e-3)
    for table in (both, latest):
        assert table["var"].iloc[1] == pytest.approx(-38.3, rel=0.1)


@pytest.mark.parametrize("verb", ["fit", "forecast", "backtest"])
@pytest.mark.parametrize("size", [-15.0, -60.0])
def test_a_large_forecast_after_a_large_move_is_ok(verb, size):
    found = rows(verb, "ewma", crashed(size), horizons=[1, 5])
    assert set(found["status"]) == {"ok"}


@pytest.mark.parametrize("name", ["average", "minimum-score"])
def test_a_model_with_a_combinations_name_is_refused_before_any_work(name, tmp_path):
    with pytest.raises(jaxrisk.InputError, match=name):
        rows("backtest", [EWMA().named(name), "hs"], market(), combine=name, out=tmp_path / "run")
    assert not list(tmp_path.rglob("*.*"))


def test_the_stand_in_for_a_failed_fit_comes_from_the_origins_own_window():
    found = rows("backtest", Failing(), crashed(), horizons=[1, 5])
    assert set(found["status"]) == {"failed"}
    assert (found["es"] < found["var"]).all() and (found["var"] < 0).all()
    var = found["var"].droplevel(["series", "model"]).unstack("step")
    assert (var.iloc[:, -1] < 1.5 * var.iloc[:, -2]).all()
    alone = rows("forecast", Failing(), crashed(), horizons=[1, 5])
    assert set(alone["status"]) == {"failed"}
    np.testing.assert_allclose(alone["var"], var.iloc[:, -1])


def with_a_constant_spell(value=0.0):
    table = market(WINDOW + 40)
    table.iloc[20 : WINDOW + 25, 0] = value
    return table


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_a_constant_window_has_a_stand_in_and_says_so(value):
    one = with_a_constant_spell(value)["sp500"]
    found = rows("backtest", "ewma", one, levels=[0.01]).droplevel(["series", "model"])
    assert list(np.flatnonzero(found["status"] == "constant_window")) == list(range(20, 26))
    assert "ok" not in set(found["status"])
    assert np.isfinite(found[["var", "es"]]).all(axis=None)
    with pytest.raises(jaxrisk.InputError, match="constant"):
        rows("forecast", "ewma", one[: WINDOW + 22])


@pytest.mark.slow
@pytest.mark.parametrize("side", ["long", "short"])
def test_the_stand_ins_contributions_add_up(side):
    options = {"weights": WEIGHTS, "contributions": True, "side": side}
    run = jaxrisk.backtest("mvnormal", with_a_constant_spell(), WINDOW, levels=0.05, **options)
    assert "constant_window" in set(run.forecasts["status"])
    parts = run.contributions().groupby("origin")[["var", "es"]].sum(min_count=2)
    np.testing.assert_allclose(parts, run.forecasts[["var", "es"]], 1e-6, equal_nan=False)


@pytest.mark.parametrize("how", ["average", "minimum-score"])
def test_a_combination_has_a_flag_if_all_its_members_do(how):
    stale = market()["sp500"]
    stale.iloc[100:130] = 0.0
    found = rows("backtest", ["ewma", "hs"], stale, combine=how)
    assert set(found["status"]) == {"stale_data"}
    found = rows("backtest", [Failing(), "ewma"], crashed(), horizons=[1, 5], combine=how)
    assert_kept(found.xs(how, level="model"), found.xs("ewma", level="model"))


@pytest.mark.parametrize(
    "verb, options",
    [
        ("fit", {}),
        slow("forecast", {}),
        slow("backtest", {}),
        slow("forecast", {"optimizer": optax.adam(0.05)}),
        slow("forecast", {"method": "pooled"}),
        slow("forecast", {"method": "map"}),
    ],
)
def test_a_search_that_ends_against_nan_is_not_ok(verb, options):
    assert "ok" not in set(rows(verb, Walled(), market()["sp500"], **options)["status"])


def untrusted(kind, returns):
    days = np.arange(len(returns))
    return {
        "thin": returns.where(days % 10 == 0, 0.0),
        "stale": returns.where(days % 200 < 120, 0.0),
        "constant": 0 * returns,
        "prices": 50 * np.exp(returns.cumsum() / 100),
        "bad ticks": returns.where(days % 200 != 100, 460.0),
        "1e200": returns.where(days != len(days) - 50, 1e200),
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["garch-norm@pooled", "neural@pooled"])
@pytest.mark.parametrize("kind", ["thin", "stale", "constant", "prices", "bad ticks", "1e200"])
def test_an_untrusted_series_spoils_no_pool(model, kind):
    table = market(1100).assign(wti=jaxrisk.load("wti")).dropna()[-1000:]
    usual = jaxrisk.forecast(model, table, levels=0.01)
    panel = table.assign(bad=untrusted(kind, table["wti"]))
    found, notes = told(lambda: jaxrisk.forecast(model, panel, levels=0.01))
    # A network's windows overlap, so those before a single bad value rightly train it.
    rtol = 0.1 if (model, kind) == ("neural@pooled", "1e200") else 1e-3
    pd.testing.assert_frame_equal(found[:3][["var", "status"]], usual[["var", "status"]], rtol=rtol)
    if kind != "bad ticks":  # a lone jump in returns of no known unit may be real
        assert found["status"].iloc[3] != "ok" or "bad" in notes
