"""Inputs that are computed from prices."""

import argparse

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk import InputError, JaxriskWarning
from jaxrisk.cli import sources

pytestmark = pytest.mark.filterwarnings("error::jaxrisk.JaxriskWarning")
OF_BARS = ["range", "gap", "true_range", "garman_klass", "rogers_satchell", "yang_zhang"]


def bars(days=300, steps=200):
    """Brownian prices with a variance of 1 by day and 0.25 by night, in percent squared."""
    moves = np.random.default_rng(0).normal(size=(days, steps + 1)) / np.sqrt(steps)
    moves[:, 0] *= 0.5 * np.sqrt(steps)
    path = 100 * np.exp(moves.ravel().cumsum().reshape(days, -1) / 100)
    columns = {"Open": path[:, 0], "High": path.max(1), "Low": path.min(1), "Close": path[:, -1]}
    return pd.DataFrame(columns, pd.bdate_range("2001-01-01", periods=days, name="Date"))


def saved(table, path):
    table.to_csv(path)
    return str(path)


def from_command(source, *specs):
    parser = argparse.ArgumentParser()
    sources.add_source_arguments(parser)
    args = parser.parse_args([], argparse.Namespace(inputs=specs))
    return sources.read_with_inputs([source], args, many=True)[1]


def test_each_measure_estimates_the_variance_of_a_brownian_motion():
    means = jaxrisk.read_inputs(bars(2000, 2000), OF_BARS).mean()
    expected = {"range": 1, "gap": 0.25, "garman_klass": 1, "rogers_satchell": 1}
    expected["yang_zhang"] = 1.25
    assert means[list(expected)].to_dict() == pytest.approx(expected, rel=0.08)
    assert means["range"] < means["true_range"] < 1.25


def test_a_bundled_series_has_a_range(ranges):
    np.testing.assert_allclose(jaxrisk.read_inputs("sp500"), ranges)
    with pytest.raises(InputError, match="needs the high and low of wti"):
        jaxrisk.read_inputs("wti")


def test_a_split_is_no_gap(tmp_path):
    whole = bars()
    traded = whole.mul(np.where(np.arange(len(whole)) < 100, 4, 1), axis=0)
    expected = jaxrisk.read_inputs(whole, OF_BARS)
    path = saved(traded.assign(**{"Adj Close": whole["Close"]}), tmp_path / "a.csv")
    np.testing.assert_allclose(jaxrisk.read_inputs(path, OF_BARS), expected, atol=1e-8)
    with pytest.warns(JaxriskWarning, match="ratio of a split on 1 day, first at 2001-05-21"):
        np.testing.assert_allclose(jaxrisk.read_inputs(traded, OF_BARS), expected, atol=1e-8)
    with pytest.raises(InputError, match="only the close is adjusted"):
        jaxrisk.read_inputs(whole.assign(Close=whole["Close"] / 2), "garman_klass")


def test_ranges_after_the_close_are_refused_and_other_series_go_on(tmp_path):
    good = bars()
    early = good.assign(Close=good["Open"])
    with pytest.raises(InputError, match="would look ahead"):
        jaxrisk.read_inputs(early)
    long = pd.concat([good.assign(symbol="GOOD"), early.assign(symbol="EARLY")])
    with pytest.warns(JaxriskWarning, match="'EARLY' is left out.*look ahead"):
        found = from_command(saved(long, tmp_path / "long.csv"), "range")
    assert list(found) == ["GOOD"]
    np.testing.assert_allclose(found["GOOD"], jaxrisk.read_inputs(good))


def test_opens_that_are_copied_are_named_and_are_no_split():
    prices = bars()
    with pytest.warns(JaxriskWarning, match="open is the previous close"):
        found = jaxrisk.read_inputs(prices.assign(Open=prices["Close"].shift().bfill()), "gap")
    assert found["gap"].max() == 0


def test_faulty_rows_are_named():
    prices = bars()
    prices.loc["2001-01-10", "Low"] = -1.0
    with pytest.warns(JaxriskWarning, match="low is at or below zero on 1 day.*2001-01-10"):
        found = jaxrisk.read_inputs(prices)["range"]
    assert found["2001-01-10"] == found["2001-01-09"]
    prices = bars()
    prices.iloc[::5] = prices[["Close"] * 4].to_numpy()[::5]
    with pytest.warns(JaxriskWarning, match=r"high equals the low on 60 days \(20%\)"):
        jaxrisk.read_inputs(prices)


def test_returns_in_decimals_get_ranges_in_decimals(tmp_path):
    prices = bars()
    table = prices.assign(ret=np.log(prices["Close"]).diff())
    found = jaxrisk.read_inputs(saved(table, tmp_path / "a.csv"), column="ret")
    np.testing.assert_allclose(found, jaxrisk.read_inputs(prices) / 1e4)


def test_realised_variance_from_intraday_prices_or_a_column(tmp_path):
    daily = bars(3)
    times = [day + pd.Timedelta(minutes=600 + m) for day in daily.index for m in range(11)]
    # Each day has two five-minute returns of 0.5, 1 or 1.5 percent, and the night a jump.
    logs = np.concatenate([7 * day + 0.1 * day * np.arange(11) for day in (1, 2, 3)])
    ticks = pd.DataFrame({"price": 100 * np.exp(logs / 100)}, pd.Index(times, name="time"))
    source = saved(daily.assign(rv5=[4.0, 5.0, 6.0]), tmp_path / "daily.csv")
    found = from_command(source, f"rv={saved(ticks, tmp_path / 'ticks.csv')}")
    np.testing.assert_allclose(found["daily"]["rv"], [0.5, 2.0, 4.5])
    assert from_command(source, "rv=rv5")["daily"]["rv"].tolist() == [4, 5, 6]
    with pytest.raises(InputError, match="intraday prices"):
        jaxrisk.read_inputs(source, "rv")
