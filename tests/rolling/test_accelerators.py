"""What can be checked for GPUs and TPUs without one."""

import functools
import itertools
import logging
import runpy
import types
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from support import once

import jaxrisk
from jaxrisk.cli.cluster import slurm_devices
from jaxrisk.inference.smc.lockstep import in_lockstep
from jaxrisk.models import as_model, core
from jaxrisk.models.parallel import parallel_loglik
from jaxrisk.rolling import driver
from jaxrisk.rolling.driver import BlockRun
from jaxrisk.rolling.plan import usual_chain_lengths
from jaxrisk.runtime import compilation
from jaxrisk.runtime.devices import Devices
from jaxrisk.window import Window

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
targets = types.SimpleNamespace(**runpy.run_path(str(BENCHMARKS / "targets.py")))


@pytest.mark.parametrize(
    ("name", "init"), [("ms2-gjr-norm", "unconditional"), ("zero-tgarch-norm", "sample")]
)
def test_parallel_in_time_likelihood_equals_the_sequential_one(name, init, sp500, x64):
    @once
    def both(model, values):
        window = Window.of(values, init, count=27)
        return [
            eqx.filter_value_and_grad(f)(model, window)
            for f in (parallel_loglik, type(model).loglik)
        ]

    parallel, sequential = map(jax.tree.leaves, both(as_model(name), sp500[-32:].to_numpy()))
    for a, b in zip(parallel, sequential, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-10)


@pytest.mark.slow
def test_a_fit_in_parallel_over_time_finds_the_same_maximum(sp500):
    sequential, parallel = (
        jaxrisk.fit("gjr-std", sp500[-1000:], parallel_time=p) for p in (False, True)
    )
    assert parallel.loglik == pytest.approx(sequential.loglik, abs=1e-6)


def test_a_model_without_a_parallel_form_says_so(sp500):
    with pytest.raises(jaxrisk.InputError, match="no parallel-in-time form"):
        jaxrisk.fit("egarch-std", sp500, parallel_time=True)


def test_lanes_follow_an_accelerators_memory():
    def lanes(memory):
        device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": memory})
        devices = Devices(1)
        devices.platform, devices.members = "gpu", [device]
        return devices.lanes(2**17)

    assert [lanes(2**30), lanes(2**33), lanes(2**40)] == [2**11, 2**14, 2**16]


def test_an_accelerators_chains_grow_with_the_sweep():
    lengths = [usual_chain_lengths("gpu", origins) for origins in (4031, 300_000, 600_000, 10**7)]
    assert lengths == [(4, 8), (4, 128), (8, 128), (32, 128)]
    assert usual_chain_lengths("cpu", 1) == (32, 128)


def test_a_chains_results_lie_together_in_memory():
    """Otherwise each series of a GPU's large block would copy the whole block."""
    by_step = np.arange(24.0).reshape(4, 3, 2)
    joined = driver._by_chain([by_step[:1], by_step[1:]])
    assert joined.flags.c_contiguous
    np.testing.assert_array_equal(joined, by_step.swapaxes(0, 1))


UNSEEN_LENGTHS = itertools.count(391)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


FAMILIES = [
    ("garch-norm", {"horizons": [1, 2]}),
    slow("ms2-gjr-norm", {"horizons": [1, 2]}),
    ("hs", {}),
    slow("ms2-tgarch-sstd", {}),
    slow("ar1-egarch-ged+gpd", {}),
    slow("ms2-gas-norm", {"method": "em"}),
    slow("gjr-norm", {"method": "ram"}),
    slow("gjr-norm", {"method": "nuts"}),
    slow("gjr-norm", {"bootstrap": 20}),
    slow("gray2-gjr-stable", {}),
    slow("sarima101.011.5-gas-gev", {}),
    *(slow(f"ewma+{tail}", {}) for tail in ("gev", "glo", "lp3", "biexp", "wakeby", "fhs")),
    slow("ms2-gas-copula-t", {}),
    slow("dcc", {}),
    slow("ms2-fhmv1", {}),
    slow("ms2-fhmv1", {"method": "em"}),
]


@pytest.mark.parametrize(("name", "options"), FAMILIES)
def test_every_program_of_a_refit_lowers_for_cuda_and_tpu(name, options, monkeypatch):
    """Each program of a real backtest is also lowered for both, in float32."""
    texts, program = {}, compilation._program

    def also_exported(function, args, signature):
        blank, arrays = compilation._slotted(args)

        def flat(*arrays):
            return compilation._slotted(function(*compilation._filled(blank, arrays)))[1]

        lowered = jax.jit(flat).trace(*arrays).lower(lowering_platforms=("cuda", "tpu"))
        texts[function, signature] = lowered.as_text()
        return program(function, args, signature)

    monkeypatch.setattr(compilation, "_program", also_exported)
    days = next(UNSEEN_LENGTHS)  # so that no program is one that an earlier test compiled
    returns = np.random.default_rng(0).normal(size=(days, 3))
    data = returns if core.has_assets(as_model(name)) else returns[:, 0]
    jaxrisk.backtest(name, data, window=days, dtype="float32", devices=1, **options)
    assert len(texts) >= 3
    for text in texts.values():
        assert "callback" not in text
        assert "xf64>" not in text


def compiled_for(platform, dtype, *models):
    if reason := targets.missing(platform):
        pytest.skip(reason)
    script = BENCHMARKS / "compiling.py"
    return list(targets.with_compiler(platform, script, platform, dtype, "gradient", *models))


def test_a_gradient_takes_few_launches_on_an_h100():
    found = compiled_for("cuda", "float64", "user", "armax11-gjrx-norm", "ms2-garch-norm")
    assert len(found) == 3
    for facts in found:
        assert (facts["forms"], facts["open_loops"]) == (["kernel"], [])
        assert 2 <= facts["launches"] <= 100
        assert facts["bytes_per_lane"] <= facts["allowed_per_lane"]


