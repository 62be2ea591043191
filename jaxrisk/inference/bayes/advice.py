"""Why Markov chains failed their checks, as far as their draws tell, and what to do about it."""

import numpy as np
import pandas as pd

# Chains sit in separate modes if they differ this much more from each other, in variance, than
# their own halves would lead one to expect.
_SEPARATION = 8.0
_DIVERGENT_SHARE = 0.01
_STUCK_ACCEPTANCE = 0.02


def _separated(draws: np.ndarray) -> bool:
    """Tell whether the chains stay apart. `draws` holds one parameter by chain and draw."""
    if len(draws) < 2:
        return False
    ranks = pd.Series(draws.ravel()).rank().to_numpy().reshape(draws.shape)
    first, second = (half.mean(axis=1) for half in np.array_split(ranks, 2, axis=1))
    return bool((first + second).var(ddof=1) > _SEPARATION * ((first - second) ** 2).mean())


def cause_and_remedy(worst: np.ndarray, stats: pd.DataFrame, disagree: bool) -> str:
    """Say why the chains failed their checks, and what to try.

    `worst` holds the draws of the parameter with the highest R-hat, by chain and draw.
    """
    if (share := stats["diverging"].mean()) > _DIVERGENT_SHARE:
        return (
            f"{share:.0%} of the draws diverged, so the steps are probably too long for the "
            "posterior's curvature; raise `target_acceptance`, or use method 'smc'"
        )
    rates = stats["acceptance_rate"].to_numpy().reshape(worst.shape).mean(axis=1)
    if stuck := int((rates < _STUCK_ACCEPTANCE).sum()):
        return (
            f"{stuck} of {len(rates)} chains hardly moved, probably because their steps were not "
            "yet tuned; raise `warmup`, or use method 'smc'"
        )
    if disagree and _separated(worst):
        return (
            "Each chain keeps to a region of its own, so the posterior probably has separate "
            "modes, whose weights longer chains will not give; use method 'smc', which weighs them"
        )
    return (
        "The chains are probably too short for the pace at which they move; raise `draws` or "
        "`thin`, or use method 'smc'"
    )
