"""Late prices, hedges, gaps and closing times, each of which once gave a wrong `ok`."""

import jax
import numpy as np
import pandas as pd
import pytest
from invariance_support import slow, told

import jaxrisk
from jaxrisk.risk import doubts
from jaxrisk.risk.request import Request
from jaxrisk.status import Status, restored_codes, stored_codes
from jaxrisk_kernels.numerics import gaps
from jaxrisk_kernels.numerics.shrinkage import shrunk_moments

pytestmark = pytest.mark.filterwarnings("ignore::jaxrisk.JaxriskWarning")
RNG = np.random.default_rng(0)
NEWS = RNG.normal(size=1001)
LAGGED = pd.DataFrame(
    {"west": NEWS[1:], "east": 0.3 * NEWS[1:] + 0.7 * NEWS[:-1] + 0.5 * RNG.normal(size=1000)}
)


def crash(late):
    table = pd.DataFrame({name: jaxrisk.load(name) for name in ("sp500", "nasdaq")})
    table = table[:"2018-02-05"][-1000:].copy()
    table.iloc[len(table) - late :, 1] = np.nan
    return table


@pytest.mark.slow
def test_a_late_price_keeps_its_risk_and_is_named():
    found = {
        late: told(lambda n=late: jaxrisk.forecast("fhs", crash(n), weights={"nasdaq": 1.0}))
        for late in (0, 1, 10)
    }
    assert set(found[0][0]["status"]) == {"ok"}
    for late in (1, 10):
        rows, notes = found[late]
        assert set(rows["status"]) == {"late_price: nasdaq"}
        assert "late prices: nasdaq (last on 2018-0" in notes
        assert rows["filled"][0] == pytest.approx(late / 1000)
        # The position has lost about what the complete data shows, and has tomorrow's risk too.
        lost = crash(0)["nasdaq"][-late:].sum()
        assert rows["var"][0] == pytest.approx(lost + found[0][0]["var"][0], rel=0.25)
    cash = jaxrisk.forecast("fhs", crash(10), weights={"nasdaq": 1.0}, delisted="nasdaq")
    assert (cash["var"].tolist(), set(cash["status"])) == ([0, 0], {"ok"})


@pytest.mark.parametrize("side", ["long", "short"])
def test_the_unseen_days_of_an_independent_asset_add_as_days_do(side):
    table, sign = np.random.default_rng(1).normal(size=(1000, 3)), 1 if side == "short" else -1
    table[-8:, 0] = np.nan
    risk = {"var": np.full((1, 1, 1), sign * 2.6), "es": np.full((1, 1, 1), sign * 3.45)}
    held = np.broadcast_to([1.0, 0, 0], table.shape)
    columns = risk | {"status": np.zeros((1, 1, 1), int)}
    found = doubts.with_doubts(columns, table, held, Request((0.01,), (1,), side, 0), 1000, False)
    assert found["status"].item() == Status.LATE_PRICE
    for name, values in risk.items():
        assert found[name].item() == pytest.approx(3 * values.item(), rel=0.2)


def test_a_lag_is_found_where_it_is_and_only_there():
    lag = doubts.lag_of(LAGGED.to_numpy(), np.array([1.0, -1.0]))
    assert (lag.follower, lag.leader, lag.effect < 0) == (1, 0, True)
    assert lag.matters((1, 10)).tolist() == [False, True]
    assert doubts.lag_of(LAGGED.to_numpy(), np.array([0.0, 1.0])) is None
    assert doubts.lag_of(crash(0).to_numpy(), np.array([1.0, -1.0])) is None
    for seed in range(20):
        table = np.random.default_rng(seed).standard_t(3, (500, 30))
        assert doubts.lag_of(table + table[:, :1], np.ones(30)) is None


@pytest.mark.slow
def test_closing_times_flag_only_the_longer_horizon():
    ask = {"levels": 0.01, "horizons": [1, 10], "weights": [1, -1], "paths": 2000}
    rows, notes = told(lambda: jaxrisk.fit("fhs-ewma", LAGGED).forecast(**ask))
    assert rows["status"].tolist() == ["ok", "lagged_dependence: east lags west"]
    assert "east follows west with a lag of one day" in notes
    run, notes = told(lambda: jaxrisk.backtest("fhs-ewma", LAGGED, 999, **ask))
    assert run.forecasts["status"].tolist() == ["ok", "lagged_dependence"] * 2
    assert "east follows west" in notes


