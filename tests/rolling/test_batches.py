"""A sweep works on many series at once. No row shows how they were grouped."""

import errno

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxrisk
from jaxrisk.rolling import archives, directory, pipeline, plan, record

pytestmark = pytest.mark.filterwarnings("ignore::jaxrisk.errors.JaxriskWarning")
WINDOW = 60


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("jaxrisk.verbs._write_report", lambda run: None)


@pytest.fixture(scope="module")
def panel(sp500):
    """Each series' trouble lies at its ends, where it could spill into its neighbours' rows."""
    lengths = {"still": 200, "starts still": 170, "one window": WINDOW, "tick": 230, "thin": 150}
    series = {k: sp500.iloc[3 * n : 4 * n].copy() for k, n in lengths.items()}
    series["still"].iloc[-70:] = series["starts still"].iloc[:20] = 0
    series["tick"].iloc[[0, -8]] = 1e4
    series["thin"][np.random.default_rng(0).random(150) < 0.7] = 0
    return series | {"plain": sp500.iloc[:333]}


def tables(run):
    return run.forecasts, run.fits, run.summary()


def assert_identical(found, expected):
    for one, other in zip(tables(found), tables(expected), strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.mark.parametrize(
    "settings",
    [{}, {"expanding": True}, {"refit_every": 7, "horizons": [1, 3], "paths": 1000}],
    ids=["daily", "expanding", "weekly"],
)
def test_rows_are_those_of_each_series_alone(settings, panel, tmp_path, monkeypatch):
    def run(name):
        return jaxrisk.backtest(["ewma", "hs"], panel, WINDOW, out=tmp_path / name, **settings)

    together = run("together")
    assert {"ok", "stale_data"} < set(together.forecasts["status"])
    monkeypatch.setattr(pipeline, "_LEAST_ROWS", 1)
    monkeypatch.setattr(directory, "_SUMMARY_ROWS", 1)
    assert_identical(run("apart"), together)
    texts = {(tmp_path / name / "summary.csv").read_bytes() for name in ("together", "apart")}
    assert len(texts) == 1


def test_a_light_models_large_blocks_give_the_same_rows(sp500, tmp_path, monkeypatch):
    many = {str(k): sp500.iloc[k : 2000 + 90 * k] for k in range(5)}
    large = jaxrisk.backtest("ewma", many, WINDOW, out=tmp_path / "large", devices=1)
    monkeypatch.setattr(plan, "_LIGHT_BLOCK_DAYS", 1)
    small = jaxrisk.backtest("ewma", many, WINDOW, out=tmp_path / "small", devices=1)
    assert [len(list(tmp_path.glob(f"{k}/parts/0/*"))) for k in ("large", "small")] == [1, 2]
    assert_identical(large, small)


def test_the_files_hold_text_and_the_dates_own_zone(panel, tmp_path):
    zoned = {name: y.tz_localize("Asia/Tokyo") for name, y in panel.items()}
    jaxrisk.backtest("ewma", zoned, WINDOW, out=tmp_path)
    for name in ("forecasts", "fits"):
        schema = pq.read_schema(tmp_path / f"{name}.parquet")
        assert {schema.field(k).type for k in ("series", "model", "status")} == {pa.string()}
        assert schema.field("origin").type.tz == "Asia/Tokyo"


def test_unsigned_positions_stay_whole_numbers(panel, tmp_path):
    y = panel["plain"].to_numpy()
    both = {"a": y, "b": pd.Series(y[:200], np.arange(200, dtype=np.uint64))}
    run = jaxrisk.backtest("ewma", both, WINDOW, levels=0.05, out=tmp_path)
    assert run.forecasts["date"].dtype == np.int64
    assert run.summary()["basel_hit_dates"].str.fullmatch(r"\d+(, \d+)+").all()


def test_dates_that_a_run_cannot_record_are_refused(panel):
    days = np.datetime64("1500-01-01", "s") + np.arange(333) * np.timedelta64(1, "D")
    with pytest.raises(jaxrisk.InputError, match="old run from 1500 to 1500"):
        jaxrisk.backtest("ewma", panel | {"old": panel["plain"].set_axis(days)}, WINDOW)


def test_no_result_is_saved_without_the_data_that_it_came_from(panel, tmp_path, monkeypatch):
    def full(source):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"data\.npz: No space left"):
        patch.setattr(record, "_as_records", full)
        jaxrisk.backtest("ewma", panel, WINDOW, out=tmp_path / "run")
    assert not list(tmp_path.rglob("*.npz"))
    again = jaxrisk.backtest("ewma", panel, WINDOW, out=tmp_path / "run")
    assert_identical(again, jaxrisk.backtest("ewma", panel, WINDOW, out=tmp_path / "fresh"))


def test_numpy_reads_back_any_array_that_is_archived(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_BYTES_AT_ONCE", 20)
    table = np.arange(24.0).reshape(4, 6)
    arrays = {"a/number": 3, "empty": table[:0], "turned": table.T, "strided": table[:, ::2] > 5}
    arrays["records"] = np.ones(3, [("date", "i8"), ("values", "f4", (2,))])
    archives.write_arrays(tmp_path / "a.npz", arrays.items())
    with np.load(tmp_path / "a.npz") as stored:
        assert list(stored) == list(arrays)
        for name, array in arrays.items():
            np.testing.assert_array_equal(stored[name], np.asarray(array), strict=True)
