"""The tables of a portfolio's forecast: by group, in total, and by position."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxrisk.risk.doubts import explained
from jaxrisk.risk.money import DIVERSIFICATION, TOTAL, Held
from jaxrisk.risk.request import Request
from jaxrisk.status import Status

_KEYS, _MEASURES = ["model", "horizon", "level"], ["var", "es"]
_PARTS = [f"{name}_contribution" for name in _MEASURES]


class Tomorrow(NamedTuple):
    """The forecasts by series, model, horizon and level, and any contributions by asset."""

    rows: pd.DataFrame
    contributions: pd.DataFrame | None


def portfolio_tables(
    found: Tomorrow, window: pd.DataFrame, weights: dict[str, Any], held: Held, request: Request
) -> Tomorrow:
    """Name the assets behind each status, and put positions in money.

    `weights` has each series' weights at the end of the `window`.
    """
    rows = pd.concat(
        [
            explained(own, window, weights[str(name)], request)
            for name, own in found.rows.groupby("series", sort=False)
        ]
    ).sort_index()
    if held.unit is None:
        return Tomorrow(rows, found.contributions)
    values = {name: held.values(own.sum()) for name, own in weights.items()}
    rows.insert(rows.columns.get_loc("var"), "value", rows["series"].map(values).astype(float))
    rows["filled"] = rows.get("filled", 0.0)
    parts = found.contributions
    if parts is not None:
        parts = _with_parts_of_total(parts)
        parts = parts.assign(weight=held.values(parts["weight"]), unit=held.unit)
        parts = parts.rename(columns={"weight": "value"})
    if len(weights) > 1 and parts is not None:
        sums = parts.groupby(["series", *_KEYS], as_index=False)[_PARTS].sum(min_count=1)
        rows = rows.merge(sums, how="left", on=["series", *_KEYS])
        rows.loc[~rows["series"].isin(sums["series"]), _PARTS] = 0.0
        rows = pd.concat([rows, _diversification(rows)], ignore_index=True)
    return Tomorrow(rows.assign(unit=held.unit), parts)


def _with_parts_of_total(parts: pd.DataFrame) -> pd.DataFrame:
    """Add each position's part of the whole book's risk: its size times the book's slope in it."""
    keys, whole = [*_KEYS, "asset"], parts[parts["series"] == TOTAL]
    slopes = whole[_MEASURES].div(whole["weight"], axis=0).set_axis(_PARTS, axis=1)
    parts = parts.merge(whole[keys].join(slopes), how="left", on=keys)
    parts[_PARTS] = parts[_PARTS].mul(parts["weight"], axis=0)
    return parts


def _diversification(rows: pd.DataFrame) -> pd.DataFrame:
    """The total less the sum of the groups, with the gravest status among them all."""

    def gravest(statuses: pd.Series) -> str:
        return max(reversed(statuses.tolist()), key=lambda s: Status[s.partition(":")[0].upper()])

    signed = rows[_MEASURES].mul(np.where(rows["series"] == TOTAL, 1, -1), axis=0)
    groups = rows.assign(**signed).groupby(_KEYS, sort=False, as_index=False)
    how = dict.fromkeys(_MEASURES, "sum") | {"origin": "last", "date": "last", "status": gravest}
    return groups.agg(how).assign(series=DIVERSIFICATION)
