"""Cutting or changing later data moves no earlier forecast."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from invariance_support import (
    DAYS,
    WINDOW,
    assert_kept,
    assert_same,
    cases,
    data_for,
    examples,
    market,
    ranges,
    rows,
    slow,
    usual_rows,
)

import jaxrisk

CUTS = st.integers(WINDOW + 1, DAYS - 1)
SWEEPS = cases(("backtest", "command"))


def up_to(found, days):
    return found[found.index.get_level_values("step") <= days - WINDOW]


@pytest.mark.parametrize("family, verb", SWEEPS)
@examples(2)
@given(days=CUTS)
def test_cutting_later_data(family, verb, days):
    returns, options = data_for(family)
    assert_kept(usual_rows(family, verb), rows(verb, family.model, returns[:days], **options), 1e-6)


@pytest.mark.parametrize("family, verb", SWEEPS)
@examples(3)
@given(days=CUTS, factor=st.sampled_from([-3.0, 0.0, 40.0]))
def test_changing_later_data(family, verb, days, factor):
    returns, options = data_for(family)
    returns.iloc[days:] *= factor
    if family.inputs:
        options["inputs"].loc[returns.index[days] :] *= 1 + factor**2
    changed = rows(verb, family.model, returns, **options)
    assert_kept(usual_rows(family, verb), up_to(changed, days), 1e-6)


@pytest.mark.parametrize("family, verb", cases(("fit", "apply", "forecast"), lambda f: f.inputs))
def test_inputs_after_the_last_return_are_not_read(family, verb):
    later = pd.DataFrame({"range": [50.0, np.inf, -1.0]}, pd.bdate_range("2019-01-01", periods=3))
    found = rows(verb, family.model, market()["sp500"], inputs=pd.concat([ranges(), later]))
    assert_same(found, usual_rows(family, verb))


@examples(2)
@given(days=st.integers(300, 399))
def test_combinations_use_only_known_outcomes(days):
    table, options = market(400), {"combine": ["average", "minimum-score"]}
    whole = rows("backtest", ["ewma", "hs"], table, **options)
    table.iloc[days:] *= -5
    assert_kept(whole, up_to(rows("backtest", ["ewma", "hs"], table, **options), days))


@pytest.mark.parametrize("value", [np.inf, slow(1e200), slow(np.nan)])
def test_a_later_bad_cell_moves_no_combination_of_another_series(value):
    table, options = market(400), {"combine": ["minimum-score"]}
    whole = rows("backtest", ["ewma", "hs"], table, **options)
    table.iloc[390, 1] = value
    found = rows("backtest", ["ewma", "hs"], table, **options).loc[["sp500"]]
    assert_kept(whole, up_to(found, 389))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["garch-norm@pooled", slow("neural@pooled")])
@pytest.mark.parametrize("later", ["comes of age", "is infinite", "goes stale", "is absurd"])
def test_a_pool_knows_nothing_of_what_becomes_of_a_series(model, later):
    table = market(340).assign(wti=jaxrisk.load("wti")).dropna()
    if later == "comes of age":
        table.iloc[:70, 2] = np.nan
    else:
        table.iloc[305:, 2] = {"is infinite": np.inf, "goes stale": 0.0, "is absurd": 1e200}[later]
    whole, cut = (rows("backtest", model, each, pool_every=40) for each in (table, table[:300]))
    assert_kept(whole, cut.loc[["sp500", "nasdaq"]], 1e-6)
