"""Null laws that lengths share, and the summary of one group at a time."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from jaxrisk.evaluation import nulls, summarise
from jaxrisk.evaluation.summary import KEYS, Backtest, summary_rows, summary_table

MODELS = {"right": 1.0, "mild": 0.9}


@pytest.mark.parametrize(("level", "n"), [(0.01, 1043), (0.05, 1122), (0.25, 891)])
def test_shared_laws_give_the_p_values_of_the_length_itself(
    level, n, normal_forecasts, monkeypatch
):
    table = normal_forecasts(MODELS, n + 1, series=range(15), levels=[level])
    assert nulls.simulated_length(n, level) == 1000
    shared = summarise(table).filter(regex="_p$")
    monkeypatch.setattr(nulls, "FEWEST_SHARING_DAYS", np.inf)
    own = summarise(table).filter(regex="_p$")
    simulated = list(own.filter(regex="sim|verdict"))
    pd.testing.assert_frame_equal(shared.drop(columns=simulated), own.drop(columns=simulated))
    # Each of the two simulations has a standard error of up to 0.016.
    assert (shared - own)[simulated].abs().mean().max() < 0.03


def test_many_lengths_need_few_simulations():
    for level in (0.01, 0.05):
        assert len({nulls.simulated_length(n, level) for n in range(1000, 4001)}) <= 17


def test_rows_made_in_threads_equal_the_summary(normal_forecasts):
    table = normal_forecasts(MODELS, series="abc", levels=[0.01, 0.05]).assign(crps=1.5)
    table.loc[::7, "status"] = "not_converged"

    def row(group):
        key, days = dict(zip(KEYS, group[0], strict=True)), group[1]
        arrays = {name: days[name].to_numpy() for name in days.columns.difference(KEYS)}
        arrays["flagged"] = arrays.pop("status") != "ok"
        return summary_rows([Backtest(key, arrays, slice(None), arrays.pop("date"))])[0]

    with ThreadPoolExecutor(4) as threads:
        rows = threads.map(row, table.groupby(KEYS, sort=False))
        pd.testing.assert_frame_equal(summary_table(rows), summarise(table))


@pytest.mark.parametrize(
    "written",
    [
        lambda dates: dates,
        lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates.astype(str),
        lambda dates: dates.astype("int64"),
    ],
)
def test_a_shuffled_table_is_judged_in_date_order(written, normal_forecasts):
    table = normal_forecasts(MODELS)
    table["date"] = written(table["date"])
    shuffled = summarise(table.sample(frac=1, random_state=0)).set_index("model")
    pd.testing.assert_frame_equal(shuffled.loc[list(MODELS)], summarise(table).set_index("model"))


@pytest.mark.parametrize(("horizon", "full"), [(1, False), (3, False), (2, True)])
def test_a_row_is_exactly_the_same_alone_and_among_others(horizon, full):
    rng, tables = np.random.default_rng(0), []
    for n in (1, 2, 9, 12, 60, 520, 530):
        for model, size in {"right": 1, "never hit": 0.01, "always hit": 50, "gaps": 1}.items():
            scale = np.exp(0.05 * rng.normal(size=n).cumsum())
            y = size * scale * rng.normal(size=n)
            days = pd.DataFrame({"realized": y, "var": -1.645 * scale, "es": -2.063 * scale})
            days = days.assign(volatility=scale, pit=ndtr(y / scale))
            days = days.mask(rng.random(days.shape) < 0.3 * (model == "gaps"))
            tables.append(days.assign(series=n, model=model, horizon=horizon, level=0.05))
    alone = pd.concat([summarise(table, full=full) for table in tables], ignore_index=True)
    together = summarise(pd.concat(tables), full=full)
    pd.testing.assert_frame_equal(together, alone, check_exact=True)
