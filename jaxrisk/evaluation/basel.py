"""The Basel Committee's (1996) traffic light, multiplier and capital charge."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import bdtr

from jaxrisk.data.series.checks import label
from jaxrisk.errors import InputError, check_choice, check_count, check_level
from jaxrisk.evaluation.inputs import aligned, refuse_infinite
from jaxrisk.evaluation.sample import SIDES, Row, as_rows
from jaxrisk.segments import Segments

YEAR = 250
AVERAGED_DAYS = 60
# The Committee's table is for 250 days at 1%: green to 4 hits, a step for each of 5 to 9, then
# red. Stated as binomial probabilities, its steps carry over to any length and level.
MULTIPLIERS = np.array([3.0, 3.4, 3.5, 3.65, 3.75, 3.85, 4.0])
ZONES = np.array(["green", *["yellow"] * 5, "red"])
STEPS = np.array([0.95, *bdtr(np.arange(6, 10), YEAR, 0.01), 0.9999])
# The regulator's light, as it is where there are no one-day forecasts to judge.
NO_LIGHT = {
    "basel_light": "",
    "basel_days": 0,
    "basel_hits": np.nan,
    "basel_missing": np.nan,
    "basel_hit_dates": "",
}


def _step(hits: Any, n: Any, level: float) -> np.ndarray:
    # In a few days, no hits at all can have a probability above 95%.
    return np.where(hits == 0, 0, np.searchsorted(STEPS, bdtr(hits, n, level), side="right"))


def zones(hits: Any, n: Any, level: float) -> np.ndarray:
    return ZONES[_step(hits, n, level)]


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
    return str(zones(check_count("hits", hits, 0, n), n, check_level(level)))


def with_unforecast_days(table: pd.DataFrame, realized: ArrayLike) -> pd.DataFrame:
    """The aligned days, and the outcomes among them whose labels the forecasts lack."""
    if not isinstance(realized, pd.Series | pd.DataFrame) or len(realized) == len(table):
        return table
    outcomes = aligned(realized=realized)
    paired = np.flatnonzero(outcomes.index.isin(table.index))
    if not paired.size or not outcomes.index.is_unique:
        return table
    outcomes = outcomes.iloc[paired[0] : paired[-1] + 1]
    return outcomes.assign(var=table["var"])


def _counted(
    realized: np.ndarray, var: np.ndarray, days: Segments, attempted: np.ndarray | bool = False
) -> np.ndarray:
    """Mark the days that the regulator counts: those with an outcome, once the model is in use.

    The days before its first forecast, or its first attempt at one, are its warm-up.
    """
    counted, in_use = np.isfinite(realized), np.isfinite(var) | attempted
    for own in days.slices:
        if not in_use[own][:1].all():
            counted[own] &= np.logical_or.accumulate(in_use[own])
    return counted


def _losses_and_hits(
    realized: np.ndarray, var: np.ndarray, side: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each day's VaR as a loss, and whether it was hit. A day without a VaR is a hit (MAR32.5)."""
    sign = -1 if side == "long" else 1
    loss = np.where(np.isfinite(var), sign * var, np.nan)
    return loss, ~(sign * realized < loss)


def latest_lights(
    realized: np.ndarray,
    var: np.ndarray,
    dates: Sequence[pd.Index | np.ndarray],
    level: float,
    side: str,
    attempted: np.ndarray | bool = False,
) -> list[Row]:
    """The light and the charge on the last day, from the last year or as many days as there are.

    The arrays hold some backtests end to end, and each has its own `dates`.
    """
    days = Segments.of(dates)
    places = np.flatnonzero(_counted(realized, var, days, attempted))
    places = places[days.among(places).tails(YEAR)]
    year = days.among(places)
    loss, hit = _losses_and_hits(realized[places], var[places], side)
    hits, averaged = year.count(hit), year.tails(AVERAGED_DAYS)
    step = _step(hits, year.sizes, level)
    last = year.among(year.tails(1)).mean(loss[year.tails(1)])
    average = year.among(averaged).mean(loss[averaged])
    hit_days = (places - year.spread(days.starts))[hit]
    names = (
        _day_names(each[hit_days[own]])
        for each, own in zip(dates, Segments(hits).slices, strict=True)
    )
    columns = {
        "basel_light": ZONES[step],
        "basel_days": year.sizes,
        "basel_hits": hits.astype(float),
        "basel_missing": year.count(np.isnan(loss)).astype(float),
        "basel_hit_dates": np.array([", ".join(each) for each in names], object),
        "basel_multiplier": MULTIPLIERS[step],
        "capital_charge": np.fmax(last, MULTIPLIERS[step] * average),
    }
    return [row if row["basel_days"] else dict(NO_LIGHT) for row in as_rows(columns)]


def _day_names(dates: pd.Index | np.ndarray) -> list[str]:
    if isinstance(dates, np.ndarray) and dates.dtype.kind == "M":
        days = dates.astype("datetime64[D]")
        if (days == dates).all():
            return np.datetime_as_string(days).tolist()
        dates = pd.Index(dates)
    return [label(date) if isinstance(date, pd.Timestamp) else str(date) for date in dates]


def first_dates(dates: str, most: int = 12) -> str:
    """An entry of `basel_hit_dates`, cut to a length that a table can show."""
    names = dates.split(", ")
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def capital_charge(
    realized: ArrayLike, var: ArrayLike, level: float = 0.01, *, side: str = "long"
) -> pd.DataFrame:
    """Each day's hits, zone, multiplier and capital charge, from the 250th day on.

    The charge is max(the day's VaR, multiplier x the mean VaR of the last 60 days), as a positive
    loss in the units and at the horizon of `var`. The multiplier follows the hits of the last 250
    days, that day included. After the first VaR, a day with a return but no VaR counts as a hit.
    VaR is a return: negative for a long position.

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
    if realized is None or var is None:
        raise InputError(f"{'realized' if realized is None else 'var'} must hold numbers; got None")
    table = with_unforecast_days(aligned(realized=realized, var=var), realized)
    refuse_infinite(table.dropna(), ["realized", "var"])
    y, q = table["realized"].to_numpy(), table["var"].to_numpy()
    days = np.flatnonzero(_counted(y, q, Segments.of([y])))
    loss, hit = _losses_and_hits(y[days], q[days], check_choice("side", side, SIDES))
    if len(days) < YEAR:
        raise InputError(f"the capital charge needs at least {YEAR} days; got {len(days)}")
    hits = pd.Series(hit, table.index[days]).rolling(YEAR).sum().iloc[YEAR - 1 :].astype(int)
    step = _step(hits.to_numpy(), YEAR, level)
    average = pd.Series(loss).rolling(AVERAGED_DAYS, min_periods=1).mean().to_numpy()[YEAR - 1 :]
    return hits.to_frame("hits").assign(
        zone=ZONES[step],
        multiplier=MULTIPLIERS[step],
        capital_charge=np.fmax(loss[YEAR - 1 :], MULTIPLIERS[step] * average),
    )
