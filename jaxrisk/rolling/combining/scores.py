"""Minimum-score weights, shrunk towards equal ones and learnt across series.

A fixed set of mixtures is scored by its past FZ0 loss, and the weights are their mean, with more
say for those that lost less. With little evidence that is the plain average. Losses add up over
series, so a panel can be read one series at a time.
"""

import functools

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxrisk.evaluation.losses import fz0_loss
from jaxrisk.rolling.combining.members import Members

_MIXTURES = 128
_HISTORY = 1000  # origins
# Times the level, this is about FZ0's curvature over the variance of its slope, at which a sum of
# losses weighs like a log-likelihood.
_SHARPNESS = 4.0
# Other series' losses count as if they had this correlation: any number are worth ten of one's own.
_CORRELATION = 0.1


class PanelScores:
    """For each horizon and level, each mixture's loss by date, summed over series.

    The last column counts those series.
    """

    def __init__(self) -> None:
        self._totals: dict[tuple[int, float], pd.DataFrame] = {}

    def add(self, members: Members) -> None:
        key, own = (members.horizon, members.level), pd.DataFrame(_losses(members), members.dates)
        own = own[own.iloc[:, -1] > 0]
        self._totals[key] = self._totals[key].add(own, fill_value=0) if key in self._totals else own

    def of_others(
        self, members: Members, own: Float[np.ndarray, "origin column"]
    ) -> Float[np.ndarray, "origin mixture"]:
        """At each origin, the other series' recent losses. Their markets may close later, so that
        origin's own date is left out."""
        totals = self._totals[members.horizon, members.level]
        others, scored = totals.to_numpy(copy=True), own[:, -1] > 0
        others[totals.index.get_indexer(members.dates[scored])] -= own[scored]
        count = others[:, -1:]
        daily = np.where(count > 0, others[:, :-1] / (1 + _CORRELATION * count), 0)
        stop = totals.index.searchsorted(members.origins)
        # Until a series has that many origins, it looks back as far in the panel's dates.
        start = np.concatenate([np.maximum(stop[:_HISTORY] - _HISTORY, 0), stop[:-_HISTORY]])
        return _sums(daily, start, stop)


def shrunk_weights(
    members: Members, panel: PanelScores | None
) -> Float[np.ndarray, "origin model"]:
    """Return the members' weights at each origin. Any `panel` must hold these members too."""
    own = _losses(members)
    # The forecast made `horizon` origins ago is the latest whose outcome is known.
    stop = np.maximum(np.arange(len(own)) - members.horizon + 1, 0)
    losses = _sums(own[:, :-1], np.maximum(stop - _HISTORY, 0), stop)
    if panel is not None:
        losses += panel.of_others(members, own)
    # Overlapping horizons repeat their evidence.
    rate = _SHARPNESS * members.level / members.horizon
    say = np.exp(-rate * (losses - losses.min(axis=1, keepdims=True)))
    return say @ _mixtures(members.usable.shape[1]) / say.sum(axis=1, keepdims=True)


def _sums(daily: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    running = np.concatenate([np.zeros((1, daily.shape[1])), daily.cumsum(axis=0)])
    return running[stop] - running[start]


def _losses(members: Members) -> Float[np.ndarray, "origin column"]:
    """Each mixture's loss above their mean, and then a one; zeros where there is no loss."""
    parts, usable = members.parts, members.usable
    scored = members.sound & np.isfinite(members.realized)
    scored &= (((parts[0] < 0) & (parts[1] <= 0)) | ~usable).all(axis=1)
    mixtures = _mixtures(usable.shape[1]).T
    var, es = (parts[:, scored] @ mixtures / (usable[scored] @ mixtures)).cumsum(axis=0)
    y = np.broadcast_to(members.realized[scored, None], var.shape)
    found = fz0_loss(y.ravel(), var.ravel(), es.ravel(), members.level).reshape(var.shape)
    losses = np.zeros((len(scored), mixtures.shape[1] + 1))
    losses[scored, :-1], losses[:, -1] = found - found.mean(axis=1, keepdims=True), scored
    return losses


@functools.cache
def _mixtures(models: int) -> Float[np.ndarray, "mixture model"]:
    """Weights spread over the simplex, in every rotation, so that their mean favours no model."""
    from scipy.stats import qmc  # slow to load

    uniform = qmc.Halton(models, scramble=False).random(-(-_MIXTURES // models) + 20)[20:]
    # The power moves some of them towards the corners, where one model has nearly all the weight.
    weights = (-np.log(uniform)) ** 1.5
    weights /= weights.sum(axis=1, keepdims=True)
    return np.concatenate([np.roll(weights, shift, axis=1) for shift in range(models)])
