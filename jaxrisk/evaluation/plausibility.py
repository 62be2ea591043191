"""Signs that forecasts from elsewhere follow another convention."""

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.evaluation.sample import Samples

# Percent against decimals is a factor of 100; no working model is out by this much.
SUSPECT_SCALE = 20


def check_pit(pit: np.ndarray) -> None:
    outside = pit[(pit < 0) | (pit > 1)]
    if outside.size:
        raise InputError(f"pit must be a probability in [0, 1]; got {outside[0]:g}")


def doubts(
    sample: Samples, side: str, negate: str = "pass -var and -es", other_side: str = 'side="{}"'
) -> list[str]:
    """What looks wrong in one sample. `negate` and `other_side` word the caller's remedies."""
    n, hits = len(sample.var), np.count_nonzero(sample.hit)
    if n == 0:
        return []
    wrong, opposite = ("positive", "short") if side == "long" else ("negative", "long")
    found = []
    var_flipped = np.mean(sample.var > 0) > 0.5 and hits > n * (0.5 + sample.level / 2)
    if var_flipped:
        found.append(
            f"the VaR seems to have the other sign: it is mostly {wrong}, and is hit on "
            f"{hits / n:.0%} of days. VaR and ES are returns here; {negate}, or "
            f"{other_side.format(opposite)} if they are for a {opposite} position"
        )
    given = ~np.isnan(sample.es)
    if given.any() and not var_flipped:
        if np.mean(sample.es[given] > 0) > 0.5:
            found.append(f"the ES seems to have the other sign: it is mostly {wrong}")
        elif np.mean(sample.es[given] > sample.var[given]) > 0.5:
            found.append("the ES is mostly a smaller loss than the VaR; are the two swapped?")
    spread, size = sample.realized.std(), np.abs(sample.var).mean()
    if n >= 20 and sample.level <= 0.25 and min(spread, size) > 0:
        ratio = size / spread
        if not 1 / SUSPECT_SCALE < ratio < SUSPECT_SCALE:
            found.append(
                f"the VaR is {ratio:.3g} times the standard deviation of the realized values; "
                "are they in the same units?"
            )
    return found
