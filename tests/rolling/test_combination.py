import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk
from jaxrisk.rolling.combining.members import members_of
from jaxrisk.rolling.combining.rows import combined
from jaxrisk.rolling.combining.scores import PanelScores

DAYS, LEVEL = 1500, 0.05


def table(realized, factors, horizon=1):
    """Normal forecasts that are each a multiple of the true ones."""
    var = stats.norm.ppf(LEVEL)
    common = {
        "series": "x",
        "origin": range(len(realized)),
        "date": range(horizon, len(realized) + horizon),
        "horizon": horizon,
        "level": LEVEL,
    }
    rest = {"realized": realized, "status": "ok"}
    es = -stats.norm.pdf(var) / LEVEL
    return pd.concat(
        pd.DataFrame(common | {"model": str(f), "var": f * var, "es": f * es} | rest)
        for f in factors
    )


@pytest.fixture
def realized():
    return np.random.default_rng(0).normal(size=DAYS)


def test_the_average_leaves_out_a_failed_member(realized):
    rows = table(realized, [0.5, 1.5])
    rows.loc[(rows["model"] == "1.5") & (rows["origin"] == 7), "status"] = "failed"
    ratios = combined(rows, "average", "long")["var"] / stats.norm.ppf(LEVEL)
    np.testing.assert_allclose(ratios, np.where(np.arange(DAYS) == 7, 0.5, 1))


@pytest.mark.parametrize("unshrunk", [False, True])
def test_minimum_score_learns_the_mix_that_is_right(realized, unshrunk):
    last = combined(table(realized, [0.7, 3.0]), "minimum-score", "long", None, unshrunk).iloc[-1]
    sample = realized[-1020:-20]
    var = np.quantile(sample, LEVEL)
    assert last["var"] == pytest.approx(var, rel=0.04)
    assert last["es"] == pytest.approx(sample[sample <= var].mean(), rel=0.06)


@pytest.mark.parametrize("unshrunk", [False, True])
def test_weights_use_only_outcomes_known_at_the_origin(realized, unshrunk):
    # An origin at which the weights change; the forecast made 4 days before it is still open.
    origin, shocked = 454, realized.copy()
    shocked[origin - 4 :] = -5.0
    plain, changed = (
        combined(table(r, [0.7, 3.0], 5), "minimum-score", "long", None, unshrunk)["var"]
        for r in (realized, shocked)
    )
    np.testing.assert_array_equal(plain[: origin + 1], changed[: origin + 1])
    assert plain[origin] != plain[origin - 1]
    assert plain[origin + 20] != changed[origin + 20]


def first_of_a_panel(outcomes, factors):
    """The combined VaR of the first series, as a multiple of the true one."""
    tables, panel = [table(y, factors) for y in outcomes], PanelScores()
    for rows in tables:
        for members in members_of(rows, "long"):
            panel.add(members)
    return combined(tables[0], "minimum-score", "long", panel)["var"] / stats.norm.ppf(LEVEL)


def test_weights_start_equal_and_other_series_teach_them_sooner():
    outcomes, factors = np.random.default_rng(1).normal(size=(20, 100)), [1.0, 1.6, 1.9]
    alone, together = (first_of_a_panel(some, factors) for some in (outcomes[:1], outcomes))
    assert alone[0] == together[0] == pytest.approx(np.mean(factors))
    assert together[99] < 1.12 < alone[99]


def test_another_series_counts_only_after_its_date():
    outcomes = np.random.default_rng(2).normal(size=(3, 100))
    shocked = outcomes.copy()
    shocked[1:, 50:] = -5  # first known on date 51
    plain, changed = (first_of_a_panel(y, [0.7, 1.5]) for y in (outcomes, shocked))
    np.testing.assert_array_equal(plain[:52], changed[:52])
    assert changed[52] > plain[52]


def test_a_constant_series_says_so_in_its_combination(sp500):
    panel = {"a": sp500[-130:], "flat": 0 * sp500[-130:]}
    with pytest.warns(jaxrisk.JaxriskWarning, match="flat is constant.*status constant_window"):
        run = jaxrisk.backtest(["ewma", "hs"], panel, window=100, levels=0.05, combine="average")
    assert set(run.select("flat")["status"]) == {"constant_window"}
