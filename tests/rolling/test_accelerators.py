"""What can be checked for GPUs and TPUs without one."""

import types

import equinox as eqx
import jax
import numpy as np
import pytest
from support import once

import jaxrisk
from jaxrisk import runtime
from jaxrisk.models import as_model, core
from jaxrisk.models.parallel import parallel_loglik
from jaxrisk.window import Window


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
        devices = runtime.Devices(1)
        devices.platform, devices.mesh = "gpu", types.SimpleNamespace(devices=np.array([device]))
        return devices.lanes(2**17)

    assert [lanes(2**30), lanes(2**33), lanes(2**40)] == [2**11, 2**14, 2**15]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


FAMILIES = [
    ("ms2-gjr-norm", {"horizons": [1, 2]}),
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
    """The driver runs one step with each program exported, and ones in place of its results."""
    lowered, split = {}, runtime._split.__wrapped__

    def export(function, mesh, shared, batches, each):
        arrays, rest = eqx.partition((shared, batches), eqx.is_array)
        leaves, tree = jax.tree.flatten(arrays)
        if (key := (function, str(jax.tree.map(np.shape, leaves)))) not in lowered:
            outputs = []

            def flat(*leaves):
                result = split(function, mesh, *eqx.combine(tree.unflatten(leaves), rest), each)
                outputs.append(
                    jax.tree.map(
                        lambda a: np.ones(a.shape, a.dtype) if eqx.is_array(a) else a, result
                    )
                )
                return jax.tree.leaves(eqx.filter(result, eqx.is_array))

            exported = jax.export.export(jax.jit(flat), platforms=("cuda", "tpu"))(
                *map(np.asarray, leaves)
            )
            lowered[key] = exported.mlir_module(), outputs[0]
        return lowered[key][1]

    monkeypatch.setattr(runtime, "_split", export)
    monkeypatch.setenv("JAXRISK_FUSE_LOOPS", "0")
    returns = np.random.default_rng(0).normal(size=(400, 3))
    with np.errstate(all="ignore"):
        data = returns if core.has_assets(as_model(name)) else returns[:, 0]
        jaxrisk.backtest(name, data, window=400, dtype="float32", devices=1, **options)
    assert len(lowered) >= 3
    for text, _ in lowered.values():
        assert "callback" not in text
        assert "xf64>" not in text
