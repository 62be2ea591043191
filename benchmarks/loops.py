"""What the loop compiler gains: a likelihood's gradient by it, and by `lax.scan` of the same step.

python benchmarks/loops.py
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from common import WINDOW, hardware, pin, record, sp500, timed

MODELS = ("gjr-std", "egarch-sstd", "gas-std", "ms2-gjr-std")
LANES, ROUNDS = 64, 30


def by_our_loop(model: Any, window: Any) -> Any:
    return model.loglik(window)


def by_scan(model: Any, window: Any) -> Any:
    start = model.init(window)
    return jax.lax.scan(lambda state, y: model.step(state, y), start, window.values)[1].sum()


def gradients(loglik: Callable, name: str) -> Callable[[], Any]:
    """Return a compiled call with parameters and a window for each lane, as a search makes it."""
    arrays, rest = eqx.partition(jaxrisk.models.as_model(name), eqx.is_inexact_array)
    each = jax.tree.map(lambda a: jax.numpy.stack([a] * LANES), arrays)
    values = np.stack([sp500()[60 * lane :][:WINDOW] for lane in range(LANES)])
    windows = jax.vmap(jaxrisk.Window.of)(values)
    gradient = jax.value_and_grad(lambda own, window: loglik(eqx.combine(own, rest), window))
    program = functools.partial(jax.jit(jax.vmap(gradient)), each, windows)
    return lambda: jax.block_until_ready(program())


if __name__ == "__main__":
    pin()
    import equinox as eqx
    import jax

    import jaxrisk

    jax.config.update("jax_enable_x64", True)
    print(hardware())
    for name in MODELS:
        calls = [gradients(loglik, name) for loglik in (by_our_loop, by_scan)]
        for one, other in zip(*(jax.tree.leaves(call()) for call in calls), strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-7)
        ours, theirs = np.median([[timed(call)[1] for call in calls] for _ in range(ROUNDS)], 0)
        row = {"model": name, "our loop, ms": 1000 * ours, "lax.scan, ms": 1000 * theirs}
        record("loops", row | {"times as fast": theirs / ours})
