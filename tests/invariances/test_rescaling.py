"""Rescaling the returns, or the positions, rescales the results and changes no status."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from invariance_support import (
    WEIGHTS,
    assert_same,
    cases,
    data_for,
    examples,
    market,
    ranges,
    riskmetrics,
    rows,
    usual_rows,
)

import jaxrisk

FACTORS = st.sampled_from([0.01, 1e4, 1e-4, 7.3])


OTHER_MINIMUM = pytest.mark.xfail(strict=True, reason="the search ends at another local minimum")


def marked(case):
    known = [OTHER_MINIMUM] * (case.id in ("caviar-sav-backtest", "caviar-sav-command"))
    return pytest.param(*case.values, id=case.id, marks=[*case.marks, *known])


# `apply` keeps parameters that have the unit of the first returns.
@pytest.mark.parametrize(
    "family, verb", [marked(case) for case in cases(("fit", "forecast", "backtest", "command"))]
)
@examples(3)
@given(factor=FACTORS)
def test_rescaled_returns(family, verb, factor):
    returns, options = data_for(family)
    if family.inputs:
        options["inputs"] *= factor**2
    found = rows(verb, family.model, factor * returns, **options)
    assert_same(found, usual_rows(family, verb), family.precision, factor)


@pytest.mark.parametrize("family, verb", cases(only=lambda family: family.portfolio))
@examples(3)
@given(factor=st.sampled_from([1e9, 1e-6, 3.0]))
def test_rescaled_positions(family, verb, factor):
    weights = {asset: factor * weight for asset, weight in WEIGHTS.items()}
    found = rows(verb, family.model, market(), weights=weights)
    assert_same(found, usual_rows(family, verb), 1e-6, factor)


@examples(2)
@given(factor=FACTORS)
def test_combinations_scale(factor):
    models, options = ["ewma", "hs"], {"combine": ["average", "minimum-score"]}
    found, usual = (rows("backtest", models, f * market(400), **options) for f in (factor, 1))
    assert_same(found, usual, 1e-6, factor)


@examples(2)
@given(factor=FACTORS)
def test_verdicts_and_rankings_have_no_unit(factor):
    one = market()["sp500"]
    var = riskmetrics(one)
    found, usual = (jaxrisk.evaluate(f * one, f * var, 1.25 * f * var, 0.05) for f in (factor, 1))
    chances = [name for name in usual.index if name.endswith("_p")]
    assert len(chances) > 2
    np.testing.assert_allclose(found[chances].astype(float), usual[chances].astype(float), 1e-6)
    found, usual = (jaxrisk.describe(f * one, sweeps=5).tests["p"] for f in (factor, 1))
    np.testing.assert_allclose(found, usual, 1e-4, 1e-9)
    found, usual = (
        jaxrisk.select(["ewma", "garchx-norm"], f * one, inputs=f**2 * ranges())["loglik"]
        for f in (factor, 1)
    )
    np.testing.assert_allclose(found + len(one) * np.log(factor), usual, atol=1e-3)