def test_a_gradient_compiles_for_a_tpu():
    (facts,) = compiled_for("tpu", "float32", "user")
    assert facts["forms"] == ["unrolled"]


def test_launches_in_a_loop_count_once_for_each_trip():
    def program(x):
        return jax.lax.fori_loop(0, 50, lambda _, a: jax.numpy.sort(a @ a), x)

    text = jax.jit(program).lower(np.eye(64, dtype="float32")).compile().as_text()
    assert 100 <= targets.Program(text).launches() <= 500


def searches(caplog):
    return [record.args for record in caplog.records if record.msg.startswith("search")]


def test_a_wide_layout_is_shallow_and_finds_the_same_maxima(sp500, caplog):
    y = sp500[-1100:]
    with caplog.at_level(logging.DEBUG, "jaxrisk.engine"):
        wide = jaxrisk.backtest("gjr-std", y, chain_length=4, lanes=256, devices=1)
    assert sum(search["trips"] for search in searches(caplog)) <= 150
    usual = jaxrisk.backtest("gjr-std", y, devices=1)
    np.testing.assert_allclose(wide.fits["loglik"], usual.fits["loglik"], atol=1e-3, rtol=0)


def test_running_out_of_memory_halves_the_batch_and_changes_nothing(sp500, monkeypatch, caplog):
    def run():
        return jaxrisk.backtest("ewma", sp500[-400:], window=40, devices=1)

    whole, advance, sizes = run(), BlockRun.advance, []

    def short_of_memory(self, most):
        sizes.append(self._block.rows)
        if self._block.rows > 32:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return advance(self, most)

    monkeypatch.setattr(BlockRun, "advance", short_of_memory)
    pd.testing.assert_frame_equal(run().forecasts, whole.forecasts, rtol=1e-12)
    assert (sizes[0], sizes[-1]) == (64, 32)
    assert "out of memory" in caplog.text


@pytest.mark.parametrize(
    ("tasks", "more", "expected"),
    [
        ("1(x2)", {}, [0, 1, 2, 3]),
        ("4(x2)", {"SLURM_LOCALID": "2"}, [2]),
        ("1,2", {"SLURM_NODEID": "1", "SLURM_LOCALID": "1"}, [1, 3]),
        ("2", {"SLURM_GPUS_PER_TASK": "4", "SLURM_LOCALID": "1"}, [0, 1, 2, 3]),
        ("", {}, None),
    ],
)
def test_slurm_s_tasks_use_every_gpu_of_their_node(tasks, more, expected):
    environment = {"CUDA_VISIBLE_DEVICES": "4,5,6,7", "SLURM_STEP_TASKS_PER_NODE": tasks}
    assert slurm_devices(environment | more) == expected


@pytest.mark.parametrize(
    "method", [jaxrisk.SMC(particles=256), jaxrisk.NUTS(), jaxrisk.Bootstrap(jaxrisk.MLE(), 100)]
)
def test_costly_methods_take_enough_windows_to_fill_an_accelerator(method, monkeypatch):
    model = as_model("gjr-std")
    on_a_cpu = method.rows(model)
    monkeypatch.setattr(Devices, "lanes", lambda *_: 2**15)
    assert method.rows(model) >= 16 * on_a_cpu


class ManyWindows(jaxrisk.SMC):
    def rows(self, model):
        return 4


@pytest.mark.slow
def test_smc_gives_each_window_the_same_particles_in_company(sp500):
    methods = [kind(particles=128, moves=2) for kind in (jaxrisk.SMC, ManyWindows)]
    alone, together = (
        jaxrisk.backtest("zero-garch-norm", sp500[-255:], 250, method=m, chain_length=2, devices=1)
        for m in methods
    )
    np.testing.assert_allclose(together.forecasts["var"], alone.forecasts["var"], 1e-6)
    assert list(together.fits["evaluations"]) == list(alone.fits["evaluations"])


@pytest.mark.parametrize("failing", ["nothing", "a task", "the answer"])
def test_tasks_in_lockstep_share_calls_and_errors_come_through(failing):
    calls = []

    def task(questions, ask):
        answers = [ask(k) for k in range(questions)]
        return answers if failing != "a task" or questions != 1 else 1 / 0

    def answer(questions):
        calls.append(sorted(questions))
        return {k: (k, q) if failing != "the answer" else 1 / 0 for k, q in questions.items()}

    tasks = [functools.partial(task, questions) for questions in (2, 0, 1)]
    if failing == "nothing":
        assert in_lockstep(tasks, answer) == [[(0, 0), (0, 1)], [], [(2, 0)]]
        assert calls == [[0, 2], [0]]
    else:
        with pytest.raises(ZeroDivisionError):
            in_lockstep(tasks, answer)


@pytest.mark.parametrize("model", ["garch-norm", slow("ms2-garch-norm+gpd"), slow("dcc-ewma")])
def test_a_fit_searches_in_float32_on_request(model, sp500):
    data = sp500[-1000:]
    data = data.to_frame().join(jaxrisk.load("nasdaq")) if "dcc" in model else data
    single, double = (jaxrisk.fit(model, data, dtype=dtype) for dtype in ("float32", "float64"))
    assert single.status == "ok"
    assert single.loglik == pytest.approx(double.loglik, abs=0.05)
    assert single.loglik != double.loglik
    np.testing.assert_allclose(single.forecast()["var"], double.forecast()["var"], 0.01)
    with pytest.raises(jaxrisk.InputError, match="float32 for the methods mle and em"):
        jaxrisk.fit(model, data, "nuts", dtype="float32")
