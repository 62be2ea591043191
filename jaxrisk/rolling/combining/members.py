"""The forecasts that are combined, as arrays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxrisk.status import Status

_CODES = {status.name.lower(): int(status) for status in Status}


class Members(NamedTuple):
    """One series' forecasts at one horizon and level, signed as for a long position."""

    horizon: int
    level: float
    rows: np.ndarray  # within each model's rows
    origins: pd.Index
    dates: pd.Index  # on which the outcomes become known
    parts: Float[np.ndarray, "2 origin model"]  # the VaR, and the gap to the ES; zero if unusable
    usable: Bool[np.ndarray, "origin model"]
    sound: Bool[np.ndarray, " origin"]  # whether any model has a forecast of its own
    realized: Float[np.ndarray, " origin"]
    status: Int[np.ndarray, " origin"]  # the mildest of the usable models'

    def mixed(self, weights: np.ndarray) -> Float[np.ndarray, "2 origin"]:
        """The VaR and the ES, with these weights shared among the usable models."""
        shares = weights * self.usable
        with np.errstate(invalid="ignore"):
            return ((shares * self.parts).sum(axis=-1) / shares.sum(axis=-1)).cumsum(axis=0)


def members_of(forecasts: pd.DataFrame, side: str) -> Iterator[Members]:
    """Arrange one series' forecasts as arrays. Each model must have the same rows."""
    models = [rows for _, rows in forecasts.groupby("model", sort=False)]
    sign, first = 1 if side == "long" else -1, models[0]
    var, es = (
        sign * np.stack([rows[name].to_numpy() for rows in models], axis=1)
        for name in ("var", "es")
    )
    codes = np.stack([rows["status"].map(_CODES).to_numpy(int) for rows in models], axis=1)
    usable = np.isfinite(var) & np.isfinite(es) & (codes < Status.IMPLAUSIBLE)
    # With no sound member, their stand-ins and their VaRs without an ES are used.
    sound = usable.any(axis=1)
    usable |= ~sound[:, None] & np.isfinite(var)
    status = np.where(usable, codes, Status.IN_SAMPLE).min(axis=1)
    constant = codes.min(axis=1) == Status.CONSTANT_WINDOW
    blank = np.where(constant, Status.CONSTANT_WINDOW, Status.FAILED)
    status = np.where(usable.any(axis=1), status, blank)
    for (horizon, level), at in first.groupby(["horizon", "level"]).indices.items():  # type: ignore[misc]
        yield Members(
            horizon,
            level,
            at,
            pd.Index(first["origin"].iloc[at]),
            pd.Index(first["date"].iloc[at]),
            np.where(usable[at], np.stack([var[at], es[at] - var[at]]), 0),
            usable[at],
            sound[at],
            sign * first["realized"].to_numpy()[at],
            status[at],
        )
