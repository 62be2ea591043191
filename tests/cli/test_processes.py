"""Sweeps that are killed, and sweeps that two processes share over loopback."""

import os
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

import jaxrisk

FIT = "fit sp500 --from 2018 --model normal"
SWEEP = "backtest sp500 --from 2017-01-01 --window 250 --model ewma --model hs --devices 1"


@pytest.fixture
def start():
    started = []

    def start(out, *flags):
        command = [sys.executable, "-m", "jaxrisk", *SWEEP.split(), "--out", str(out), *flags]
        environment = os.environ | {"JAXRISK_HEARTBEAT_SECONDS": "10"}
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, env=environment, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_a_second_fit_prints_the_same_from_programs_loaded_ahead(tmp_path):
    command = [sys.executable, "-m", "jaxrisk", *FIT.split()]
    environment = os.environ | {"JAXRISK_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output([*command, "--json"], env=environment) for _ in "12")
    assert first == second
    assert len(list(tmp_path.glob("programs/task-*"))) == 1


def pair(start, out):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [
        start(out, "--coordinator", address, "--processes", "2", "--process-id", i) for i in "01"
    ]


def finish(process):
    message = process.communicate(timeout=600)[1]
    return process.returncode, message


def kill_at_first_part(process, out):
    while not list(out.glob("parts/*/*.npz")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.kill()
    process.wait()


@pytest.fixture(scope="module")
def unbroken(sp500):
    return jaxrisk.backtest(["ewma", "hs"], sp500["2017-01-01":], 250, devices=1).forecasts


def assert_resumes(start, out, unbroken):
    with pytest.raises(jaxrisk.InputError, match="unfinished"):
        jaxrisk.open_run(out)
    status, message = finish(start(out))
    assert status == 0, message
    assert "resumed" in message
    pd.testing.assert_frame_equal(jaxrisk.open_run(out).forecasts, unbroken, check_exact=True)


def test_a_killed_sweep_resumes_to_the_same_results(start, unbroken, tmp_path):
    kill_at_first_part(start(tmp_path), tmp_path)
    assert_resumes(start, tmp_path, unbroken)


def test_two_processes_equal_one(start, unbroken, tmp_path):
    for status, message in map(finish, pair(start, tmp_path)):
        assert status == 0, message
    assert len(list(tmp_path.glob("parts/0/*.npz"))) == 2
    pd.testing.assert_frame_equal(jaxrisk.open_run(tmp_path).forecasts, unbroken, check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_process_dies_the_other_stops_and_the_run_resumes(
    victim, start, unbroken, tmp_path
):
    processes = pair(start, tmp_path)
    kill_at_first_part(processes[victim], tmp_path)
    status, message = finish(processes[1 - victim])
    assert status != 0, message
    # Without its coordinator, process 0, JAX itself ends the process and gives its own message.
    assert ("another host has stopped" if victim else "another task died") in message
    assert_resumes(start, tmp_path, unbroken)
