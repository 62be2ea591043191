"""The minimum-score weights of runs of format 1, which keep them as they take new days."""

import numpy as np

from jaxrisk.evaluation.losses import fz0_loss

# The weights are equal until this many forecasts have been realized. From then on they are chosen
# again at this spacing, on this many of the latest.
_LEAST_HISTORY = 250
_SPACING = 20
_HISTORY = 1000
_ITERATIONS = 60


def unshrunk_weights(
    parts: np.ndarray, usable: np.ndarray, realized: np.ndarray, level: float, horizon: int
) -> np.ndarray:
    """Weights on the VaRs, and others on the gaps from VaR to ES (Taylor, 2020), for each origin.

    They minimise the mean FZ0 loss, by exponentiated gradient steps, which stay on the simplex.
    """
    weights = np.ones_like(parts)
    scored = np.isfinite(realized) & usable.any(axis=1) & np.isfinite(parts).all(axis=(0, 2))
    scored &= ((parts[0] < 0) | ~usable).all(axis=1)
    for origin in range(_LEAST_HISTORY + horizon - 1, len(realized), _SPACING):
        # The forecast made `horizon` origins ago is the latest whose outcome is known.
        past = np.flatnonzero(scored[: origin - horizon + 1])[-_HISTORY:]
        if len(past) >= _LEAST_HISTORY // 2:
            weights[:, origin:] = _best_weights(parts[:, past], usable[past], realized[past], level)
    return weights


def _best_weights(parts: np.ndarray, usable: np.ndarray, y: np.ndarray, level: float) -> np.ndarray:
    # A member that is missing on a past day is taken to have agreed with the others.
    mean = (parts * usable).sum(-1, keepdims=True) / usable.sum(-1, keepdims=True)
    parts = np.where(usable, parts, mean)
    weights = np.full((2, parts.shape[-1], 1), 1 / parts.shape[-1])
    best, lowest = weights, np.inf
    for iteration in range(1, _ITERATIONS + 1):
        var, es = (parts @ weights)[..., 0].cumsum(axis=0)
        loss = fz0_loss(y, var, es, level).mean()
        if loss < lowest:
            best, lowest = weights, loss
        hit = (y <= var) / level
        by_es = (hit * (var - y) - var) / es**2 + 1 / es
        slopes = np.stack([by_es + (1 - hit) / es, by_es])
        gradient = (slopes[:, None, :] @ parts).mT
        spread = np.ptp(gradient, axis=1, keepdims=True)
        step = (gradient - gradient.min(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
        weights = weights * np.exp(-step / np.sqrt(iteration))
        weights = weights / weights.sum(axis=1, keepdims=True)
    return best.mT
