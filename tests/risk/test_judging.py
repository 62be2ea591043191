"""The facts about each window, and the statuses that follow from them."""

import numpy as np
import pytest

import jaxrisk
from jaxrisk.risk.judging import statuses, yardsticks
from jaxrisk.risk.request import Request
from jaxrisk.status import Status


@pytest.mark.parametrize("expanding", [False, True])
@pytest.mark.parametrize("window", [30, 32, 47, 63, 200])
def test_yardsticks_are_those_of_each_window_alone(window, expanding):
    y = np.random.default_rng(0).normal(size=200)
    y[5], y[90:125] = 1e12, 0.0
    facts = yardsticks(y, None, window, expanding)
    for origin, end in enumerate(range(window, 201)):
        days = y[0 if expanding else end - window : end]
        stale = any(np.ptp(days[i : i + 25]) == 0 for i in range(len(days) - 24))
        status = Status.CONSTANT_WINDOW if np.ptp(days) == 0 else stale * Status.STALE_DATA
        largest, recent = np.abs(days - days.mean()).max(), np.abs(days[-10:]).max()
        expected = [days.mean(), days.std(ddof=1), largest, recent, status]
        np.testing.assert_allclose([a[origin] for a in facts], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("es", "status"), [(-14, Status.OK), (-159, Status.IMPLAUSIBLE), (-np.inf, Status.ES_UNDEFINED)]
)
def test_an_absurd_shortfall_marks_its_own_horizon(es, status):
    facts = yardsticks(np.random.default_rng(0).normal(size=100), None, 100)
    columns = {"var": np.array([[[-2.5], [-9.0]]]), "es": np.array([[[-3.0], [es]]])}
    columns |= {"mean": np.zeros(1), "status": np.zeros(1, int)}
    found = statuses(columns, facts, Request.checked(0.01, [1, 10], "long", 1000), False)
    assert found.tolist() == [[[Status.OK], [status]]]


@pytest.mark.parametrize(("var", "status"), [(-0.006, Status.IMPLAUSIBLE), (-0.9, Status.OK)])
def test_a_quantile_recursion_that_fell_to_zero_is_absurd(var, status):
    facts = yardsticks(np.random.default_rng(0).normal(0.2, 2, size=100), None, 100)
    columns = {"var": np.full((1, 1, 1), var), "es": np.full((1, 1, 1), 1.3 * var)}
    columns |= {"mean": np.full(1, np.nan), "status": np.zeros(1, int)}
    request = Request.checked(0.01, 1, "long", 1000)
    assert statuses(columns, facts, request, False, np.ones((1, 1), bool)).item() == status


@pytest.mark.slow
def test_a_variance_that_explodes_on_some_paths_is_not_ok(sp500):
    y = sp500[:"2018-03-09"]
    rows = jaxrisk.backtest("egarch-std", y[-130:], 100, levels=0.01, horizons=[1, 10]).forecasts
    assert set(rows["status"]) & {"implausible", "fallback"}
    assert rows["es"].min() > -70
