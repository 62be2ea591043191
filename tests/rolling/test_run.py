"""A run's tables, read a piece at a time."""

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.evaluation import summarise
from jaxrisk.rolling import run as runs


@pytest.mark.parametrize("rows", [7, 100, 10_000])
def test_the_size_of_a_piece_changes_nothing(sp500, monkeypatch, rows):
    data = {"a": sp500[-1040:], "b": sp500[-1100:-70], "c": sp500[-1020:]}
    run = jaxrisk.backtest("ewma", data)
    monkeypatch.setattr(runs, "_ROWS_AT_ONCE", rows)
    pd.testing.assert_frame_equal(run.summary(), summarise(run.forecasts))
    latest = run.latest()
    assert list(latest["origin"]) == [y.index[-1] for y in data.values() for _ in range(2)]
    np.testing.assert_array_equal(latest["var"], run.forecasts.query("realized.isna()")["var"])
