"""Intraday times across a change of clocks, when the same local hour comes twice."""

import re
import warnings

import numpy as np

from jaxrisk.errors import JaxriskWarning

_SUMMER_ZONE = re.compile(r"[A-Z]{1,2}DT|[CEW]EST|MESZ|BST")
_OFFSET = re.compile(r"([-+])(\d\d):?(\d\d)?")
_LEAST_SEASON = np.timedelta64(20, "D")


def zone_seconds(name: str | None, offset: str | None) -> int:
    """Return a zone's offset in seconds. Only differences matter, so EDT is just an hour."""
    if offset and (parts := _OFFSET.fullmatch(offset)):
        return int(f"{parts[1]}1") * (3600 * int(parts[2]) + 60 * int(parts[3] or 0))
    return 3600 * bool(name and _SUMMER_ZONE.fullmatch(name))


def on_one_clock(local: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """The local times; or all in winter time, if an hour that came twice would mix up the rows.

    `ahead` holds each time's `zone_seconds`.
    """
    known = ~np.isnat(local)
    if not known.any() or np.ptp(ahead[known]) == 0:
        return local
    winter = local - (np.where(known, ahead - ahead[known].min(), 0)).astype("m8[s]")
    order = np.flatnonzero(known)[np.argsort(winter[known], kind="stable")]
    changes = np.flatnonzero(np.diff(ahead[order]))
    repeats = changes[local[order[changes + 1]] <= local[order[changes]]]
    # Offsets that alternate from row to row belong to several markets, which keep their own days.
    if not len(repeats) or (np.diff(winter[order[changes]]) < _LEAST_SEASON).any():
        return local
    day = local[order[repeats[0]]].astype("M8[D]")
    message = f"the clocks go back on {day}, so all times are given in winter time"
    warnings.warn(message, JaxriskWarning, 2)
    return winter