def test_stored_statuses_keep_the_numbers_of_earlier_releases():
    then = [Status.STALE_DATA, Status.ES_UNDEFINED, Status.IMPLAUSIBLE, Status.FAILED]
    assert stored_codes(np.array(then)).tolist() == [5, 6, 8, 10]
    assert restored_codes(stored_codes(np.array(list(Status)))).tolist() == list(Status)


def market(size, days, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(days, size)) + rng.normal(size=(days, 1)) * np.linspace(0, 1, size)


@pytest.mark.parametrize(
    ("size", "days", "members"), [(20, 500, 1), (20, 500, 10), slow(300, 200, 1)]
)
def test_shrinkage_spares_a_fund_and_an_index_of_many(x64, size, days, members):
    values, hedge = market(size, days), np.zeros(size)
    hedge[0], hedge[-members:] = -1, 1 / members
    values[:, 0] = values[:, -members:].mean(axis=1) + 0.02 * market(1, days, 1)[:, 0]
    target, intensity = jax.jit(shrunk_moments)(values, np.int32(days), np.ones(size, bool))
    assert intensity > 0.02
    assert hedge @ np.asarray(target) @ hedge == pytest.approx(0.02**2, rel=0.25)
    assert np.linalg.eigvalsh(target)[0] > 0


@pytest.mark.parametrize("fill", [gaps.filled, gaps.bridged])
def test_a_gap_keeps_a_hedge_whether_or_not_the_next_return_spans_it(x64, fill):
    values = market(8, 600).T
    values[1] = values[0] + 0.02 * market(1, 600, 1)[:, 0]
    values[1, 103] += values[1, 100:103].sum()
    values[1, 100:103] = values[0, 300] = values[1, :50] = values[:2, 400] = np.nan
    found = np.asarray(jax.jit(fill)(values, np.isfinite(values), 12.0)[0])
    assert np.isnan(found).sum() == (2 if fill is gaps.bridged else 0)
    assert np.nanmax(np.abs(found[1] - found[0])) < 0.1
    assert (found[1] - found[0])[:50].std() == pytest.approx(0.02, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dcc@composite", "fhs", "dcc", "virtual-dcc", "copula-gaussian"])
def test_other_columns_and_gaps_leave_a_tight_hedge_alone(model):
    rng, index = np.random.default_rng(0), jaxrisk.load("sp500")[-1000:]
    pair = pd.DataFrame({"index": index, "fund": index + 0.04 * rng.normal(size=1000)})
    count = 3 if "copula" in model else 15
    others = {f"x{k}": k / (count - 1) * index + rng.standard_t(5, 1000) for k in range(count)}
    wide = pair.assign(**others)
    holes, young, halted = wide.copy(), wide.copy(), wide.copy()
    holes.iloc[100::200, 1] = young.iloc[:500, 1] = halted.iloc[700:730, 1] = np.nan
    halted.iloc[730, 1] = wide.iloc[700:731, 1].sum()
    own, *rest = (
        jaxrisk.fit(model, table).forecast(0.01, weights={"index": -1, "fund": 1}).iloc[0]
        for table in (pair, wide, holes, young, halted)
    )
    for row in rest:
        assert row["status"] == "ok"
        assert [row["var"], row["es"]] == pytest.approx([own["var"], own["es"]], rel=0.2)


@pytest.mark.parametrize("model", ["mvnormal", slow("factor1")])
def test_a_model_that_misses_a_tight_hedge_says_so(model):
    values = market(6, 500)
    values[:, [1, 3]] = values[:, [0, 2]] + 0.03 * market(2, 500, 1)
    fit = jaxrisk.fit(model, pd.DataFrame(values, columns=list("abcdef")))
    found = [fit.forecast(0.01, weights={k: 1, j: -1}).iloc[0] for k, j in ("ab", "cd", "ef")]
    # One factor can follow one pair, and not both.
    missed = [row for row in found[:2] if row["var"] < -0.3]
    assert len(missed) == (model == "factor1")
    flagged = [row for row in found if row["status"] != "ok"]
    assert [row["status"] for row in flagged] == ["loose_hedge"] * len(missed)
