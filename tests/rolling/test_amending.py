"""An amended run equals a fresh one, and a killed sweep resumes to the same tables."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.rolling import driver, pipeline, sweep, workers

SETTINGS = {"window": 100, "levels": 0.05, "chain_length": 8}


@pytest.fixture
def panel():
    y = jaxrisk.load("sp500")
    return {"a": y[-200:], "b": 2 * y[-400:-230], "c": -y[-150:]}


@pytest.fixture
def refits(monkeypatch):
    counts, advance = [], driver.BlockRun.advance

    def counted(self, most):
        counts.append(advance(self, most))
        return counts[-1]

    monkeypatch.setattr(driver.BlockRun, "advance", counted)
    monkeypatch.setattr("jaxrisk.verbs._write_report", lambda run: None)
    return counts


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.forecasts, other.forecasts)
    pd.testing.assert_frame_equal(one.fits, other.fits)
    pd.testing.assert_frame_equal(one.summary(), other.summary())


def test_further_models_and_series_cost_only_their_own_refits(panel, refits, tmp_path):
    two = {name: panel[name] for name in "ab"}
    jaxrisk.backtest(["ewma", "hs"], two, out=tmp_path, **SETTINGS)
    for models, data, cost in (("normal", two, 101 + 71), ("hs", {"c": panel["c"]}, 3 * 51)):
        with pytest.raises(jaxrisk.InputError, match="amend"):
            jaxrisk.backtest(models, data, out=tmp_path, **SETTINGS)
        refits.clear()
        amended = jaxrisk.backtest(models, data, out=tmp_path, amend=True, **SETTINGS)
        assert cost <= sum(refits) < cost + 30  # a chain of each stored model is checked
    assert_same(amended, jaxrisk.backtest(["ewma", "hs", "normal"], panel, **SETTINGS))
    assert not (tmp_path / "superseded.parquet").exists()


def test_a_correction_keeps_the_forecasts_that_it_replaces(panel, refits, tmp_path):
    before = jaxrisk.backtest("normal", panel, out=tmp_path, **SETTINGS).forecasts
    panel["a"] = panel["a"].copy()
    panel["a"].iloc[-20] = -4.0
    with pytest.raises(jaxrisk.InputError, match=f"{panel['a'].index[-20].date()}.*amend"):
        jaxrisk.backtest("normal", panel, out=tmp_path, **SETTINGS)
    refits.clear()
    amended = jaxrisk.backtest("normal", panel, out=tmp_path, amend=True, **SETTINGS)
    assert sum(refits) < 50
    assert_same(amended, jaxrisk.backtest("normal", panel, **SETTINGS))
    kept = pd.read_parquet(tmp_path / "superseded.parquet")
    changed = before[(before["series"] == "a") & (before["origin"] >= panel["a"].index[-21])]
    np.testing.assert_array_equal(kept[["var", "realized"]], changed[["var", "realized"]])


def use_a_worker(monkeypatch):
    monkeypatch.setattr(pipeline, "_LEAST_ROWS", 1)
    monkeypatch.setattr(workers, "_ROWS_WORTH_A_PROCESS", 50)
    monkeypatch.setattr(workers, "_OWN_CORES", 1)
    monkeypatch.setattr(workers, "_ENOUGH_PROCESSES", 1)
    monkeypatch.setattr(workers, "cores", lambda: 2)


def test_worker_processes_give_the_same_tables(panel, refits, tmp_path, monkeypatch):
    alone = jaxrisk.backtest("ewma", panel, **SETTINGS)
    use_a_worker(monkeypatch)
    monkeypatch.setattr(workers, "finished", None)  # so that only the worker can make them
    assert_same(jaxrisk.backtest("ewma", panel, out=tmp_path, **SETTINGS), alone)


@pytest.mark.parametrize("program", ["pass", "import os; os.read(0, 1)"])
def test_a_worker_that_dies_loses_no_rows(program, panel, refits, tmp_path, monkeypatch):
    alone = jaxrisk.backtest("ewma", panel, **SETTINGS)
    started = "import sys; from jaxrisk.rolling.workers import _send; _send(0, sys.stdout.buffer)"
    monkeypatch.setattr(
        workers, "_PROGRAM", program if program == "pass" else f"{started}; {program}"
    )
    use_a_worker(monkeypatch)
    assert_same(jaxrisk.backtest("ewma", panel, out=tmp_path, **SETTINGS), alone)


def test_the_devices_keep_only_a_little_ahead_of_the_tables(sp500, refits, tmp_path, monkeypatch):
    many = {str(k): sp500[k : 1100 + k] for k in range(12)}
    saved, save, finish = [], sweep.Sweep._save, workers.finished

    def counted(self, run, parts, block):
        saved.append(block)
        save(self, run, parts, block)

    def slowly(rules, series):
        time.sleep(0.3 * (series.sources[0].name == "0"))
        ahead.append(saved[-1].chains[0, 0] - int(series.sources[0].name))
        return finish(rules, series)

    ahead = []
    monkeypatch.setattr(sweep.Sweep, "_save", counted)
    monkeypatch.setattr(workers, "finished", slowly)
    monkeypatch.setattr(pipeline, "_LEAST_ROWS", 1)
    monkeypatch.setattr(sweep, "_MOST_REFITS_AHEAD", 1)
    run = jaxrisk.backtest("ewma", many, 100, out=tmp_path, lanes=8, devices=1, levels=0.05)
    assert len(saved) == len(run.series) == 12
    assert max(ahead) <= 1


def test_a_worker_imports_no_jax():
    code = "import jaxrisk.rolling.workers, jaxrisk.evaluation.summary"
    code += "; import sys; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


SWEEP = """
import sys, jaxrisk, jaxrisk.verbs
from jaxrisk.rolling import pipeline, sweep
jaxrisk.verbs._write_report = lambda run: None
sweep.CHECKPOINT_SECONDS, pipeline._LEAST_ROWS = 0.02, 1
y = jaxrisk.load("sp500")
panel = {str(k): y[40 * k : 700 + 55 * k] for k in range(12)}
print(flush=True)
jaxrisk.backtest(["garch-norm", "ewma"], panel, window=300, levels=0.05, out=sys.argv[1])
"""


@pytest.mark.slow
def test_twenty_kills_at_random_moments(tmp_path):
    def swept(name, seconds=None):
        command = [sys.executable, "-c", SWEEP, str(tmp_path / name)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            started = time.monotonic()
            try:
                assert process.wait(seconds) == 0
            except subprocess.TimeoutExpired:
                process.kill()
                return None
        return time.monotonic() - started

    swept("compiling")
    whole, rng, kills, folder = swept("whole"), np.random.default_rng(0), 0, 0
    while kills < 20:
        if swept(str(folder), rng.uniform(0.2, 1) * whole) is None:
            kills += 1
            if kills % 4:
                continue
            swept(str(folder))
        assert_same(*(jaxrisk.open_run(tmp_path / name) for name in (str(folder), "whole")))
        folder += 1


@pytest.mark.parametrize("spoil", [lambda y: y[-5:], lambda y: y[-150:], lambda y: y.mask(y > 2)])
def test_an_amendment_loses_no_history(panel, refits, spoil, tmp_path):
    before = jaxrisk.backtest("ewma", panel, out=tmp_path, **SETTINGS).forecasts
    with pytest.raises(jaxrisk.InputError, match=r"200 returns of a, .* whole corrected history"):
        jaxrisk.backtest("ewma", {"a": spoil(panel["a"])}, out=tmp_path, amend=True, **SETTINGS)
    pd.testing.assert_frame_equal(jaxrisk.open_run(tmp_path).forecasts, before)


@pytest.mark.parametrize("amend", [False, True])
@pytest.mark.parametrize("days", [1, 60])
def test_an_export_of_a_fixed_length_does_not_eat_the_record(sp500, refits, days, amend, tmp_path):
    before = jaxrisk.backtest("ewma", sp500[:200], out=tmp_path, **SETTINGS).forecasts
    with pytest.raises(jaxrisk.InputError, match="now begins later") as refusal:
        jaxrisk.backtest("ewma", sp500[days : 200 + days], out=tmp_path, amend=amend, **SETTINGS)
    assert "--amend" not in str(refusal.value)
    pd.testing.assert_frame_equal(jaxrisk.open_run(tmp_path).forecasts, before)
