"""`fit`, `backtest`, `select` and `models`, as a user types them."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.cli import main
from jaxrisk.models import as_model

LAST_1000 = ["sp500", "--from", "2015-01-12"]


def call(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


def test_fit_prints_the_librarys_numbers_as_json(capsys, sp500):
    status, out, _ = call(
        capsys, "fit", *LAST_1000, "--model", "gjr-std", "--json", "--side", "short"
    )
    record = json.loads(out)
    fit = jaxrisk.fit("gjr-std", sp500[-record["n_obs"] :])
    assert (status, record["model"], record["status"], record["n_obs"]) == (
        0,
        "gjr-std",
        "ok",
        1000,
    )
    assert record["params"] == fit.params.to_dict()
    dated = fit.forecast(side="short").assign(origin="2018-12-31", date="2019-01-01")
    assert record["forecast"] == dated.to_dict("records")


def test_select_prints_a_ranking(capsys):
    _, out, _ = call(capsys, "select", *LAST_1000, "--model", "ewma", "--model", "gjr-std", "--csv")
    assert [line.split(",")[0] for line in out.splitlines()] == ["model", "gjr-std", "ewma"]


def test_a_sweep_file_runs_from_anywhere_and_flags_override_it(capsys, tmp_path, sp500):
    sp500[-300:].rename("=1+1").to_csv(tmp_path / "returns.csv")
    (tmp_path / "sweep.toml").write_text(
        'sources = ["returns.csv"]\nmodels = ["hs", "normal"]\nwindow = 100\nlevels = [0.05]\n'
        'returns = true\nout = "run"\ndevices = 1\ncombine = ["average"]\n'
    )
    status, out, _ = call(capsys, "backtest", tmp_path / "sweep.toml", "--window", 250)
    run = jaxrisk.open_run(tmp_path / "run")
    assert (status, run.settings["window"], run.models) == (0, 250, ["hs", "normal", "average"])
    by_model = run.forecasts.pivot(index="origin", columns="model", values="var")
    np.testing.assert_allclose(by_model["average"], (by_model["hs"] + by_model["normal"]) / 2)
    assert f"{by_model['hs'].iloc[-1]:.5g}" in out
    assert not pd.read_csv(tmp_path / "run" / "summary.csv")["series"][0].startswith("=")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("windw = 3", "did you mean 'window'"),
        ('window = "long"', "window cannot be 'long'"),
        ("expanding = 1", "true or false"),
        ("window = ", "Invalid value"),
        ('[grid]\nlaws = ["stdd"]', "did you mean 'std'"),
    ],
)
def test_a_bad_sweep_file_is_named(content, message, capsys, tmp_path):
    (tmp_path / "sweep.toml").write_text(content)
    status, _, err = call(capsys, "backtest", tmp_path / "sweep.toml")
    assert status == 2
    assert message in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("backtest sp500 --window 9999", "longer than the data"),
        ("backtest sp500 --model gjr-sdt", "did you mean 'std'"),
        ("backtest sp500 --level 0.99", "type 0.01"),
        ("backtest sp500 --coordinator 127.0.0.1:1 --out x", "go together"),
        ("fit sp500 --from 2018-12-20", "too few observations"),
        ("fit sp500 --draws 10", "for method 'mle'"),
        ("fit sp500 --weights a=1", "portfolio model"),
        ("fit missing.csv", "missing.csv"),
    ],
)
def test_a_mistake_exits_with_2_and_one_message(arguments, message, capsys):
    status, out, err = call(capsys, *arguments.split())
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1]


def test_every_example_of_the_models_command_is_a_model(capsys):
    examples = re.search(r"Examples:(.*)", call(capsys, "models")[1])[1].split()
    assert [as_model(name).name for name in examples] == examples != []


def test_help_loads_nothing_heavy_and_imports_start_no_backend():
    code = """
import contextlib, sys
from jaxrisk.cli import COMMANDS, main
for command in COMMANDS:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert not {"jax", "pandas", "numpy"} & set(sys.modules)
import jax, jaxrisk
jaxrisk.fit, jaxrisk.backtest, jaxrisk.models.as_model("ar1-ms2-gjr-sstd+gpd")
assert not jax.config.jax_enable_x64
jax.config.update("jax_num_cpu_devices", 3)  # refused once the backend has started
"""
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_sweep_file_is_read_in_any_unicode_encoding(capsys, tmp_path, encoding):
    (tmp_path / "sweep.toml").write_bytes("# Zürich\r\nwindow = 9999\r\n".encode(encoding))
    assert "window of 9,999 is longer" in call(capsys, "backtest", tmp_path / "sweep.toml")[2]
