"""A type checker knows which kind of fit a method returns, and accepts the manual's examples."""

import subprocess
import sys

import pytest
from manual_support import ROOT, programs

PROGRAM = """
from typing import assert_type

import pandas as pd

import jaxrisk
from jaxrisk.distributions import StudentT
from jaxrisk.models import GARCH

y = pd.Series([1.0])
model = GARCH(StudentT(5.0), omega=0.1)
assert_type(jaxrisk.fit(model, y), jaxrisk.Fit)
assert_type(jaxrisk.fit(model, y, "nuts"), jaxrisk.BayesianFit)
assert_type(jaxrisk.fit(model, y, method=jaxrisk.SMC()), jaxrisk.SMCFit)
assert_type(jaxrisk.fit(model, y, jaxrisk.Bootstrap(jaxrisk.MLE(), 9)), jaxrisk.BootstrapFit)
assert_type(jaxrisk.fit(model, {"a": y}, method=jaxrisk.Pooled()), jaxrisk.PooledFit)
assert_type(jaxrisk.fit_many(model, {"a": y})["a"], jaxrisk.Fit)
"""


@pytest.mark.slow
def test_the_kind_of_fit_follows_from_the_method(tmp_path):
    (path := tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", str(path)]
    result = subprocess.run(command, cwd=ROOT, capture_output=True)
    assert result.returncode == 0, result.stdout.decode()


@pytest.mark.slow
def test_the_examples_of_the_manual_have_the_right_types(tmp_path):
    for page, code, _ in programs():
        name = "_".join(page.relative_to(ROOT).with_suffix(".py").parts).replace("-", "_")
        (tmp_path / name).write_text(code)
    command = [sys.executable, "-m", "mypy", "--allow-untyped-defs", str(tmp_path)]
    result = subprocess.run(command, cwd=ROOT, capture_output=True)
    assert result.returncode == 0, result.stdout.decode()
