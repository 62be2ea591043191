"""More levels, horizons, models or series move neither the rows that you had nor their statuses."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from invariance_support import (
    WINDOW,
    assert_kept,
    cases,
    data_for,
    examples,
    market,
    ranges,
    riskmetrics,
    rows,
    slow,
    usual_rows,
)

import jaxrisk

SWEEPS = ("forecast", "backtest", "command")


def by_loss(family):
    return family.model.startswith("caviar")


def is_cheap(family):
    return family.model in ("ewma", "hs", "root-thin-ewma")


@pytest.mark.parametrize("family, verb", cases(only=lambda family: not is_cheap(family)))
def test_other_levels_and_horizons_at_once(family, verb):
    """Each request compiles its own programs, so a costly family is asked for everything once."""
    if by_loss(family) and verb not in SWEEPS:
        pytest.skip("a fit by a loss forecasts only the levels that it was fitted at")
    returns, options = data_for(family)
    request = {"levels": [0.005, 0.01, 0.05, 0.2], "horizons": [1] if by_loss(family) else [1, 5]}
    more = rows(verb, family.model, returns, **request, **options)
    assert_kept(more, usual_rows(family, verb), 1e-6)
    if verb == "fit":
        longer = rows(verb, family.model, returns, horizons=[1, 5, 10], **options)
        assert_kept(longer, more.query("level in (0.01, 0.05)"), 1e-6)


@pytest.mark.parametrize("family, verb", cases(only=is_cheap))
@examples(2)
@given(level=st.sampled_from([0.025, 0.005, 0.2]))
def test_another_level(family, verb, level):
    returns, options = data_for(family)
    more = rows(verb, family.model, returns, levels=[0.01, level, 0.05], **options)
    assert_kept(more, usual_rows(family, verb), 1e-6)


@pytest.mark.parametrize("family, verb", cases(only=is_cheap))
def test_other_horizons(family, verb):
    returns, options = data_for(family)
    some, more = (
        rows(verb, family.model, returns, horizons=h, **options) for h in ([1, 5], [1, 5, 10])
    )
    assert_kept(some, usual_rows(family, verb), 1e-6)
    assert_kept(more, some, 1e-6)


@pytest.mark.parametrize("family, verb", cases(SWEEPS))
def test_another_model(family, verb):
    returns, options = data_for(family)
    other = "mvnormal" if family.portfolio else "hs" if family.model == "ewma" else "ewma"
    more = rows(verb, [other, family.model], returns, **options)
    assert_kept(more, usual_rows(family, verb), 1e-6)


@pytest.mark.parametrize("family, verb", cases(SWEEPS, lambda f: not (f.portfolio or f.pooled)))
@examples(2)
@given(late=st.integers(0, 30))
def test_another_series(family, verb, late):
    table = market()[["nasdaq", "sp500"]]
    table.iloc[:late, 0] = None
    fewer = rows(verb, family.model, table[["sp500"]], **data_for(family)[1])
    assert_kept(rows(verb, family.model, table, **data_for(family)[1]), fewer, 1e-6)


@pytest.mark.parametrize("more", [{"levels": [0.004, 0.01, 0.05]}, {"horizons": [1, 5]}])
def test_combinations_keep_their_rows(more):
    models, one, how = ["ewma", "hs"], market(400)["sp500"], ["average", "minimum-score"]
    fewer = rows("backtest", models, one, combine=how)
    assert_kept(rows("backtest", models, one, combine=how, **more), fewer)
    assert_kept(fewer, rows("backtest", models, one))


def test_select_describe_and_evaluate_keep_their_rows():
    one = market()["sp500"]
    ranked = [jaxrisk.select(m, one, inputs=ranges()) for m in (["ewma"], ["garchx-norm", "ewma"])]
    assert ranked[0]["loglik"].item() in list(ranked[1]["loglik"])
    alone, both = (
        jaxrisk.describe(each, sweeps=5) for each in (one, market()[["nasdaq", "sp500"]])
    )
    assert both.statistics["sp500"].equals(alone.statistics["sp500"])
    assert both.change_points["sp500"].equals(alone.change_points["sp500"])
    var = riskmetrics(one)
    short, full = (jaxrisk.evaluate(one, var, 1.25 * var, 0.05, full=f) for f in (False, True))
    pd.testing.assert_series_equal(full[short.index].drop("unreliable"), short.drop("unreliable"))


@pytest.mark.parametrize("model", ["ewma", slow("garch-norm"), slow("gjr-std+gpd")])
@pytest.mark.parametrize("crash", ["2018-02-05", "2007-02-27"])
def test_the_evening_of_a_crash(model, crash, sp500):
    returns = sp500[:crash][-WINDOW:]
    alone = rows("forecast", model, returns)
    for verb in ("forecast", "backtest"):
        assert_kept(rows(verb, model, returns, horizons=[1, 10]), alone, 1e-3)
