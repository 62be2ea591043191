import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

gc.set_threshold(100_000)  # tracing makes many objects and little garbage
jax.config.update("jax_num_cpu_devices", 2)
# Compiling is most of the suite's time, and many tests need the same programs.
CACHE = Path(__file__).parent.parent / ".jax_cache"
os.environ.setdefault("JAXRISK_CACHE_DIR", str(CACHE))
jax.config.update("jax_compilation_cache_dir", os.environ["JAXRISK_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The longest file goes first, so that no worker is left alone with it at the end."""
    items.sort(key=lambda item: item.path.name != "test_experiments.py")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Tests also compile by `jax.jit`, which the library's own check does not see."""
    from jaxrisk.runtime import mappings

    mappings.release_if_crowded()


@pytest.fixture
def x64():
    """For tests of the pure functions; the high-level verbs set their own precision."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def sp500():
    import jaxrisk

    return jaxrisk.load("sp500")


@pytest.fixture(scope="session")
def ranges():
    """Parkinson's variance of the S&P 500, as a table of inputs."""
    import numpy as np
    from arch.data import sp500

    prices = sp500.load()
    return ((100 * np.log(prices["High"] / prices["Low"])) ** 2 / np.log(16)).to_frame("range")
