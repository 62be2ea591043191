"""What several test modules share."""

import functools
import json
import os
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

from jaxrisk.window import Window


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def once(function):
    """Compile quickly, for a function that is run once."""
    return eqx.filter_jit(function, compiler_options=_quick_options())


@functools.cache
def _quick_options():
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs).lower(1.0).compile(options)
    except jax.errors.JaxRuntimeError:  # a release of XLA that lacks the second
        options.popitem()
    return options


def window_of(values, init="sample"):
    """A window whose moments come from NumPy."""
    values = np.asarray(values)
    return Window(values, None, np.asarray(values.mean(0)), np.asarray(values.var(0)), init)


def simulated(model, size, seed, paths=1):
    """Series from a model, a column for each path, started from its long-run state."""
    with jax.enable_x64(True):
        start = window_of(np.array([-1.0, 1.0]), "unconditional")
        draw = eqx.filter_jit(lambda m, key: m.sample_paths(m.init(start), key, size + 200, paths))
        return np.asarray(draw(model, jax.random.key(seed)))[200:]


def published(name):
    """A table behind published estimates. Such files may not be shipped, so the test may skip."""
    folder = Path(os.environ.get("JAXRISK_PUBLISHED_DATA", "no folder"))
    for path in (folder / f"{name}.csv", folder.parent / f"{name}.csv"):
        if "JAXRISK_PUBLISHED_DATA" in os.environ and path.exists():
            table = pd.read_csv(path)
            return table.set_index(pd.to_datetime(table.pop("date"))) if "date" in table else table
    pytest.skip(f"set JAXRISK_PUBLISHED_DATA to a folder that has {name}.csv")
