"""Tomorrow's table for many series."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.cli import main


def test_each_row_agrees_with_a_single_fit(sp500):
    panel = {"early": sp500[:1500], "late": sp500}
    table = jaxrisk.forecast(["gjr-std", "ewma"], panel, devices=1)
    assert len(table) == 8
    for (series, model), rows in table.groupby(["series", "model"]):
        single = jaxrisk.fit(model, panel[series][-1000:]).forecast()
        pd.testing.assert_frame_equal(
            rows[single.columns].reset_index(drop=True), single, rtol=1e-4, atol=1e-5
        )


def test_a_bad_series_gets_a_status_and_spoils_no_other(sp500):
    y = sp500[-60:]
    broken = y.mask(y.index == y.index[-3], np.inf)
    panel = {"short": y[:9], "good": y, "broken": broken, "flat": 0 * y}
    with pytest.warns(jaxrisk.JaxriskWarning) as caught:
        table = jaxrisk.forecast("ewma", panel, 40, levels=0.05, devices=1)
    assert table["series"].tolist() == list(panel)
    assert table["status"].tolist() == ["too_short", "ok", "bad_data", "constant_window"]
    assert "broken has an infinite value" in " ".join(str(each.message) for each in caught)
    alone = jaxrisk.forecast("ewma", y, 40, levels=0.05, devices=1)
    np.testing.assert_array_equal(table["var"], [np.nan, alone["var"][0], np.nan, np.nan])


def test_the_command_prints_the_same_table(sp500, capsys):
    assert main(["forecast", "sp500", "--model", "ewma", "--window", "40", "--csv"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed["es"], jaxrisk.forecast("ewma", sp500, 40)["es"])
