"""Loops that read their windows from the series give what they give on copies."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxrisk
from jaxrisk.models import as_model
from jaxrisk.runtime.devices import Devices
from jaxrisk.sliding import SlidingWindows
from jaxrisk_kernels.compiler.in_place import reading_in_place, with_zeros_from
from jaxrisk_kernels.compiler.loops import scan_sum
from jaxrisk_kernels.compiler.time_loop import forms

DATES, LANES = 23, 5
RETURNS, INPUT = np.random.default_rng(0).normal(size=(2, 60))
# The last is beyond the end, and so is clipped.
STARTS = np.array([0, 7, 8, 60 - DATES, 59], np.int32)


def score(decay, y, x, count=None):
    def step(variance, day):
        return 0.1 + decay * variance + day[0] ** 2 + day[1] ** 2, day[0] * jnp.log(variance)

    return scan_sum(step, 1.0 + decay, (y, x), count)


def rows(decay):
    """A count that differs from lane to lane."""
    return (DATES * decay).astype(jnp.int32)


CASES = {
    "two series": score,
    "later dates": lambda decay, y, x: score(decay, y[3:], x[:-3]),
    "padded": lambda decay, y, x: score(decay, y, x, jnp.int32(17)),
    # These loops run on past the real rows, so they must see the zeros.
    "zeros": lambda decay, y, x: score(decay, with_zeros_from(y, rows(decay)), x),
    "zeros, later dates": lambda decay, y, x: score(
        decay, with_zeros_from(y, rows(decay))[3:], with_zeros_from(x[3:], 9)
    ),
    "first days": lambda decay, y, x: score(
        decay * jnp.cos(with_zeros_from(y, rows(decay))[1:15].sum()), y, x
    ),
    "one is computed": lambda decay, y, x: score(decay, y, decay * x),
    "every other date": lambda decay, y, x: score(decay, y[::2], x[::2]),
    "regimes": lambda decay, y, x: jax.vmap(lambda d: score(d, y, x))(decay * jnp.ones(2)).sum(),
}
COPIED = ("one is computed", "every other date")


def gradient_of(case):
    def loglik(decay, start):
        return CASES[case](
            decay, *(lax.dynamic_slice_in_dim(a, start, DATES) for a in (RETURNS, INPUT))
        )

    return jax.value_and_grad(loglik)


@pytest.mark.parametrize("form", ["auto", "kernel"])
@pytest.mark.parametrize("case", CASES)
def test_values_and_gradients_are_those_of_copies(case, form, x64):
    decays, gradient = np.linspace(0.5, 0.9, LANES), gradient_of(case)
    with forms.forcing("plain"):
        expected = jax.jit(jax.vmap(gradient))(decays, STARTS)
    with forms.forcing(form), forms.recording() as choices:
        found = jax.jit(jax.vmap(functools.partial(reading_in_place, gradient)))(decays, STARTS)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert {choice.form for choice in choices} == {"kernel" if form == "kernel" else "fused"}


@pytest.mark.parametrize("case", CASES)
def test_no_window_is_copied_unless_it_is_computed_with(case, x64):
    def copies(function):
        text = jax.jit(jax.vmap(function)).lower(np.ones(LANES), STARTS).as_text()
        return f"tensor<{LANES}x{DATES}xf64>" in text

    assert copies(gradient_of(case))
    assert copies(functools.partial(reading_in_place, gradient_of(case))) == (case in COPIED)


@pytest.mark.parametrize("expanding", [False, True])
def test_a_backtest_in_a_gpus_layout_gives_the_same_forecasts(expanding, sp500, monkeypatch):
    def forecasts():
        layout = {"chain_length": 4, "lanes": 32, "devices": 1}
        run = jaxrisk.backtest("garch-norm", sp500[-330:], 300, expanding=expanding, **layout)
        return run.forecasts[["var", "es"]]

    expected, construct = forecasts(), Devices.__init__

    def mislabelled(self, *args):
        construct(self, *args)
        self.platform = "gpu"

    monkeypatch.setattr(Devices, "__init__", mislabelled)
    np.testing.assert_allclose(forecasts(), expected, rtol=1e-9)


@pytest.mark.parametrize("init", ["sample", "unconditional"])
@pytest.mark.parametrize("counts", [None, np.arange(LANES) + 90])
def test_a_model_copies_neither_rolling_nor_expanding_windows(counts, init, sp500, x64):
    model, index = as_model("gjr-std"), np.arange(LANES)
    windows = SlidingWindows(jnp.asarray(sp500[:200]), None, jnp.asarray(index), counts, 101, init)
    windows = jax.tree.map(jnp.asarray, windows)
    windows = windows.with_moments(jax.vmap(windows.measured)(index))

    def gradient(row):
        return eqx.filter_grad(lambda model: model.loglik(windows.window(row)))(model)

    def copies(function):
        text = jax.jit(jax.vmap(function)).lower(index).compile().as_text()
        return re.search(rf"f64\[{LANES},(1,)?101\]", text)

    assert copies(gradient)
    assert not copies(functools.partial(reading_in_place, gradient))


def test_a_kernel_that_reads_a_long_series_passes_its_check(x64):
    series = np.random.default_rng(0).normal(size=2**19)

    def loglik(decay, start):
        y = lax.dynamic_slice_in_dim(series, start, DATES)
        return score(decay, y, y)

    program = jax.jit(jax.vmap(functools.partial(reading_in_place, jax.value_and_grad(loglik))))
    with forms.forcing("kernel"), forms.recording() as choices:
        program.lower(np.full(LANES, 0.5), STARTS)
    assert choices
    assert all("agreed with lax.scan" in choice.reason for choice in choices)
