"""The Basel Committee's (1996) traffic light, multiplier and capital charge."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import bdtr

from jaxrisk.errors import InputError, check_choice, check_count, check_level
from jaxrisk.evaluation.inputs import complete_days
from jaxrisk.evaluation.sample import SIDES, Row, Sample

YEAR = 250
AVERAGED_DAYS = 60
# The Committee's table is for 250 days at 1%: green to 4 hits, a step for each of 5 to 9, then
# red. Stated as binomial probabilities, its steps carry over to any length and level.
MULTIPLIERS = np.array([3.0, 3.4, 3.5, 3.65, 3.75, 3.85, 4.0])
ZONES = np.array(["green", *["yellow"] * 5, "red"])
STEPS = np.array([0.95, *bdtr(np.arange(6, 10), YEAR, 0.01), 0.9999])


def _step(hits: int | np.ndarray, n: int, level: float) -> np.ndarray:
    # In a few days, no hits at all can have a probability above 95%.
    return np.where(hits == 0, 0, np.searchsorted(STEPS, bdtr(hits, n, level), side="right"))


def basel_zone(hits: int, n: int = YEAR, level: float = 0.01) -> str:
    """The traffic light for `hits` in `n` days: "green", "yellow" or "red".

    Yellow starts where P(at most that many hits) reaches 95%, and red where it reaches 99.99%.

    Args:
        hits: The days on which the loss reached the VaR.
        n: The days in all.
        level: The tail probability.

    Returns:
        The zone's name.

    Example:
        >>> basel_zone(4), basel_zone(5), basel_zone(10)
        ('green', 'yellow', 'red')
    """
    n = check_count("n", n)
    return str(ZONES[_step(check_count("hits", hits, 0, n), n, check_level(level))])


def latest_capital(sample: Sample) -> Row:
    """The charge on the last day, from the last year's hits or as many days as there are."""
    recent = sample.hit[-YEAR:]
    hits = int(recent.sum())
    multiplier = MULTIPLIERS[_step(hits, recent.size, sample.level)]
    charge = max(-sample.var[-1], -multiplier * sample.var[-AVERAGED_DAYS:].mean())
    return {"basel_recent_hits": hits, "basel_multiplier": multiplier, "capital_charge": charge}


def capital_charge(
    realized: ArrayLike, var: ArrayLike, level: float = 0.01, *, side: str = "long"
) -> pd.DataFrame:
    """Each day's hits, zone, multiplier and capital charge, from the 250th day on.

    The charge is max(the day's VaR, multiplier x the mean VaR of the last 60 days), as a positive
    loss in the units and at the horizon of `var`. The multiplier follows the hits of the last 250
    days, that day included. VaR is a return: negative for a long position.

    Args:
        realized, var: Each day's return and its VaR, for at least 250 days.
        level: The tail probability.
        side: "long" for the left tail, "short" for the right.

    Returns:
        A row for each day, with hits, zone, multiplier and capital_charge.

    Example:
        >>> capital_charge(np.zeros(250), -2.0)["capital_charge"].item()
        6.0
    """
    level = check_level(level)
    days = complete_days(realized=realized, var=var)
    if len(days) < YEAR:
        raise InputError(f"the capital charge needs at least {YEAR} days; got {len(days)}")
    if check_choice("side", side, SIDES) == "short":
        days = -days
    hits = (days["realized"] <= days["var"]).rolling(YEAR).sum().iloc[YEAR - 1 :].astype(int)
    step = _step(hits.to_numpy(), YEAR, level)
    loss = -days["var"]
    average = loss.rolling(AVERAGED_DAYS).mean().to_numpy()[YEAR - 1 :]
    return hits.to_frame("hits").assign(
        zone=ZONES[step],
        multiplier=MULTIPLIERS[step],
        capital_charge=np.maximum(loss.to_numpy()[YEAR - 1 :], MULTIPLIERS[step] * average),
    )
