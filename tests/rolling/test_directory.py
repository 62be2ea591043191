"""Run directories: resuming, extending, refusing, and formats that must go on opening."""

import errno
import json
import logging
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.models import as_model
from jaxrisk.rolling import driver, sweep
from jaxrisk.rolling.archives import write_arrays

STORED = Path(__file__).parent.parent / "stored"


@pytest.fixture(scope="module")
def y(sp500):
    return sp500[-1100:]


def run(data, out=None, **settings):
    return jaxrisk.backtest("gjr-std", data, **{"devices": 1, "out": out} | settings)


def assert_same(a, b):
    pd.testing.assert_frame_equal(a.forecasts, b.forecasts, check_exact=True)
    pd.testing.assert_frame_equal(a.fits, b.fits, check_exact=True)


def snapshot(path):
    return {p: p.read_bytes() for p in path.rglob("*") if p.is_file()}


@pytest.fixture(scope="module")
def unbroken(y):
    return run(y)


@pytest.fixture(scope="module")
def finished(y, tmp_path_factory):
    return run(y, tmp_path_factory.mktemp("runs") / "first")


def test_the_directory_holds_what_the_call_returned(finished, unbroken):
    assert_same(jaxrisk.open_run(finished.path), unbroken)
    stored = pd.read_csv(finished.path / "summary.csv")
    np.testing.assert_allclose(stored["fz0"], unbroken.summary()["fz0"])
    assert json.loads((finished.path / "run.json").read_text())["format_version"] == 3
    assert "gjr-std" in (finished.path / "report.html").read_text()


def test_an_interrupted_sweep_resumes_to_the_same_results(
    y, unbroken, tmp_path, monkeypatch, caplog
):
    advance = driver.BlockRun.advance

    def interrupted(self, most):
        if self.step == 20:
            raise KeyboardInterrupt
        return advance(self, 10)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.BlockRun, "advance", interrupted)
        run(y, tmp_path)
    with pytest.raises(jaxrisk.InputError, match="unfinished"):
        jaxrisk.open_run(tmp_path)
    with caplog.at_level(logging.INFO, "jaxrisk"):
        assert_same(run(y, tmp_path), unbroken)
    assert "with 39 refits" in caplog.text  # three chains, from their step 19 on


def test_sigterm_saves_as_ctrl_c_does(y, unbroken, tmp_path, monkeypatch, caplog):
    advance = driver.BlockRun.advance

    def terminated(self, most):
        if self.step == 10:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(1)  # for the main thread to take it
        return advance(self, 10)

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(driver.BlockRun, "advance", terminated)
        run(y, tmp_path)
    assert stop.value.code == 143
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with caplog.at_level(logging.INFO, "jaxrisk"):
        assert_same(run(y, tmp_path), unbroken)
    assert "with 39 refits" in caplog.text


def test_a_run_keeps_its_chain_length_on_other_hardware(y, tmp_path):
    settings = {"window": 40, "devices": 1}
    jaxrisk.backtest("ewma", y[:60], out=tmp_path, chain_length=2, **settings)
    assert jaxrisk.backtest("ewma", y[:70], out=tmp_path, **settings).settings["chain_length"] == 2
    with pytest.raises(jaxrisk.InputError, match="chain_length is 2, not 32"):
        jaxrisk.backtest("ewma", y[:70], out=tmp_path, chain_length=32, **settings)


def test_a_full_disk_loses_nothing_that_was_finished(y, unbroken, tmp_path, monkeypatch):
    calls = iter(range(99))

    def until_full(arrays):
        yield from list(arrays)[:3]
        raise OSError(errno.ENOSPC, "No space left on device")

    def save(path, arrays):
        write_arrays(path, until_full(arrays) if next(calls) >= 5 else arrays)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(sweep, "CHECKPOINT_SECONDS", 0)
        patch.setattr("jaxrisk.rolling.parts.write_arrays", save)
        run(y, tmp_path)
    assert [p.suffix for p in (tmp_path / "parts" / "0").iterdir()] == [".npz"]
    assert_same(run(y, tmp_path), unbroken)


def test_new_days_cost_only_their_own_refits(y, unbroken, tmp_path, caplog):
    run(y[:-10], tmp_path)
    with caplog.at_level(logging.INFO, "jaxrisk"):
        assert_same(run(y, tmp_path), unbroken)
    assert "with 11 refits" in caplog.text  # and the one before, whose outcome is now known


