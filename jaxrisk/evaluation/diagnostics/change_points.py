"""Barry and Hartigan's (1993) product partition model for changes in the mean, by Gibbs sampling.

A new block starts at each date with probability p. Observations are normal with variance s2 about
their block's mean, and the mean of a block of length m has variance s2 (1 / w - 1) / m. The priors
are uniform on p and w up to their limits, and flat on log s2 and the overall mean.

The paper integrates p, w and s2 out, which costs four incomplete beta functions at each date of
each sweep. Drawing them once a sweep leaves the posterior as it is, and makes the log odds of a
change `logit(p) + log(w) / 2 + (1 - w) gain / (2 s2)`, where `gain` is the sum of squares that the
split explains.

A partition is its `edges`: 0, the first position of each later block, and the length.
"""

import math

import numpy as np
from scipy import special

# The limits that Barry and Hartigan recommend.
LARGEST_P = LARGEST_W = 0.2
# Data that are constant within blocks would drive s2 to zero.
_SMALLEST_WITHIN_SHARE = 1e-10


def _draw_p(rng: np.random.Generator, blocks: int, n: int) -> float:
    """Draw p from a truncated Beta(blocks, n - blocks + 1); the limit if the mass underflows."""
    mass = special.betainc(blocks, n - blocks + 1, LARGEST_P) * (1 - rng.random())
    return special.betaincinv(blocks, n - blocks + 1, mass) if mass > 1e-250 else LARGEST_P


def _draw_w(rng: np.random.Generator, blocks: int, rate: float) -> float:
    """Draw w from a truncated gamma law, or from a power law where the rate is negligible."""
    shape, uniform = (blocks + 1) / 2, 1 - rng.random()
    mass = special.gammainc(shape, rate * LARGEST_W) * uniform
    if mass > 1e-250:
        return special.gammaincinv(shape, mass) / rate
    return LARGEST_W * uniform ** (1 / (shape - rate * LARGEST_W))


def _redraw_each_date(sums: np.ndarray, edges: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """From left to right, start a block wherever the split gains more than is `needed` there.

    Each date's decision depends on the last edge before it. So decide all dates at once from the
    old edges, and again those whose last edge then moved. A few rounds settle on exactly what a
    loop over the dates would give.
    """
    n, lengths = edges[-1], np.diff(edges)
    ends, starts = np.repeat(edges[1:], lengths)[1:], np.repeat(edges[:-1], lengths)[:-1]
    right = ends - np.arange(1.0, n)
    mean_after, needed = (sums[ends] - sums[1:-1]) / right, needed / right
    marks, stale = np.zeros(n, int), np.arange(n - 1)
    while len(stale):
        dates, start = stale + 1, starts[stale]
        left = dates - start
        gap = sums[dates] - sums[start] - left * mean_after[stale]
        marks[dates] = dates * (gap * gap > needed[stale] * left * (left + right[stale]))
        moved = np.maximum.accumulate(marks[:-1])
        stale, starts = np.flatnonzero(moved != starts), moved
    return np.concatenate([[0], np.flatnonzero(marks), [n]])


def _move_alternate_edges(
    rng: np.random.Generator, sums: np.ndarray, edges: np.ndarray, first: int, weight: float
) -> None:
    """Redraw every other edge anywhere between its neighbours.

    Where changes are rare, one date at a time would take thousands of sweeps to shift an edge.
    """
    starts, ends = edges[first - 1 : -2 : 2], edges[first + 1 :: 2]
    if not len(starts):
        return
    choices = ends - starts - 1
    offsets = np.cumsum(choices) - choices
    start, end = np.repeat(starts, choices), np.repeat(ends, choices)
    left = np.arange(len(start)) - np.repeat(offsets, choices) + 1
    dates, right = start + left, end - start - left
    gap = (sums[dates] - sums[start]) / left - (sums[end] - sums[dates]) / right
    # The largest of the log weights plus Gumbel noise is a draw from those weights.
    score = weight * gap**2 * left * right / (left + right) + rng.gumbel(size=len(dates))
    best = np.repeat(np.maximum.reduceat(score, offsets), choices)
    edges[first:-1:2] = np.maximum.reduceat(np.where(score == best, dates, 0), offsets)


def change_points(y: np.ndarray, sweeps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """At each date, the probability that a new block starts there, and the posterior mean.

    A fifth as many sweeps again are made first, and dropped.
    """
    rng, n = np.random.default_rng(seed), len(y)
    centre, scale = y.mean(), np.ptp(y)
    z = (y - centre) / scale
    sums, total = np.append(0.0, np.cumsum(z)), z @ z
    edges, w = np.array([0, n]), LARGEST_W
    starts, means = np.zeros(n), np.zeros(n)
    for sweep in range(-(sweeps // 5), sweeps):
        lengths, block_sums = np.diff(edges), np.diff(sums[edges])
        between = np.sum(block_sums**2 / lengths)
        within = max(total - between, _SMALLEST_WITHIN_SHARE * total)
        variance = (within + w * between) / rng.chisquare(n - 1)
        w = _draw_w(rng, len(lengths), between / (2 * variance))
        prior_odds = special.logit(_draw_p(rng, len(lengths), n)) + math.log(w) / 2
        weight = (1 - w) / (2 * variance)
        edges = _redraw_each_date(sums, edges, (rng.logistic(size=n - 1) - prior_odds) / weight)
        _move_alternate_edges(rng, sums, edges, 1 + sweep % 2, weight)
        if sweep >= 0:
            lengths = np.diff(edges)
            starts[edges[1:-1]] += 1
            means += (1 - w) * np.repeat(np.diff(sums[edges]) / lengths, lengths)
    return starts / sweeps, centre + scale * means / sweeps
