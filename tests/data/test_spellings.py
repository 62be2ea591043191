"""Dates and numbers, written by Babel in many locales, are read back."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date
from babel.numbers import format_currency
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrisk import InputError, JaxriskWarning
from jaxrisk.data.cells.dates import parse_dates
from jaxrisk.data.cells.grid import TEXT
from jaxrisk.data.cells.numerals import parse_numbers
from jaxrisk.data.options import ReadOptions

LOCALES = (
    "en_US en_GB en_IN en_ZA de de_CH fr es pt_BR it nl sv pl cs hr hu ro tr ru uk el id vi sw ja "
    "zh ko fi da he"
)


def dates(texts, **options):
    return list(pd.DatetimeIndex(parse_dates(np.array(texts, TEXT), ReadOptions(**options), str)))


def numbers(texts, **options):
    return parse_numbers(np.array(texts, TEXT), str, **options).tolist()


@pytest.mark.parametrize("locale", LOCALES.split())
@settings(max_examples=2)
@given(start=st.dates(dt.date(1975, 1, 1), dt.date(2022, 1, 1)))
def test_dates_of_a_locale(locale, start):
    days = list(pd.date_range(start, periods=45, freq="9D"))
    for form in ("short", "medium", "long"):
        assert dates([format_date(day, form, locale) for day in days]) == days, form


@pytest.mark.parametrize("locale", LOCALES.split())
@settings(max_examples=4)
@given(
    cents=st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=8),
    currency=st.sampled_from(["USD", "EUR", "ZAR", "KES", "INR", "CHF", "BRL", "PLN"]),
)
def test_amounts_of_a_locale(locale, cents, currency):
    amounts = [amount / 100 for amount in cents]
    assert numbers([format_currency(a, currency, locale=locale) for a in amounts]) == amounts


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_floats_are_read_exactly(values):
    assert numbers([repr(value) for value in values]) == values


def test_order_of_day_and_month_is_never_guessed():
    texts = ["01/02/2024", "02/02/2024", "05/02/2024"]
    with pytest.raises(InputError, match=r"'01/02/2024'.*--day-first or --month-first"):
        dates(texts)
    assert dates(texts, day_first=True)[2] == pd.Timestamp("2024-02-05")
    assert dates(texts, day_first=False)[2] == pd.Timestamp("2024-05-02")
    assert dates(texts, date_format="%d/%m/%Y")[2] == pd.Timestamp("2024-02-05")
    with pytest.raises(InputError, match="'13/02/2024'"):
        dates([*texts, "13/02/2024"], day_first=False)


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%Y", "%Y-%m", "%Y%m", "%b %Y", "%b-%y", "%m/%Y", "%YM%m"]
)
def test_monthly_dates(form):
    months = list(pd.date_range("2020-01-01", periods=30, freq="MS"))
    assert dates([f"{month:{form}}" for month in months]) == months


def test_dates_that_a_spreadsheet_half_converted_are_repaired():
    days = list(pd.bdate_range("2024-01-01", periods=60))
    cells = [dt.date(d.year, d.day, d.month) if d.day <= 12 else f"{d:%d/%m/%Y}" for d in days]
    with pytest.warns(JaxriskWarning, match="swapped"):
        found = parse_dates(np.array(cells, object), ReadOptions(), str)
    assert list(pd.DatetimeIndex(found)) == days


def test_a_mark_before_three_digits_is_settled_by_evidence_or_refused():
    assert numbers(["998", "1.002"]) == numbers(["998", "1,002"]) == [998, 1002]
    assert numbers(["1", "1.002"]) == numbers(["1", "1,002"]) == [1, 1.002]
    assert numbers(["1.002", "1.003"], hint=",") == [1002, 1003]
    with pytest.raises(InputError, match=r"'1,002'.*--decimal"):
        numbers(["32", "1,002"])
    assert numbers(["32", "1,002"], decimal=",") == [32, 1.002]
    with pytest.raises(InputError, match="two decimal marks"):
        numbers(["1.5", "1,5"])
