"""Advance a batch of Markov chains by one stretch of draws, on the devices."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.inference.bayes.result import Draws as Draws
from jaxrisk.parameters.space import Coordinates
from jaxrisk.runtime.batches import AnyArray, take
from jaxrisk.window import Window

# Draws kept in one call. Warm-up, sampling and extensions all reuse that one compilation.
STRETCH = 25

LogDensity = Callable[[Coordinates], Scalar]


class Walker(NamedTuple):
    """Where one Markov chain stands between stretches, in unbounded coordinates."""

    position: Float[AnyArray, "... free"]
    factor: Float[AnyArray, "... free free"]  # a root of the covariance that shapes moves
    step_size: Float[AnyArray, "..."]
    age: Float[AnyArray, "..."]  # steps of adaptation so far


class Kernel(Protocol):
    """One step of a sampler. It must be hashable, as it is part of the compiled program."""

    def start(self, log_density: LogDensity, position: Coordinates) -> Any:
        """Compute the first cache, which each step then hands to the next."""

    def step(
        self,
        key: PRNGKeyArray,
        log_density: LogDensity,
        chain: Walker,
        cache: Any,
        adapt: Bool[Array, ""],
    ) -> tuple[Walker, Any, Draws]: ...


class Stretch(eqx.Module):
    posterior: Any  # a `Posterior`, whose module imports numpyro
    seed: Any
    number: Any
    thin: Any
    adapt: Any
    kernel: Kernel = eqx.field(static=True)


def advance(
    stretch: Stretch, windows: Window, chains: Walker, names: Int[Array, "chain 2"]
) -> tuple[Walker, Draws]:
    """Advance each chain by one stretch, and return the chains and their draws.

    `names` holds each chain's window position and number, which with the seed fix its draws.
    """
    kernel = stretch.kernel

    def run(window: Window, chain: Walker, name: Array) -> tuple[Walker, Draws]:
        def log_density(z: Coordinates) -> Scalar:
            return stretch.posterior.log_density(z, window)

        def keep_one(
            carry: tuple[Walker, Any], key: PRNGKeyArray
        ) -> tuple[tuple[Walker, Any], Draws]:
            def step(index: Array, inner: tuple) -> tuple:
                *moved, draw = kernel.step(
                    jax.random.fold_in(key, index), log_density, inner[0], inner[1], stretch.adapt
                )
                return *moved, [
                    a + jnp.asarray(b, a.dtype) for a, b in zip(inner[2], draw[1:], strict=True)
                ]

            zeros = [jnp.zeros_like(carry[0].step_size)] * 3
            chain, cache, (accepted, *counts) = lax.fori_loop(
                0, stretch.thin, step, (*carry, zeros)
            )
            return (chain, cache), Draws(chain.position, accepted / stretch.thin, *counts)

        key = jax.random.key(stretch.seed)
        for part in (name[0], name[1], stretch.number):
            key = jax.random.fold_in(key, part)
        start = (chain, kernel.start(log_density, chain.position))
        (chain, _), draws = lax.scan(keep_one, start, jax.random.split(key, STRETCH))
        return chain, draws

    rows = len(windows.values)
    if rows == 1:
        return jax.vmap(run, (None, 0, 0))(take(windows, 0), chains, names)
    return jax.vmap(run)(
        take(windows, jnp.arange(len(names)) // (len(names) // rows)), chains, names
    )
