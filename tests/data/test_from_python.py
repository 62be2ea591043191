"""Returns that are passed in from Python: their screening, their names and their calendar."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxrisk
from jaxrisk import InputError, JaxriskWarning
from jaxrisk.data.series.checks import as_many, as_series, as_table
from jaxrisk.data.series.frequency import extended_index, periods_per_year
from jaxrisk.risk.weights import weight_vector

pytestmark = pytest.mark.filterwarnings("error::jaxrisk.JaxriskWarning")
R = np.random.default_rng(0).standard_t(6, 500) / 100
PRICES = 100 * np.exp(R.cumsum())


@pytest.mark.parametrize("check", [as_series, as_many, as_table])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (PRICES, "look like prices"),
        (PRICES[:60], "look like prices"),
        (np.log(PRICES), "log prices"),
        (np.log(PRICES / PRICES.mean()), "log prices"),
        (1 + R, "gross returns"),
        (100 + 500 * R, "gross returns"),
        (7.8 + R / 10, "look like prices"),
        (R.cumsum(), "cumulated"),
        (np.r_[R, np.zeros(10)], "stale prices: 10 zero returns"),
    ],
)
def test_what_is_not_returns_gets_a_warning(check, values, message):
    with pytest.warns(JaxriskWarning, match=message):
        check(values)


def test_returns_raise_no_alarm():
    for name in ("sp500", "nasdaq", "wti"):
        y = jaxrisk.load(name)
        for length in (30, 250, len(y)):
            for start in range(0, len(y) - length + 1, length):
                as_series(y.iloc[start : start + length])
    for mean in (0.01, 0.05, 0.1):  # up to eight deviations
        as_series(R + mean)
    as_series(100 * R + 1)
    as_series(np.convolve(R, np.ones(5), "valid"))  # overlapping weeks


def test_many_doubtful_series_give_few_warnings():
    with pytest.warns(JaxriskWarning) as caught:
        as_many(np.tile(PRICES[:, None], 40))
    assert len(caught) == 11


def test_a_leading_nan_is_dropped():
    table = pd.DataFrame({"A": PRICES, "B": PRICES[::-1]}).pct_change()
    for found in (
        as_series(table["A"]),
        as_series(table[["A"]]),
        as_many(table[["A"]])[0]["A"],
        as_table(table)["A"],
    ):
        pd.testing.assert_series_equal(found, table["A"].iloc[1:])
    with pytest.raises(InputError, match="NaN at position 0"):
        as_series(np.full(40, np.nan))


def test_columns_of_two_levels_and_of_polars_keep_their_names():
    dates = pd.bdate_range("2020", periods=500)
    flat = pd.DataFrame({"A": R, "B": R[::-1]}, dates)
    weights = {("Close", "B"): 0.4, ("Close", "A"): 0.6}
    table = as_table(pd.concat({"Close": flat}, axis=1))
    assert weight_vector(weights, table).tolist() == [0.6, 0.4]
    table = as_table(pl.DataFrame({"day": list(dates.date), "A": R, "B": R[::-1]}))
    assert weight_vector({"B": 0.4, "A": 0.6}, table).tolist() == [0.6, 0.4]
    assert list(table.index) == list(dates)
    assert as_series(pl.Series("gold", [None, *R])).name == "gold"


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    ("frequency", "yearly"),
    [
        *[("B", 252), ("D", 365), ("W-FRI", 52), ("2W", 26), ("SME", 24), ("bh", 252 * 8)],
        *[(name, 12) for name in ("ME", "MS", "BME", "BMS", "WOM-3FRI")],
        *[(name, 4) for name in ("QE", "QS", "BQE")],
        *[("YE", 1), ("h", 365 * 24)],
    ],
)
def test_the_calendar_is_the_data_s_own(frequency, yearly, zone):
    dates = pd.date_range(end="2024-04-05", periods=270, freq=frequency, tz=zone)
    for known in range(250, 258):
        assert list(extended_index(dates[:known], 12)) == list(dates[: known + 12])
    assert periods_per_year(dates) == yearly


def test_numbers_that_spell_dates_go_on_as_dates():
    days = pd.bdate_range(end="2018-12-31", periods=50).strftime("%Y%m%d").astype(int)
    assert extended_index(days, 1)[-1] == 20190101
    assert extended_index(pd.Index([201810, 201811, 201812]), 1)[-1] == 201901
    assert extended_index(pd.RangeIndex(201813), 1)[-1] == 201813


@pytest.mark.parametrize("check", [as_series, as_many, as_table])
@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize("simple", [False, True])
def test_a_bad_tick_gets_a_warning(check, unit, simple):
    prices = PRICES.copy()
    prices[200] *= 10
    returns = np.diff(np.log(prices))
    with pytest.warns(JaxriskWarning, match="likely bad ticks.* observation 199 "):
        check(unit * (np.expm1(returns) if simple else returns))
