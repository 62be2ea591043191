"""What release 0.3.0 stored opens whole, and its runs take new days.

The samples were made by these same calls, on the first `STORED_DAYS`. The amended one began with a
wrong return, whose forecasts it keeps.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxrisk

STORED = Path(__file__).parent / "stored"
WINDOW, STORED_DAYS, ALL_DAYS = 250, 256, 262
BOOK = pd.DataFrame({"desk": ["a", "b"], "asset": ["sp500", "nasdaq"], "value (USD)": [5e6, -4e6]})
RUNS = {
    "run-3-amended": {"models": ["garch-norm", "thin-ewma"]},
    "run-3-book": {"models": "dcc-ewma", "positions": BOOK, "by": "desk", "contributions": True},
    "run-3-recommended": {"models": "recommended"},
}
FITS = {"fit-3-tail": "thin-garch-norm+gpd", "fit-3-gaps": "dcc-ewma"}

pytestmark = pytest.mark.filterwarnings("ignore::jaxrisk.JaxriskWarning")


def table(days):
    returns = pd.DataFrame({name: jaxrisk.load(name) for name in ("sp500", "nasdaq")})[:days]
    returns.iloc[100:103, 1] = np.nan
    return returns


def backtest(name, returns, out=None):
    settings = {"window": WINDOW, "levels": 0.05, "chain_length": 4, "out": out} | RUNS[name]
    return jaxrisk.backtest(settings.pop("models"), returns, **settings)


def fitted(name):
    returns = table(STORED_DAYS)
    return jaxrisk.fit(FITS[name], returns if name == "fit-3-gaps" else returns["sp500"])


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_opens(name):
    run = jaxrisk.open_run(STORED / name)
    assert run.manifest["format_version"] == 3
    assert run.latest()["var"].lt(0).all()
    assert set(run.summary()["series"]) == set(run.series)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * ("amended" not in name)) for name in RUNS],
)
def test_a_stored_run_takes_new_days(name, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrisk.report.write_report", lambda run: None)
    copy = shutil.copytree(STORED / name, tmp_path / "run")
    stored = jaxrisk.open_run(STORED / name).forecasts
    resumed = backtest(name, table(ALL_DAYS), copy).forecasts
    last = stored["origin"].max()
    earlier = (rows[rows["origin"] < last].reset_index(drop=True) for rows in (resumed, stored))
    pd.testing.assert_frame_equal(*earlier)
    # A network's training turns on the last bit, so other processors give other weights.
    rtol = 0.1 if "recommended" in name else 5e-4
    fresh = backtest(name, table(ALL_DAYS)).forecasts
    np.testing.assert_allclose(resumed[["var", "es"]], fresh[["var", "es"]], rtol)
    for kept in (STORED / name).glob("superseded.parquet"):
        pd.testing.assert_frame_equal(pd.read_parquet(copy / kept.name), pd.read_parquet(kept))


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_opens_as_the_fit_that_it_was(name):
    opened, fresh = jaxrisk.open_fit(STORED / f"{name}.json"), fitted(name)
    pd.testing.assert_series_equal(opened.params, fresh.params, rtol=5e-3, atol=1e-4)
    np.testing.assert_allclose(opened.forecast()["var"], fresh.forecast()["var"], 5e-4)