def test_new_days_between_refits(y, tmp_path):
    settings = {"window": 40, "refit_every": 7, "levels": 0.01, "side": "short", "devices": 1}
    for length in (43, 120, 124, 200):
        extended = jaxrisk.backtest("ewma", y[:length], out=tmp_path, **settings)
    assert_same(extended, jaxrisk.backtest("ewma", y[:200], **settings))


def test_another_run_is_refused_and_left_alone(finished, y, tmp_path):
    before = snapshot(finished.path)
    for data, settings, message in [
        (y, {"window": 900}, "its window is 1000, not 900"),
        (y, {"starts": 9}, "its method"),
        (y[:-1], {}, "the data of sp500"),
        (y.mask(y.index == y.index[5], 0.5), {}, "the data of sp500"),
        (y.rename("other"), {}, "its series are sp500"),
    ]:
        with pytest.raises(jaxrisk.InputError, match=message):
            run(data, finished.path, **settings)
    run(y, finished.path)
    assert snapshot(finished.path) == before
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(jaxrisk.InputError, match="not empty"):
        run(y, tmp_path)
    assert list(tmp_path.iterdir()) == [tmp_path / "notes.txt"]


def test_a_run_of_format_1_opens_and_goes_on(sp500, tmp_path):
    stored = jaxrisk.open_run(STORED / "run-1")
    assert stored.models == ["gjr-std"]
    assert stored.summary()["n"].tolist() == [5, 5]
    assert list(stored.parameters()) == ["mu", "nu", "omega", "alpha", "gamma", "beta"]
    shutil.copytree(STORED / "run-1", tmp_path / "run")
    extended = run(sp500[:1010], tmp_path / "run")
    pd.testing.assert_frame_equal(extended.forecasts[:10], stored.forecasts[:10])
    np.testing.assert_allclose(
        extended.forecasts["var"], run(sp500[:1010]).forecasts["var"], rtol=1e-3
    )


def test_a_run_of_format_1_keeps_its_rule_of_combination(sp500, tmp_path):
    stored = jaxrisk.open_run(STORED / "run-1-combined").forecasts.dropna(subset="realized")
    out = shutil.copytree(STORED / "run-1-combined", tmp_path / "run")
    settings = {"window": 100, "levels": 0.05, "combine": "minimum-score", "devices": 1}
    for days in (410, 420):  # the second reads the manifest that the first wrote
        extended = jaxrisk.backtest(["ewma", "hs"], sp500[:days], out=out, **settings).forecasts
        both = stored.merge(extended, on=["model", "origin"])
        assert len(both) == len(stored) == 900
        np.testing.assert_allclose(both["var_x"], both["var_y"])


def test_a_fit_of_format_1_opens_and_forecasts_as_a_new_one(sp500):
    stored, fresh = jaxrisk.open_fit(STORED / "fit-1.json"), jaxrisk.fit("gjr-std", sp500[:1000])
    assert stored.loglik == pytest.approx(fresh.loglik, abs=1e-4)
    pd.testing.assert_frame_equal(stored.forecast(), fresh.forecast(), rtol=1e-3, atol=0)


def test_a_run_and_a_fit_of_format_2_open_and_go_on(sp500, tmp_path):
    y = sp500[:310]
    inputs = (y**2).ewm(span=5).mean().to_frame("rv")
    stored = jaxrisk.open_run(STORED / "run-2").forecasts
    shutil.copytree(STORED / "run-2", tmp_path / "run")
    models, out = ["garchx-norm", "ewma"], tmp_path / "run"
    extended = jaxrisk.backtest(models, y, window=300, inputs=inputs, out=out, devices=1)
    assert extended.settings["chain_length"] == 4
    assert extended.summary()["n"].eq(10).all()
    pd.testing.assert_frame_equal(extended.forecasts[:10], stored[:10])
    fit = jaxrisk.open_fit(STORED / "fit-2.json")
    np.testing.assert_allclose(fit.forecast()["var"], stored["var"][:2], rtol=1e-3)


def test_a_restriction_inside_a_wrapper_makes_another_run(sp500, tmp_path):
    tailed, settings = as_model("zero-ms2-garch-norm+gpd"), {"window": 300, "out": tmp_path}
    jaxrisk.backtest(tailed.share("alpha"), sp500[:300], **settings)
    with pytest.raises(jaxrisk.InputError, match="defined differently"):
        jaxrisk.backtest(tailed.share("beta"), sp500[:300], **settings)
