"""Compare results through an H100's own PTX with those through `lax.scan`.

run_ptx.py triton|mosaic gradient|expanding|backtest MODEL [PATTERN REPLACEMENT]...,
in a process that `targets.with_compiler` starts. It prints a line of JSON for the sound kernels,
and one for each pattern, whose first match in the loop of each kernel is replaced.
"""

import dataclasses
import functools
import json
import os
import re
import sys
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import targets
from ptx_kernel import Kernel, MemoryFault

import jaxrisk
from jaxrisk.models import as_model, core
from jaxrisk.parameters.inputs import for_inputs, takes_inputs
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk_kernels import compat
from jaxrisk_kernels.compiler.in_place import reading_in_place, with_zeros_from
from jaxrisk_kernels.compiler.time_loop import forms, kernel

# Several blocks of threads, of which the last is not full.
LANES, DATES = 140, 200


class Code(NamedTuple):
    ptx: str
    # Which of the call's buffers each of the kernel's parameters is; None if they are in order.
    order: list[int] | None


def mosaic_order(dump: Path) -> list[int] | None:
    """Mosaic's code for the host passes the buffers on in the order of their first use."""
    for log in dump.glob("*.mlir-passes.log"):
        before, _, launch = log.read_text().partition("gpu.launch_func")
        host = before.rpartition("IR Dump")[2]
        slots = {"%arg1": "0"} | dict(re.findall(r"(%\d+) = llvm.getelementptr %arg1\[(\d+)", host))
        loaded = dict(re.findall(r"(%\d+) = llvm.load (%\w+)", host))
        passed = re.findall(r"%\d+", launch.partition("args(")[2].partition(")")[0])
        return [int(slots[loaded[value]]) for value in passed]
    return None


class Emulator:
    """Stands in for `kernel.launcher`: it compiles the kernel for an H100, and runs its PTX."""

    def __init__(self) -> None:
        self._for_gpu = kernel.launcher
        self._loaded = functools.cache(Kernel)
        self._compiled: dict[str, Code] = {}
        self.edit: Sequence[str] = ()
        self.launches = self.faults = 0

    def __call__(self, body: Callable, outputs: Sequence[Any], lanes: int, _: bool) -> Callable:
        code: list[Code] = []

        def run(*operands: Any) -> list[np.ndarray]:
            # What the kernel fails to write must show.
            results = [
                np.full(o.shape, np.nan if o.dtype.kind == "f" else 77, o.dtype) for o in outputs
            ]
            (ptx, order), buffers = code[0], [*map(np.array, operands), *results]
            buffers = buffers if order is None else [buffers[k] for k in order]
            try:
                self._loaded(self._edited(ptx)).run(buffers, lanes)
            except MemoryFault:
                self.faults += 1
            self.launches += 1
            return results

        def call(*operands: Any) -> Sequence[Any]:
            shapes = targets.placed(operands, "cuda")
            # The caller is in the middle of tracing, which another thread knows nothing of.
            with ThreadPoolExecutor(1) as thread:
                code.append(thread.submit(self._code, body, outputs, lanes, shapes).result())
            return jax.pure_callback(run, outputs, *operands)

        return call

    def _code(self, body: Callable, outputs: Sequence[Any], lanes: int, shapes: list) -> Code:
        with jax.sharding.use_abstract_mesh(shapes[0].sharding.mesh.abstract_mesh):
            lowered = jax.jit(self._for_gpu(body, outputs, lanes, False)).lower(*shapes)
        # Mosaic compiles a kernel only once in a process, and so would not dump it again.
        if (text := lowered.as_text()) not in self._compiled:
            with tempfile.TemporaryDirectory() as dump:
                os.environ.update(MOSAIC_GPU_DUMP_TO=dump, MOSAIC_GPU_DUMP_PTX="1")
                lowered.compile({"xla_dump_to": dump})
                (ptx,) = targets.loop_kernels(Path(dump))
                self._compiled[text] = Code(ptx.read_text(), mosaic_order(Path(dump)))
        return self._compiled[text]

    def _edited(self, ptx: str) -> str:
        if not self.edit:
            return ptx
        before, label, loop = ptx.partition("$L__BB0_1:")
        return before + label + re.sub(self.edit[0], self.edit[1], loop, count=1)


def gradient(name: str, expanding: bool = False) -> Callable[[], list[np.ndarray]]:
    model = as_model(name)
    model = for_inputs(model, ["rv"], name) if takes_inputs([model]) else model
    model = core.first_stage(core.for_levels(model, (0.05,), False))
    space = ParameterSpace(model if core.has_law(model) else model.models[0])
    returns = jaxrisk.load("sp500").to_numpy()
    # The first and the last window lie at the series' ends, where a read ahead could stray.
    starts = np.linspace(0, len(returns) - DATES, LANES).astype(np.int32)
    shifts = np.random.default_rng(0).uniform(-0.004, 0.004, (LANES, space.size))

    def loglik(shift: Any, start: Any) -> Any:
        y = jax.lax.dynamic_slice_in_dim(returns, start, DATES)
        count = DATES - start % (DATES // 3) if expanding else None
        window = jaxrisk.Window.of(y, count=count, inputs={"rv": y**2 + 0.1})
        if count is not None:  # as a backtest pads it
            window = dataclasses.replace(window, values=with_zeros_from(y, count))
        point = jnp.clip(space.encode(space.template, window) + shift, *space.box)
        return space.decode(point, window).loglik(window)

    def evaluated(shift: Any, start: Any) -> Any:
        if forms.wanted_form() == "kernel":
            return reading_in_place(jax.value_and_grad(loglik), shift, start)
        return jax.value_and_grad(loglik)(shift, start)

    program = jax.jit(jax.vmap(evaluated))
    return lambda: jax.device_get(program(shifts, starts))


def backtest(name: str) -> Callable[[], list[np.ndarray]]:
    def forecasts() -> list[np.ndarray]:
        run = jaxrisk.backtest(name, jaxrisk.load("sp500")[-520:], 500, chain_length=4, devices=1)
        return [run.forecasts[column].to_numpy() for column in ("var", "es")]

    return forecasts


def main(back_end: str, kind: str, name: str, *edits: str) -> None:
    jax.config.update("jax_enable_x64", True)
    if back_end == "mosaic":
        compat.has_triton, kernel.cards = lambda: False, lambda: [9.0]
    kernel.launcher = emulator = Emulator()
    # The library's own check would replace a wrong kernel, and so hide it.
    forms._checked = lambda *_: None
    expanding = functools.partial(gradient, expanding=True)
    results = {"gradient": gradient, "expanding": expanding, "backtest": backtest}[kind](name)
    with jaxrisk.use_loops("plain"):
        expected = results()
    for emulator.edit in [(), *zip(edits[::2], edits[1::2], strict=True)]:
        emulator.launches = emulator.faults = 0
        with jaxrisk.use_loops("kernel"):
            pairs = zip(results(), expected, strict=True)
        gap = np.max([np.abs(ours - theirs).max() / np.abs(theirs).max() for ours, theirs in pairs])
        print(json.dumps({"gap": gap, "launches": emulator.launches, "faults": emulator.faults}))


if __name__ == "__main__":
    main(*sys.argv[1:])
