"""A mixture of t laws that imitates a cloud of particles, and the moves that it proposes."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "particle free"]

_FREEDOM = 10.0
_MOST_COMPONENTS = 8
# A component is fitted to about this many particles for each dimension.
_PARTICLES_PER_DIMENSION = 10


class Proposal(NamedTuple):
    weights: Float[np.ndarray, " component"]
    means: Float[np.ndarray, "component free"]
    roots: Float[np.ndarray, "component free free"]  # of the scale matrices, lower triangular
    inverse_roots: Float[np.ndarray, "component free free"]

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, scales: np.ndarray) -> Self:
        roots = np.linalg.cholesky(scales)
        return cls(weights / weights.sum(), means, roots, np.linalg.inv(roots))

    @classmethod
    def around(cls, points: Points, rng: np.random.Generator) -> Self:
        """Fit a first mixture, from components that are centred on some of the points."""
        total, size = points.shape
        count = int(np.clip(total // (_PARTICLES_PER_DIMENSION * size), 1, _MOST_COMPONENTS))
        scales = np.tile(np.diag(points.var(axis=0) + 1e-12), (count, 1, 1))
        proposal = cls.of(np.ones(count), rng.choice(points, count, replace=False), scales)
        return proposal.refitted(points, rng, 8)

    def mirrored(self, order: np.ndarray) -> Self:
        """An even mixture of this and its image with the coordinates swapped into `order`."""
        scales = self.roots @ self.roots.mT
        return self.of(
            np.tile(self.weights, 2),
            np.concatenate([self.means, self.means[:, order]]),
            np.concatenate([scales, scales[:, order][:, :, order]]),
        )

    def folded(self, points: Points, order: np.ndarray) -> Points:
        """Each point or its image, whichever has the higher density."""
        images = points[:, order]
        return np.where((self.locate(images)[2] > self.locate(points)[2])[:, None], images, points)

    def locate(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each component's share in each point, their squared distance, and the log-density.

        The density lacks a constant, which depends on the dimension alone.
        """
        white = self.inverse_roots @ (points.T - self.means[..., None])
        distance = np.einsum("kdn,kdn->kn", white, white)
        heights = np.log(self.weights) - np.log(np.einsum("kdd->kd", self.roots)).sum(axis=1)
        logs = heights[:, None] - (_FREEDOM + points.shape[1]) / 2 * np.log1p(distance / _FREEDOM)
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        total = shares.sum(axis=0)
        return shares / total, distance, top + np.log(total)

    def refitted(self, points: Points, rng: np.random.Generator, steps: int) -> Self:
        """Return the mixture after some steps of EM on `points`."""
        proposal, size = self._revived(len(points), rng), points.shape[1]
        for _ in range(steps):
            shares, distance, _ = proposal.locate(points)
            counts = shares.sum(axis=1) + 1e-9
            pull = shares * (_FREEDOM + size) / (_FREEDOM + distance) + 1e-12
            means = pull @ points / pull.sum(axis=1, keepdims=True)
            centred = points.T - means[..., None]
            scatter = (centred * pull[:, None]) @ centred.mT
            # A few imaginary points keep a component from collapsing onto copies of one particle.
            usual = np.diag(np.einsum("kdd->d", scatter) / len(points) + 1e-12)
            scales = (scatter + 2 * usual) / (counts + 2)[:, None, None]
            proposal = self.of(counts + 1, means, scales)
        return proposal

    def _revived(self, total: int, rng: np.random.Generator) -> Self:
        """Replace the lightest component, if it has lost its points, by half of the heaviest."""
        light, heavy, size = self.weights.argmin(), self.weights.argmax(), self.means.shape[1]
        if light == heavy or self.weights[light] * total > size + 2:
            return self
        weights, means, roots = self.weights.copy(), self.means.copy(), self.roots.copy()
        offset = roots[heavy] @ rng.normal(size=size) / np.sqrt(size)
        weights[[light, heavy]] = weights[heavy] / 2
        means[light], means[heavy] = means[heavy] + offset, means[heavy] - offset
        roots[light] = roots[heavy]
        return self.of(weights, means, roots @ roots.mT)

    def propose(
        self, points: Points, stride: float | None, rng: np.random.Generator
    ) -> tuple[Points, np.ndarray, np.ndarray]:
        """Propose new points; also return the mixture's log-density at the old and the new.

        Without a `stride` they are independent draws, which cross between modes. With one, in
        (0, 1], each point takes an autoregressive step within a component that is drawn given the
        point. Both moves are reversible for the mixture, so they share one Metropolis ratio.
        """
        (total, size), (shares, distance, before) = points.shape, self.locate(points)
        chances = self.weights[:, None] if stride is None else shares
        chosen = (chances.cumsum(axis=0)[:-1] < rng.random(total)).sum(axis=0)
        if stride is None:
            stride, variance = 1.0, _FREEDOM / rng.chisquare(_FREEDOM, total)
        else:
            own = distance[chosen, np.arange(total)]
            variance = (_FREEDOM + own) / rng.chisquare(_FREEDOM + size, total)
        noise = rng.normal(size=points.shape) * stride * np.sqrt(variance)[:, None]
        moved = self.means[chosen] + np.sqrt(1 - stride**2) * (points - self.means[chosen])
        for component, root in enumerate(self.roots):
            moved[chosen == component] += noise[chosen == component] @ root.T
        return moved, before, self.locate(moved)[2]
