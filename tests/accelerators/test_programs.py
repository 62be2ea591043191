"""Every program of a real job compiles for an H100 and for a TPU, with neither at hand."""

import runpy
from pathlib import Path

import pytest

JOBS = runpy.run_path(str(Path(__file__).with_name("jobs.py")))["JOBS"]
SAMPLE = {"cuda": ["gjr-std", "ewma+gpd", "neural@pooled", "copula"], "tpu": ["hs"]}


def cases(platform):
    for job in JOBS:
        marks = [] if job in SAMPLE[platform] else [pytest.mark.slow]
        # A job's tests share one compilation, so they go to one worker.
        yield pytest.param(platform, job, marks=[*marks, pytest.mark.xdist_group(platform + job)])


@pytest.mark.parametrize(("platform", "job"), [*cases("cuda"), *cases("tpu")])
def test_every_program_compiles(platform, job, with_compiler):
    programs = with_compiler(platform, "compile_job.py", platform, job)
    assert programs
    assert [(each["program"], each["error"]) for each in programs if "error" in each] == []
    assert not any(each["calls the host"] for each in programs)


@pytest.mark.parametrize(("platform", "job"), list(cases("cuda")))
def test_no_program_launches_kernels_for_each_date(platform, job, with_compiler):
    programs = with_compiler(platform, "compile_job.py", platform, job)
    assert [(each["program"], each["by date"]) for each in programs if each["by date"]] == []


@pytest.mark.parametrize("form", ["plain", pytest.param("unrolled", marks=pytest.mark.slow)])
def test_a_loop_that_is_no_kernel_is_noticed(form, with_compiler, monkeypatch):
    monkeypatch.setenv("JAXRISK_LOOPS", form)
    programs = with_compiler.__wrapped__("cuda", "compile_job.py", "cuda", "ewma+fhs")
    reasons = " ".join(reason for each in programs for reason in each["by date"])
    assert ("an XLA loop" if form == "plain" else "that was asked for") in reasons
