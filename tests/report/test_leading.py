"""What leads the report: a model that the user pins, the kind of book, and what needs attention."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.report import evidence, figures, write_report


def page(run, folder, **options):
    return write_report(run, folder / "report.html", **options).read_text(encoding="utf-8")


def test_the_user_pins_the_leading_model(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "MOST_SERIES_DRAWN", 0)
    run = jaxrisk.backtest(
        ["ewma", "normal"], jaxrisk.load("sp500")[-400:], window=100, levels=0.05
    )
    for model in run.models:
        assert f"From {model}, with the data" in page(run, tmp_path, lead=model)
    with pytest.raises(jaxrisk.InputError, match="unknown model"):
        page(run, tmp_path, lead="gjr")


def test_a_long_short_book_is_called_so(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "MOST_SERIES_DRAWN", 0)
    table = pd.DataFrame({name: jaxrisk.load(name) for name in ("sp500", "nasdaq")})[-130:]
    run = jaxrisk.backtest("fhs-ewma", table, window=120, weights={"sp500": 1, "nasdaq": -0.7})
    assert "The long-short book" in page(run, tmp_path)


def test_a_book_in_money_leads_with_its_total(tmp_path, monkeypatch):
    """The desks hedge each other, so the total is not the largest risk."""
    monkeypatch.setattr(figures, "MOST_SERIES_DRAWN", 0)
    table = pd.DataFrame({name: jaxrisk.load(name) for name in ("sp500", "nasdaq")})[-130:]
    book = pd.DataFrame({"desk": ["a", "b"], "asset": list(table), "value (USD)": [5e6, -4e6]})
    run = jaxrisk.backtest("fhs-ewma", table, window=120, positions=book, by="desk", levels=0.05)
    var, text = run.latest().set_index("series")["var"], page(run, tmp_path)
    assert var["total"] > max(var["a"], var["b"])
    assert f"The whole book: VaR {var['total']:,.0f}, ES" in text
    assert "1 day, in USD." in text
    assert "The long-short book: " in text


def test_many_series_open_with_those_in_trouble(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "MOST_SERIES_DRAWN", 0)
    y = np.where(np.arange(250) % 100 == 37, -3.0, np.linspace(0, 1, 250))
    days = pd.DataFrame({"date": pd.bdate_range("2020", periods=250), "realized": y, "level": 0.01})
    names = [f"s{k}" for k in range(evidence.MANY_SERIES)]
    table = pd.concat(days.assign(series=name, var=-2.5 + 2.7 * (name == "s87")) for name in names)
    text = page(jaxrisk.collect({"theirs": table}), tmp_path)
    attention = text[text.index("What needs attention") : text.index("<h2>Verdict")]
    assert re.search(r">(s\d+)<", attention)[1] == "s87"
    assert re.search(r"<bdi>(\w+)", text)[1] == "s87"
