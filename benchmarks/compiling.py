"""What a model's programs become on an absent accelerator. `accelerators.py` starts this script.

compiling.py PLATFORM DTYPE gradient|search MODEL...
"""

import functools
import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import targets
from common import WINDOW

from jaxrisk.distributions import LocationScale, StudentT
from jaxrisk.inference.estimator import Workload, lane_bytes
from jaxrisk.inference.search.chains import Chains, search_chains
from jaxrisk.inference.search.effort import Effort
from jaxrisk.inference.search.maximiser import Maximiser
from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.models import Model, as_model, core
from jaxrisk.models.core.loss import ByLevel
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.inputs import for_inputs, input_names, takes_inputs
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.devices import Devices
from jaxrisk.sliding import SlidingWindows
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.in_place import reading_in_place
from jaxrisk_kernels.compiler.time_loop import forms

LANES = 1024


class UsersModel(Model):
    """Stands for a model that the library has never seen."""

    decay: float = param(0.9, Interval(0.5, 0.999))
    power: float = param(1.5, Interval(0.5, 2.5))
    law: StudentT = eqx.field(default_factory=StudentT)

    def init(self, window: Window) -> Any:
        return window.scale**self.power

    def predict(self, level: Any) -> LocationScale:
        return LocationScale(self.law, 0.0, level ** (1 / self.power))

    def update(self, level: Any, y: Any) -> Any:
        return self.decay * level + (1 - self.decay) * (jnp.abs(y) + 1e-6) ** self.power


def estimated_part(name: str) -> Model:
    model = UsersModel() if name == "user" else as_model(name)
    model = for_inputs(model, {"rv": None}, name) if takes_inputs([model]) else model
    model = core.first_stage(core.for_levels(model, (0.01,), False))
    return model.models[0] if isinstance(model, ByLevel) else model


def _windows(model: Model, count: int, dtype: str) -> SlidingWindows:
    returns = np.ones(WINDOW + count, dtype)
    inputs = dict.fromkeys(input_names(model), returns) or None
    starts = np.arange(count, dtype=np.int32)
    windows = SlidingWindows(returns, inputs, starts, None, WINDOW, "sample")
    measure = eqx.filter_jit(lambda windows, rows: jax.vmap(windows.measured)(rows))
    return windows.with_moments(measure(windows, starts))


def gradient_program(model: Model, platform: str, dtype: str) -> tuple[Callable, tuple]:
    space = ParameterSpace(model)

    def gradients(points: Any, windows: SlidingWindows) -> Any:
        def loglik(point: Any, row: Any) -> Any:
            window = windows.window(row)
            return space.decode(point, window).loglik(window)

        gradient = jax.value_and_grad(loglik)
        if platform == "cuda":
            gradient = functools.partial(reading_in_place, gradient)
        return jax.vmap(gradient)(points, jnp.arange(LANES))

    return gradients, (np.ones((LANES, space.size), dtype), _windows(model, LANES, dtype))


def search_program(model: Model, platform: str, dtype: str) -> tuple[Callable, tuple]:
    """The whole search of a block of chains, as a backtest calls it."""
    devices, steps = Devices(1, LANES), 2
    devices.platform = "gpu" if platform == "cuda" else platform
    workload = Workload(devices, LANES, (WINDOW,), 0, 1)
    program = Maximiser(Likelihood(ParameterSpace(model)), Effort(), workload).program
    by_step, by_chain = np.ones((LANES, steps), np.int32), np.ones(LANES, np.int32)
    carried = program.rounds.blank(LANES)
    chains = Chains(by_step, by_step > 0, by_chain, by_chain > 0, carried)
    return search_chains, (program, _windows(model, LANES * steps, dtype), chains)


def compiled_facts(platform: str, dtype: str, kind: str, name: str) -> dict[str, Any]:
    model = estimated_part(name)
    build = {"gradient": gradient_program, "search": search_program}[kind]
    function, arguments = build(model, platform, dtype)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    shapes = tree.unflatten(targets.placed(leaves, platform))
    started = time.process_time()
    with forms.recording() as choices, tempfile.TemporaryDirectory() as dump:
        lowered = jax.jit(lambda given: function(*eqx.combine(given, rest))).lower(shapes)
        compiled = lowered.compile({"xla_dump_to": dump} if platform == "cuda" else {})
        seconds = time.process_time() - started
        kernels = targets.kernel_facts(Path(dump))
    program = targets.Program(compiled.as_text())
    return {
        "model": name,
        "launches": program.launches(),
        "open_loops": sorted(program.open_loops()),
        "forms": sorted({c.form for c in choices if c.dates >= WINDOW // 2}),
        "kernels": kernels,
        "bytes_per_lane": compiled.memory_analysis().temp_size_in_bytes // LANES,
        "allowed_per_lane": lane_bytes(model, (WINDOW,)),
        "compile_seconds": seconds,
    }


if __name__ == "__main__":
    platform, dtype, kind, *names = sys.argv[1:]
    jax.config.update("jax_enable_x64", dtype == "float64")
    for name in names:
        print(json.dumps(compiled_facts(platform, dtype, kind, name)), flush=True)
