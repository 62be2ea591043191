"""Sequential Monte Carlo on the host: groups of particles are reweighted, resampled and moved.

Groups share their temperatures and proposals, but never a particle. So the spread between them
measures the Monte Carlo error (Durham and Geweke, 2014).
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrisk.inference.smc.evidence import log_integrals
from jaxrisk.inference.smc.proposals import Points, Proposal

GROUPS = 16
# Each rise in temperature leaves this share of the particles effective.
_KEPT = 0.5
# Moves go on until no coordinate is more correlated than this with where it was.
_MEMORY, _LAST_MEMORY = 0.35, 0.1
_TARGET_ACCEPTANCE = 0.35
_MOST_STAGES = 500

ByGroup = Float[np.ndarray, "group member"]
# The log-density at temperature t is the first of these terms plus t times the second.
Path = Callable[[Points], Float[np.ndarray, "particle 2"]]


def effective_share(log_weights: ByGroup) -> float:
    """The effective sample size over the number of particles, of all groups together."""
    if not np.isfinite(top := log_weights.max()):
        return 0.0
    weights = np.exp(log_weights - top)
    return float(weights.mean() ** 2 / (weights**2).mean())


def resampled(log_weights: ByGroup, count: int, rng: np.random.Generator) -> np.ndarray:
    """The flat indices of `count` particles from each group, by systematic resampling."""
    totals = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    marks = (np.arange(count) + 1 - rng.random((GROUPS, 1))) / count * totals[:, -1:]
    chosen = np.stack([np.searchsorted(*pair) for pair in zip(totals, marks, strict=True)])
    return (chosen + log_weights.shape[1] * np.arange(GROUPS)[:, None]).ravel()


def _next_rise(gains: ByGroup, most: float) -> float:
    # Particles of no density are lost at any rise, however small.
    wanted = _KEPT * np.isfinite(gains).mean()
    if effective_share(most * gains) >= wanted:
        return most
    low, high = np.log(most) - 60, np.log(most)
    for _ in range(14):
        middle = (low + high) / 2
        enough = effective_share(np.exp(middle) * gains) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return float(np.exp(low))


class Cloud:
    """Particles of equal weight, group after group.

    `mirror` is a swap of coordinates that leaves the density as it is, if one is known. Proposals
    then need to learn only one of each pair of modes.

    Attributes:
        terms: Of `path`, at each of the `points`.
        acceptance, steps: Each particle's mean chance of a move, and its tries, at the last stage.
    """

    def __init__(
        self, points: Points, mirror: np.ndarray | None, most_moves: int, rng: np.random.Generator
    ) -> None:
        self.points, self.terms = points, np.zeros((len(points), 2))
        self.acceptance, self.steps = np.zeros(len(points)), 0
        self._mirror, self._most_moves, self._rng = mirror, most_moves, rng
        self._fits: list[Proposal] = []
        self._proposals: list[Proposal] = []
        self._stride = 0.7
        # For each independent move: log-density over the proposal's, at the old and new points.
        self._bridge: list[np.ndarray] = []

    def temper(self, path: Path) -> Float[np.ndarray, " group"]:
        """Go from temperature 0 to 1. Returns each group's log of the integral at the end.

        That lacks a constant which depends on the dimension alone. It is NaN if some group finds no
        density, or the end is never reached.
        """
        self.terms, left = path(self.points), 1.0
        for _ in range(_MOST_STAGES):
            gains = self.terms[:, 1].reshape(GROUPS, -1)
            if not np.isfinite(gains.max(axis=1)).all():
                break
            rise = _next_rise(gains, left)
            left = max(left - rise, 0.0)
            # The smallest rises are lost in `left`, and zero times minus infinity is NaN.
            self.renew(rise * gains, path, max(1 - left, rise), last=left == 0)
            if left == 0:
                # The earlier half of the moves still remembers the resampling.
                recent = np.concatenate(self._bridge[len(self._bridge) // 2 :], axis=-1)
                return log_integrals(*recent)
        return np.full(GROUPS, np.nan)

    def renew(self, log_weights: ByGroup, path: Path, temperature: float, last: bool) -> None:
        """Resample, and then move the particles until the copies have parted; further if `last`."""
        chosen = resampled(log_weights, log_weights.shape[1], self._rng)
        self.points, self.terms = self.points[chosen], self.terms[chosen]
        self._bridge = []
        start, total = self._features(), np.zeros(len(chosen))
        for step in range(self._most_moves * (4 if last else 1)):
            if step % 4 == 0:
                self._learn()
            total += self._move(path, temperature, local=step % 2 == 1)
            self.acceptance, self.steps = total / (step + 1), step + 1
            memory = (start * self._features()).mean(axis=0).max()
            if step and memory < (_LAST_MEMORY if last else _MEMORY):
                break

    def _features(self) -> np.ndarray:
        values = np.column_stack([self.points, self.terms[:, 1].argsort().argsort()])
        return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)

    def _learn(self) -> None:
        """Fit each half's proposal to the other half, as a fit to itself biases the evidence."""
        others, mirror = np.split(self.points, 2)[::-1], self._mirror
        fits = self._fits or [Proposal.around(points, self._rng) for points in others]
        if mirror is not None:
            others = [fit.folded(points, mirror) for fit, points in zip(fits, others, strict=True)]
        pairs = zip(fits, others, strict=True)
        self._fits = [fit.refitted(points, self._rng, 3) for fit, points in pairs]
        self._proposals = [fit if mirror is None else fit.mirrored(mirror) for fit in self._fits]

    def _move(self, path: Path, temperature: float, local: bool) -> np.ndarray:
        """One Metropolis step of every particle. Returns their chances of acceptance."""
        halves = zip(self._proposals, np.split(self.points, 2), strict=True)
        stride = self._stride if local else None
        parts = [proposal.propose(points, stride, self._rng) for proposal, points in halves]
        points, *proposal_logs = map(np.concatenate, zip(*parts, strict=True))
        terms = path(points)
        logs = [each[:, 0] + temperature * each[:, 1] for each in (self.terms, terms)]
        ratios = np.stack(logs) - np.stack(proposal_logs)
        chance = np.exp(np.minimum(ratios[1] - ratios[0], 0))
        accepted = (self._rng.random(len(chance)) < chance)[:, None]
        self.points = np.where(accepted, points, self.points)
        self.terms = np.where(accepted, terms, self.terms)
        if local:
            self._stride = min(self._stride * np.exp(chance.mean() - _TARGET_ACCEPTANCE), 1.0)
        else:
            self._bridge.append(ratios.reshape(2, GROUPS, -1))
        return chance
