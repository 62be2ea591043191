"""Files that could be misread in silence: each gives its right returns, or names its trouble."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxrisk import InputError, JaxriskWarning, read

SAMPLES = Path(__file__).parent / "samples"
PRICES = [100.0, 101.0, 103.0, 102.5, 106.0, 107.0, 109.5, 111.0]
RETURNS = 100 * np.diff(np.log(PRICES))
MONTHS = pd.date_range("2019-01", periods=8, freq="MS")


def rows(labels, values=PRICES):
    return "".join(f"{label},{value}\n" for label, value in zip(labels, values, strict=False))


def test_annual_figures_below_monthly_ones_are_left_out():
    y = read(SAMPLES / "monthly_then_annual.csv", "Mkt-RF")
    assert list(y.index) == list(pd.date_range("2019-01", "2021-12", freq="MS"))
    assert (y.iloc[0], y.iloc[-1]) == (-3.21, -0.61)
    assert "'Annual Factors: January-December'" in y.attrs["note"]


@pytest.mark.parametrize("form", ["%Y%m", "%Y-%m-%d", "%Y%m%d", "%b %Y"])
@pytest.mark.parametrize("second", ["years", "other headings", "same dates"])
def test_a_second_table_is_left_out(saved, form, second):
    dates = MONTHS.strftime(form)
    below = {
        "years": "\n" + rows([2018, 2019], [5, 6]),
        "other headings": "\nDate,Dividend\n" + rows(dates[2:4], [5, 6]),
        "same dates": "\nEqual weights\nDate,Close\n" + rows(dates, range(1, 9)),
    }
    y = read(saved("Date,Close\n" + rows(dates) + below[second]))
    np.testing.assert_allclose(y, RETURNS)
    assert list(y.index) == list(MONTHS[1:])
    assert "left out" in y.attrs["note"]


def test_repeated_headings_do_not_end_a_table(saved):
    dates = MONTHS.strftime("%Y-%m-%d")
    text = f"Date,Close\n{rows(dates[:3])}\nPage 2\nDate,Close\n{rows(dates[3:], PRICES[3:])}"
    np.testing.assert_allclose(read(saved(text)), RETURNS)


def test_a_year_among_months_is_refused(saved):
    with pytest.raises(InputError, match=r"'2019'.*is not a date"):
        read(saved(",Close\n" + rows(MONTHS.strftime("%Y%m")) + "2019,50\n"))


@pytest.mark.parametrize(
    "text",
    [
        (SAMPLES / "day_counter_and_footer.csv").read_text(),
        "Day,Close\n" + rows(range(8, 0, -1), PRICES[::-1]) + "Best day,111\n",
        "Year,Close\n" + rows(range(2008, 2000, -1), PRICES[::-1]),
        "Obs,Close\n" + rows(range(8)) + "\nPeak,111\n",
        "Note,Close\n" + rows([""] * 8) + "Peak,111\nTrough,100\n",
        "Name,Close\n" + rows("abcdefgh") + "Low,100\nHigh,111\n",
        "Day,Close\n" + rows(range(1, 9)) + "\nVolumes\nDay,Shares\n1,5\n2,6\n",
    ],
)
def test_without_dates_a_footer_is_no_price_and_turns_nothing_round(saved, text):
    np.testing.assert_allclose(read(saved(text)), RETURNS)


def test_the_direction_of_time_is_not_guessed(saved):
    with pytest.raises(InputError, match="counts down from 8 to 1"):
        read(saved("No,Close\n" + rows(range(8, 0, -1))))


@pytest.mark.parametrize("column", [None, "Fev"])
def test_a_grid_of_days_by_months_is_refused(column):
    with pytest.raises(InputError, match="grid of days by months"):
        read(SAMPLES / "day_by_month_grid.csv", column)


@pytest.mark.parametrize(
    ("corner", "down", "across", "name"),
    [
        ("Year", range(2015, 2020), ["Jan", "Feb", "Mar", "Apr", "YTD"], "years by months"),
        ("Day", range(1, 32), range(1, 13), "days by months"),
        ("Monat", ["Januar", "Februar", "März"], range(2015, 2020), "months by years"),
        ("", ["Jan", "Feb", "Mar"], range(1, 32), "months by days"),
        ("Day", range(1, 32), ["Jan 2023", "Feb 2023", "Mar 2023"], "months by days"),
    ],
)
def test_other_grids_are_refused(saved, corner, down, across, name):
    values = 100 + np.random.default_rng(0).random((len(down), len(across)))
    with pytest.raises(InputError, match=f"grid of {name}"):
        read(saved(pd.DataFrame(values, down, across).rename_axis(corner).to_csv()), "all")


def test_tickers_that_spell_months_are_no_grid(saved):
    table = pd.DataFrame({"MAR": PRICES, "DEC": PRICES}, MONTHS)
    np.testing.assert_allclose(read(saved(table.to_csv()), "MAR"), RETURNS)


@pytest.mark.parametrize("column", [None, "unix"])
def test_unix_times_in_mixed_units(column):
    y = read(SAMPLES / "mixed_unix_units.csv", date_column=column)
    assert list(y.index) == list(pd.date_range("2021-03-01 01:00", periods=23, freq="h"))
    assert y.iloc[0] == pytest.approx(100 * np.log(499.84 / 497.57))


def test_milliseconds_around_1970_keep_one_unit(saved):
    dates = pd.date_range("1969-10-01", periods=8, freq="1500D").insert(1, "1970-01-20")[:8]
    assert list(read(saved("Date,Close\n" + rows(dates.as_unit("ms").asi8))).index) == list(
        dates[1:]
    )


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M%z", "%Y-%m-%d %H:%M %Z", "parquet"])
@pytest.mark.parametrize("step", ["1h", "25min"])
def test_an_hour_that_comes_twice(saved, form, step):
    times = pd.date_range("2024-11-03 00:00", periods=8, freq=step, tz="America/New_York")
    if form == "parquet":
        content = pd.DataFrame({"time": times, "close": PRICES}).to_parquet()
    else:
        content = "Datetime,Close\n" + rows(times.strftime(form))
    with pytest.warns(JaxriskWarning, match="clocks go back on 2024-11-03"):
        y = read(saved(content))
    np.testing.assert_allclose(y, RETURNS)
    assert list(y.index) == list(times.tz_convert("Etc/GMT+5").tz_localize(None)[1:])


def test_numeric_tickers():
    table = read(SAMPLES / "numeric_tickers.csv", "all")
    assert table.count().to_dict() == {"000111": 13, "600222": 13}
    assert table["000111"].iloc[1] == pytest.approx(100 * np.log(20.11 / 20.38))


@pytest.mark.parametrize("heading", ["id", "firm", "PERMNO"])
def test_numeric_identifiers_under_any_heading(saved, heading):
    parts = (pd.DataFrame({heading: code, "date": MONTHS, "px": PRICES}) for code in (7, 10107))
    table = read(saved(pd.concat(parts).to_csv(index=False)), "all")
    assert list(table) == ["7", "10107"]
    np.testing.assert_allclose(table["7"], RETURNS)


def test_one_numeric_ticker_is_no_series(saved):
    table = pd.DataFrame({"firm": "000111", "date": MONTHS, "px": PRICES})
    np.testing.assert_allclose(read(saved(table.to_csv(index=False))), RETURNS)


def test_the_labels_need_not_be_the_first_column(saved):
    months = zip(PRICES, MONTHS.strftime("%Y%m"), strict=True)
    text = "Close,Date\n" + "".join(f"{p},{m}\n" for p, m in months) + "\nClose,Date\n5,2019\n"
    np.testing.assert_allclose(read(saved(text)), RETURNS)
    with pytest.raises(InputError, match="grid of days by months"):
        read(saved("Jan,Feb,Day\n10.5,11.5,1\n10.6,11.4,2\n10.4,11.2,3\n"), "Jan")
