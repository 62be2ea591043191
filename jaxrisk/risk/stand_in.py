"""The VaR and ES that stand in where a model gives no usable number.

They come from filtered historical simulation on the origin's own window, which needs no estimate
and answers at once to a crash.
"""

import numpy as np
from jaxtyping import Float

from jaxrisk.risk.compounding import compounded
from jaxrisk.risk.request import Request

_DECAY, _LEAST_MOVES = 0.94, 30
# This share of the variance is the window's own, so that a calm spell cannot bring it to zero.
_STEADY_SHARE = 0.1
_WILD_SQUARE, _MOST_DEVIATIONS = 100, 6


def stand_in(
    returns: Float[np.ndarray, "day ..."], window: int, weights: np.ndarray | None, request: Request
) -> Float[np.ndarray, "2 horizon level asset"]:
    """Each asset's part of the VaR and of the ES, from the last `window` of the `returns`.

    Days that repeat the one before are left out. If few remain, earlier ones make up the number.
    Longer horizons grow with the root of time.
    """
    from scipy.signal import lfilter  # slow to load

    table = np.nan_to_num(np.asarray(returns, float).reshape(len(returns), -1))
    weights = np.ones(1) if weights is None else weights
    moved = np.flatnonzero(np.diff(table @ weights, prepend=0))
    table = table[moved[-max((moved >= len(table) - window).sum(), _LEAST_MOVES) :]]
    if len(table) < 2:
        return np.full((2, len(request.horizons), len(request.levels), len(weights)), np.nan)
    held = table @ weights
    squares = (held / np.abs(held).max()) ** 2
    # Capped, or a crash would raise the variance of the days before it too.
    steady = np.minimum(squares, _WILD_SQUARE * np.median(squares[squares > 0])).mean()
    moving = lfilter([1 - _DECAY], [1, -_DECAY], squares, zi=[_DECAY * steady])[0]
    variance = _STEADY_SHARE * steady + (1 - _STEADY_SHARE) * np.append(steady, moving)
    # A jump has raised the variance, and must not then be blown up by that very rise.
    most = max(_MOST_DEVIATIONS**2 * variance[-1], 1) / np.maximum(squares, 1e-12)
    days = table * np.sqrt(np.minimum(variance[-1] / variance[:-1], most))[:, None]
    sign, position = -1 if request.upper else 1, np.array(request.levels) * (len(days) - 1)
    below = position.astype(int)
    parts = []
    for horizon in request.horizons:
        outcomes = weights * compounded(np.sqrt(horizon) * days, request.compound)
        worst = outcomes[np.argsort(sign * outcomes.sum(axis=1), kind="stable")]
        var = worst[below] + (position - below)[:, None] * (worst[below + 1] - worst[below])
        parts.append([var, worst.cumsum(axis=0)[below] / (below + 1)[:, None]])
    return np.swapaxes(parts, 0, 1)
