"""Devices of a kind share their programs, and later processes reuse them and their checks."""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from invariance_support import FAMILIES

import jaxrisk
from jaxrisk.models import as_model, core
from jaxrisk.runtime import compilation, program_store
from jaxrisk_kernels import compat
from jaxrisk_kernels.compiler.loops import scan_sum
from jaxrisk_kernels.compiler.time_loop import forms

# Four CPU devices stand in for GPUs. JAX's own log says what is traced and compiled.
COUNTING = """
import collections, json, logging, re, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.default_backend = lambda: "gpu"
seen = collections.Counter()

class Counter(logging.Handler):
    def emit(self, record):
        if found := re.match(r"Finished XLA compilation of jit.(.*). in", record.getMessage()):
            seen[found[1]] += 1

logging.getLogger("jax").handlers = [Counter()]
jax.config.update("jax_log_compiles", True)
import jaxrisk
{work}
print(json.dumps([seen, result]))
"""
SWEEP = """
y = np.random.default_rng(0).normal(size=(8, 300))
data = dict(zip("abcdefgh", y))
run = jaxrisk.backtest("ewma", data, 40, devices={devices}, chain_length=4, lanes=32)
result = run.forecasts["var"].sum()
"""
CHECKED = """
from user_models import Smoother
with jaxrisk.use_loops("kernel"):
    result = jaxrisk.forecast(Smoother(), np.sin(np.arange(60)), 60, devices=1)["var"].sum()
"""


def compiled_by(work, cache):
    path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"JAXRISK_CACHE_DIR": str(cache), "PYTHONPATH": path}
    command = [sys.executable, "-c", COUNTING.format(work=work)]
    return json.loads(subprocess.check_output(command, env=environment))


def kept(counts):
    return {name: count for name, count in counts.items() if name.startswith("kept_")}


def test_four_devices_compile_each_program_once_and_a_later_process_none(tmp_path):
    alone, expected = compiled_by(SWEEP.format(devices=1), "")
    first, found = compiled_by(SWEEP.format(devices=4), tmp_path)
    later, again = compiled_by(SWEEP.format(devices=4), tmp_path)
    assert kept(first) == kept(alone) != {}
    assert kept(later) == {}
    assert again == found == pytest.approx(expected, rel=1e-12)


def test_a_later_process_does_not_check_a_kernel_again(tmp_path):
    """A user's model is traced in each process, and so its loops ask for their checks."""
    (first, expected), (later, found) = (compiled_by(CHECKED, tmp_path) for _ in range(2))
    assert first["checked_kernel"] == len(list(tmp_path.glob("programs/check-*"))) > 0
    assert "checked_kernel" not in later
    assert found == expected


def test_devices_of_different_kinds_share_nothing(monkeypatch):
    monkeypatch.setattr(program_store, "kind_of", lambda device: (str(device.id),))
    monkeypatch.setattr(compat, "moved", lambda *_: pytest.fail("a program was moved"))
    doubled = compilation.compiled(lambda x: 2 * x)
    for device in jax.local_devices():
        with jax.default_device(device):
            result = doubled(np.float32(3))
        assert (result, result.devices()) == (6, {device})


def test_a_kernel_that_fails_at_its_real_size_is_unrolled(monkeypatch):
    sound = compat.compile_with

    def refusing(lowered, options):
        if choices[-1].form == "kernel":
            raise RuntimeError("Triton support is only enabled for Ampere GPUs and up")
        return sound(lowered, options)

    def total(xs):
        return scan_sum(lambda level, x: (level + x, level), jnp.float32(0), xs)

    monkeypatch.setattr(program_store, "directory", lambda: None)
    monkeypatch.setattr(compat, "compile_with", refusing)
    with (
        jaxrisk.use_loops("kernel"),
        forms.recording() as choices,
        pytest.warns(jaxrisk.JaxriskWarning, match="unrolled.*Ampere"),
    ):
        found = compilation.compiled(total)(np.ones(30, "float32"))
    assert (choices[-1].form, jax.tree.leaves(found)[-1]) == ("unrolled", sum(range(30)))


@pytest.mark.parametrize(
    "name", sorted({each.model.partition("@")[0] for each in FAMILIES} - {"recommended"})
)
def test_a_model_from_the_store_has_the_structure_of_a_fresh_one(name):
    fresh = core.for_columns(as_model(name), ["a", "b"])
    stored = pickle.loads(pickle.dumps(jax.tree.map(lambda leaf: leaf, fresh)))
    assert jax.tree.structure(stored) == jax.tree.structure(fresh)
