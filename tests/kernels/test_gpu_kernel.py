"""The GPU's kernel, interpreted on the CPU, against `lax.scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import once
from user_models import Smoother

import jaxrisk
from jaxrisk.models import as_model, core
from jaxrisk.parameters.inputs import for_inputs, takes_inputs
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.window import Window
from jaxrisk_kernels import compat
from jaxrisk_kernels.compiler.loops import scan_sum
from jaxrisk_kernels.compiler.time_loop import forms, kernel
from jaxrisk_kernels.numerics.sorting import sort_ascending

QUICK = ["zero-gjrx-norm", "zero-ms2-garch-norm"]
OTHERS = """armax11-gjrx-norm gas-std
egarch-sstd tgarch-sged gjr-snorm garch-ged egarchx-std gaslev-sstd ms2-gas-std
ms3-gjr-std gray2-gjr-std klaassen2-egarch-ged msx2-garch-norm sarima101.011.5-gjr-std gas-gev
gjr-stable garch21-jsu aparch-skewt cgarch-std igarch-norm inmean-gjr-std realgarch-std har-std
caviar gas-fz normal""".split()  # noqa: SIM905


def in_form(form, function, *args):
    with jaxrisk.use_loops(form), forms.recording() as choices:
        result = once(lambda *given: function(*given))(*args)
    return result, {choice.form for choice in choices if choice.dates > 20}


def compare(model, returns, dtype, count, tolerance):
    model = for_inputs(model, ["rv"], "") if takes_inputs([model]) else model
    model = core.first_stage(core.for_levels(model, (0.05,), False))
    space = ParameterSpace(model if core.has_law(model) else model.models[0])
    values = returns.to_numpy(dtype)[-120:].reshape(3, 40)

    def loglik(shift, y):
        window = Window.of(y, count=count, inputs={"rv": y**2 + 0.1})
        point = jnp.clip(space.encode(space.template, window) + shift, *space.box).astype(dtype)
        return space.decode(point, window).loglik(window)

    shifts = np.random.default_rng(0).uniform(-0.004, 0.004, (3, space.size)).astype(dtype)
    both = jax.vmap(jax.value_and_grad(loglik))
    found, used = in_form("kernel", both, shifts, values)
    expected, _ = in_form("plain", both, shifts, values)
    assert used == {"kernel"}
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == dtype
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max(), rtol=0)


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
def test_values_and_gradients_match_lax_scan(name, sp500, x64):
    compare(as_model(name), sp500, "float64", None, 1e-10)


def test_a_user_s_model_in_float32_on_expanding_windows(sp500):
    compare(Smoother(), sp500, "float32", 31, 1e-5)


def test_a_backtest_through_the_kernel_matches_the_ordinary_one(sp500):
    def run():
        settings = {"window": 100, "horizons": [1, 3], "paths": 1000, "devices": 1}
        return jaxrisk.backtest(Smoother(), sp500[-104:], **settings)

    with jaxrisk.use_loops("kernel"), forms.recording() as choices:
        through_kernel = run()
    assert {choice.form for choice in choices} == {"kernel"}
    pd.testing.assert_frame_equal(through_kernel.forecasts, run().forecasts, rtol=1e-6)


def total(decay, xs):
    return scan_sum(lambda level, x: (decay * level + x * x, jnp.log(level)), 1.0, xs)


XS, DECAYS = np.random.default_rng(0).normal(size=(5, 30)), np.linspace(0.5, 0.9, 5)


def slightly_wrong(results):
    return [a * (1 + 1e-7) for a in results]


def refused(_):
    raise RuntimeError("ptxas fatal")


@pytest.mark.parametrize(
    ("spoil", "cause"), [(slightly_wrong, "disagrees"), (refused, "failed to compile")]
)
def test_a_corrupt_kernel_gives_a_warning_and_the_plain_form(spoil, cause, monkeypatch, x64):
    sound = kernel.lane_kernel

    def corrupt(loop, operands, interpret):
        results = sound(loop, operands, interpret)
        # A compiler finds its errors only after tracing has gone well.
        return results if spoil is refused and loop.length == 30 else spoil(results)

    monkeypatch.setattr(kernel, "lane_kernel", corrupt)
    with pytest.warns(forms.KernelWarning, match=cause):
        found, used = in_form("kernel", jax.vmap(total), DECAYS, XS)
    assert used == {"plain"}
    np.testing.assert_array_equal(found, in_form("plain", jax.vmap(total), DECAYS, XS)[0])


def test_a_step_that_no_kernel_can_take_is_unrolled_with_its_reason():
    class Sorting(Smoother):
        def update(self, variance, y):
            return self.decay * jnp.sort(jnp.stack([variance, y**2, variance / 2]))[1]

    rows = jaxrisk.loop_forms(Sorting(), "cuda")
    assert "sort" in " ".join(rows.loc[rows["form"] == "unrolled", "reason"])
    assert set(jaxrisk.loop_forms(Smoother(), "cuda")["form"]) == {"kernel"}
    with pytest.raises(jaxrisk.InputError, match="unrolled"):
        jaxrisk.use_loops("unroled")


def with_card(monkeypatch, capability):
    monkeypatch.setattr(kernel, "cards", lambda: [float(capability)])
    monkeypatch.setattr(forms, "is_present", lambda platform: True)


@pytest.mark.parametrize(
    ("capability", "form"),
    [("7.0", "unrolled"), ("7.5", "unrolled"), ("8.0", "kernel"), ("12.0", "kernel")],
)
def test_cards_that_triton_refuses_get_the_unrolled_form(capability, form, monkeypatch):
    # Only the card's age is mocked: from JAX 0.12 on, lowering for a present card would query it.
    monkeypatch.setattr(kernel, "cards", lambda: [float(capability)])
    assert set(jaxrisk.loop_forms(Smoother(), "cuda")["form"]) == {form}


def test_a_gpu_whose_kernel_fails_its_check_gets_the_unrolled_form(monkeypatch):
    with_card(monkeypatch, "9.0")
    monkeypatch.setattr(forms, "_checked", lambda *_: "its kernel failed to compile")
    with pytest.warns(forms.KernelWarning, match="slower unrolled"):
        assert set(jaxrisk.loop_forms(Smoother(), "cuda")["form"]) == {"unrolled"}


def test_only_a_cpu_sorts_the_bits_of_floats(x64):
    values = np.array([2.0, -np.inf, np.inf, -1.5, 0.0, np.nan])
    traced = jax.jit(sort_ascending).trace(values, 5)
    assert "bitcast" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "bitcast" not in traced.lower(lowering_platforms=("tpu",)).as_text()
    assert sort_ascending(values, 5).tolist() == [*sorted(values[:5]), 0]


def test_without_triton_a_card_too_old_for_mosaic_gets_a_warning(monkeypatch):
    found = compat._found
    with_card(monkeypatch, "8.0")
    monkeypatch.setattr(compat, "_found", lambda name: None if "triton" in name else found(name))
    with pytest.warns(forms.KernelWarning, match="triton"):
        assert set(jaxrisk.loop_forms(Smoother(), "cuda")["form"]) == {"unrolled"}
