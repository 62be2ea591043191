"""`make test-accelerators` runs these tests. Those that are not marked slow are CI's sample."""

import functools
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def with_compiler():
    """Gives the lines that a script of this folder prints, with a platform's compiler at hand."""
    targets = runpy.run_path(str(HERE.parents[1] / "benchmarks" / "targets.py"))

    @functools.cache
    def lines(platform, script, *arguments):
        if reason := targets["missing"](platform):
            (pytest.fail if targets["is_offered"](platform) else pytest.skip)(reason)
        return list(targets["with_compiler"](platform, HERE / script, *arguments))

    return lines
