"""Chains on the host: their start from the modes, their warm-up and their draws."""

import math
from typing import TYPE_CHECKING, Protocol

import numpy as np

from jaxrisk.inference.mcmc.walkers import STRETCH, Draws, Kernel, Stretch, Walker, advance
from jaxrisk.inference.search.rounds import Population
from jaxrisk.runtime.batches import take, to_host
from jaxrisk.runtime.devices import Devices
from jaxrisk.window import Window

if TYPE_CHECKING:
    from jaxrisk.inference.bayes.priors import Posterior

# Chains start from every mode whose log-density is within this of the highest.
_RIVAL_MODES = 4.0


class Tuning(Protocol):
    """What the chains need of a sampler."""

    @property
    def kernel(self) -> Kernel: ...

    def first_step_size(self, size: int) -> float: ...

    def retuned(self, chains: Walker, recent: np.ndarray) -> Walker: ...


def joined_draws(stretches: list[Draws]) -> Draws:
    return Draws(*(np.concatenate(parts, axis=1) for parts in zip(*stretches, strict=True)))


class Walk:
    """The Markov chains of a batch: `count` for each window, along one flat axis."""

    def __init__(
        self,
        method: Tuning,
        posterior: "Posterior",
        devices: Devices,
        windows: Window,
        positions: np.ndarray,
        count: int,
        seed: int,
        thin: int,
    ) -> None:
        self._method, self._posterior = method, posterior
        self._devices, self._windows = devices, windows
        self._seed, self._thin, self._count, self._stretches = seed, thin, count, 0
        self._names = (
            np.stack(np.broadcast_arrays(positions[:, None], np.arange(count)), -1)
            .reshape(-1, 2)
            .astype(np.uint32)
        )
        self.spent = np.zeros(len(self._names))

    def from_modes(self, modes: Population) -> Walker:
        """Share the chains among the rival modes, each scattered by its mode's curvature."""
        space, dtype = self._posterior.space, modes.point.dtype
        rivals = np.maximum((modes.value < modes.value[:, :1] + _RIVAL_MODES).sum(axis=1), 1)
        at = (np.arange(len(rivals))[:, None], np.arange(self._count) % rivals[:, None])
        bounded = np.isfinite(space.box[0])
        u = modes.point[at].reshape(-1, space.size).astype(float)
        inside = np.clip(u, 1e-6, 1 - 1e-6)
        z, slope = (
            np.where(bounded, np.log(inside / (1 - inside)), u),
            np.where(bounded, inside * (1 - inside), 1),
        )
        covariance = np.broadcast_to(1e-2 * np.eye(space.size), (len(z), space.size, space.size))
        if modes.memory.ndim == 4:
            learnt = modes.memory[at].reshape(covariance.shape) / (
                slope[:, :, None] * slope[:, None, :]
            )
            covariance = np.where(np.isfinite(learnt) & (learnt[:, :1, :1] > 0), learnt, covariance)
        variances, axes = np.linalg.eigh(covariance)
        factor = axes * np.sqrt(np.clip(variances, 1e-8, 4.0))[:, None, :] @ axes.mT
        noise = np.stack(
            [
                np.random.default_rng([self._seed, *name]).normal(size=space.size)
                for name in self._names.tolist()
            ]
        )
        step_size = np.full(len(z), self._method.first_step_size(space.size))
        chains = Walker(
            z + 0.7 * (factor @ noise[..., None])[..., 0], factor, step_size, np.zeros(len(z))
        )
        return Walker(*(a.astype(dtype) for a in chains))

    def warm_up(self, chains: Walker, draws: int) -> None:
        self.state, seen = chains, []
        stretches = math.ceil(draws / STRETCH)
        for done in range(1, stretches + 1):
            seen.append(self._advance(adapt=True).position)
            # The last stretches only tune the step size to the final shape.
            if done % 2 == 0 and done <= stretches - 2:
                self.state = self._method.retuned(
                    self.state, np.concatenate(seen[done // 2 - 1 :], axis=1)
                )

    def sample(self, draws: int) -> Draws:
        longer = joined_draws(
            [self._advance(adapt=False) for _ in range(math.ceil(draws / STRETCH))]
        )
        return take(longer, np.s_[:, :draws])

    def _advance(self, adapt: bool) -> Draws:
        numbers = (
            np.uint32(self._seed),
            np.uint32(self._stretches),
            np.int32(self._thin),
            np.bool_(adapt),
        )
        stretch = Stretch(self._posterior, *numbers, self._method.kernel)  # type: ignore[arg-type]
        self.state, draws = to_host(
            self._devices.split(advance, stretch, self._windows, self.state, self._names)
        )
        self._stretches += 1
        self.spent += draws.evaluations.sum(axis=1)
        return draws
