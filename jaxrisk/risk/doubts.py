"""What a portfolio's data leaves in doubt: late prices, short histories, closing times, hedges."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxrisk.data.series.checks import label
from jaxrisk.errors import JaxriskWarning, listing
from jaxrisk.risk.compounding import compounded
from jaxrisk.risk.request import Request
from jaxrisk.status import Status

Table = Float[np.ndarray, "day asset"]
Weights = Float[np.ndarray, " asset"]

SHORT_HISTORY = 100
# A late asset is regressed on a few others, over its latest dates. Its own moves follow a t law.
_RECENT, _REGRESSORS, _LEAST_DATES, _DEGREES, _DECAY = 250, 3, 30, 5, 0.94
_TWINS = 0.95
# Lags are sought among the largest positions, and matter if they move a variance by this share.
_MOST_COMPARED, _MATERIAL = 64, 0.15
# A hedge is tight if it moves by less than this share of its legs, and a model that gives it this
# many times its past risk has missed it.
_TIGHT, _LOOSE = 0.15, 2.0


def unseen_days(window: Table) -> Int[np.ndarray, " asset"]:
    """Count the dates since each asset's last return; zero for one that has none at all."""
    return np.isfinite(window[::-1]).argmax(axis=0)


def filled_share(window: Table, weights: Weights) -> float:
    """Return the share of the positions' returns that are missing, weighted by their sizes."""
    sizes = np.abs(weights)
    return float(np.isnan(window).mean(axis=0) @ sizes / (sizes.sum() or 1))


def _is_short(returns: np.ndarray, days: np.ndarray | int) -> np.ndarray:
    return (returns < SHORT_HISTORY) & (returns < np.multiply(days, 0.9))


class Unseen(NamedTuple):
    """What late positions have earned since their last prices, as far as the others tell.

    Attributes:
        growth: How much those days would have added to the daily variance.
    """

    mean: float
    variance: float
    growth: float
    shares: Weights


def _sleeve(window: Table, weights: Weights, days: int) -> tuple[float, float, float]:
    """Return the mean, variance and growth that the last `days` add for assets that lack them."""
    held = weights != 0
    dates = np.flatnonzero(np.isfinite(window[:, held]).any(axis=1))[-_RECENT:]
    y, past = np.nan_to_num(window[dates]) @ weights, np.nan_to_num(window[dates])
    since, slopes = np.nan_to_num(window[-days:]), np.zeros(window.shape[1])
    norms = np.sqrt((past**2).sum(axis=0))
    trading = np.isfinite(window[-days:]).mean(axis=0) > 0.5
    trading &= (norms > 0) & ((past != 0).sum(axis=0) >= max(_LEAST_DATES, len(y) // 2))
    if trading.any():
        closeness = np.where(trading, np.abs(y @ past) / np.where(trading, norms, 1), -1)
        chosen = np.argsort(-closeness, kind="stable")[: min(_REGRESSORS, trading.sum())]
        slopes[chosen] = np.linalg.lstsq(past[:, chosen], y, rcond=None)[0]
    left, expected = y - past @ slopes, since @ slopes
    recency = _DECAY ** np.arange(len(y))[::-1]
    noise = max(np.mean(left**2), np.average(left**2, weights=recency))
    growth = 0.0
    if left @ left > (1 - _TWINS**2) * (y @ y):  # a twin keeps the filter up to date
        news = (1 - _DECAY) * _DECAY ** np.arange(days)[::-1]
        growth = max(news @ (expected**2 + noise - np.average(y**2, weights=recency)), 0)
    return expected.sum(), days * noise, growth


def unseen(window: Table, weights: Weights) -> Unseen:
    """Estimate the move of the held assets that have no return on the last date.

    Assets that stopped on different dates are taken to move together, which errs on the safe side.
    """
    days = unseen_days(window) * (weights != 0)
    parts = [_sleeve(window, weights * (days == k), k) for k in np.unique(days[days > 0])]
    mean, variance, growth = np.transpose(parts)
    sizes = np.abs(weights) * np.sqrt(days * (np.nan_to_num(window) ** 2).mean(axis=0))
    return Unseen(
        mean.sum(),
        np.sqrt(variance).sum() ** 2,
        np.sqrt(growth).sum() ** 2,
        sizes / (sizes.sum() or 1),
    )


def _allowances(found: Unseen, risk: np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Return what to add to VaR and ES, which `risk` holds by horizon and level.

    An expected loss counts, and an expected gain does not. Also return the slope of the sum in the
    `risk`, by which the contributions scale.
    """
    from scipy import stats

    levels, outwards, nu = np.array(request.levels), 1 if request.upper else -1, _DEGREES
    z = stats.t.isf(levels, nu)
    beyond = (nu + z**2) / (nu - 1) * stats.t.pdf(z, nu) / levels
    multiples = np.maximum([z, beyond], 0)[:, None] * math.sqrt(1 - 2 / nu)
    variance = found.variance + found.growth * np.array(request.horizons)[:, None]
    depth = np.where(np.isfinite(risk), np.maximum(outwards * risk, 0), 0)
    wider = np.sqrt(depth**2 + multiples**2 * variance)
    slope = np.divide(depth, wider, out=np.ones_like(wider), where=depth > 0)
    return outwards * (wider - depth + max(outwards * found.mean, 0)), slope


class Lag(NamedTuple):
    """The asset that most follows another by a day, and what lags add to the daily variance."""

    follower: int
    leader: int
    correlation: float
    effect: float  # as a share, over a long horizon

    def matters(self, horizons: tuple[int, ...]) -> Bool[np.ndarray, " horizon"]:
        return abs(self.effect) * (1 - 1 / np.array(horizons)) > _MATERIAL


def lag_of(window: Table, weights: Weights) -> Lag | None:
    """Find held assets that answer to the news of others a day later, beyond chance."""
    table = np.nan_to_num(window[:, weights != 0])
    sizes = np.abs(table).mean(axis=0)
    kept = np.argsort(-np.abs(weights[weights != 0]) * sizes, kind="stable")[:_MOST_COMPARED]
    if len(kept := kept[sizes[kept] > 0]) < 2:
        return None
    # Bounded returns keep a few wild days from making up a correlation.
    table = np.clip(table[:, kept], -2.5 * sizes[kept], 2.5 * sizes[kept])
    table -= table.mean(axis=0)
    assets, days, spread = np.flatnonzero(weights)[kept], len(table), table.std(axis=0)
    z = table / np.where(spread > 0, spread, 1)
    lagged, noise = z[1:].T @ z[:-1] / days, 1 / math.sqrt(days)
    chance = (2 + math.sqrt(2 * math.log(len(kept) * (len(kept) - 1)))) * noise
    real = (np.abs(lagged) > chance) & (np.abs(lagged) - np.abs(lagged.T) > 2 * noise)
    exposure = weights[assets] * spread
    effects = 2 * np.where(real, lagged, 0) * np.outer(exposure, exposure)
    if not effects.any():
        return None
    i, j = np.unravel_index(np.abs(effects).argmax(), effects.shape)
    return Lag(assets[i], assets[j], lagged[i, j], effects.sum() / (z @ exposure).var())


def _widest_hedge(
    window: Table, weights: Weights, request: Request
) -> Float[np.ndarray, "horizon level"]:
    """The largest VaR that a tight hedge's own past allows; infinity for any other portfolio."""
    from scipy.special import stdtrit

    held, levels = weights != 0, np.array(request.levels)
    legs = compounded(np.nan_to_num(window[:, held]), request.compound) * weights[held]
    squares = np.array([legs.sum(axis=1), np.abs(legs).sum(axis=1)]) ** 2
    net, gross = squares.mean(axis=1)
    if not 0 < net < _TIGHT**2 * gross:
        return np.full((len(request.horizons), len(levels)), np.inf)
    # What is left of a hedge may rightly grow with its own recent moves, or with those of its legs.
    recent = np.average(squares, 1, _DECAY ** np.arange(len(legs))[::-1])
    variance = max(net, recent[0], net * recent[1] / gross) * np.array(request.horizons)[:, None]
    deviations = -stdtrit(_DEGREES, np.minimum(levels, 0.1)) * math.sqrt(1 - 2 / _DEGREES)
    return _LOOSE * deviations * np.sqrt(variance)


def with_doubts(
    columns: dict[str, np.ndarray],
    returns: Table,
    weights: Table,
    request: Request,
    window: int,
    expanding: bool,
) -> dict[str, np.ndarray]:
    """Flag a portfolio's doubtful forecasts, and add to them the risk of any unseen days.

    The arguments are those of `judging.guarded`.
    """
    seen, stops = np.isfinite(returns), np.arange(window, len(returns) + 1)
    starts, held = (stops - window) * (not expanding), weights[window - 1 :]
    status, result = columns["status"].copy(), dict(columns)
    for origin in range(len(stops)) if request.longer_horizons else ():
        if lag := lag_of(returns[starts[origin] : stops[origin]], held[origin]):
            flags = lag.matters(request.horizons)[:, None] * Status.LAGGED_DEPENDENCE
            status[origin] = np.maximum(status[origin], flags)
    for origin in np.flatnonzero((held > 0).any(axis=1) & (held < 0).any(axis=1)).tolist():
        widest = _widest_hedge(returns[starts[origin] : stops[origin]], held[origin], request)
        loose = np.abs(columns["var"][origin]) > widest
        status[origin] = np.maximum(status[origin], loose * Status.LOOSE_HEDGE)
    if seen.all():
        return result | {"status": status}
    counts = np.pad(seen.cumsum(axis=0), ((1, 0), (0, 0)))
    counts = counts[stops] - counts[starts]
    short = (_is_short(counts, (stops - starts)[:, None]) & (held != 0)).any(axis=1)
    late = (~seen[window - 1 :] & (counts > 0) & (held != 0)).any(axis=1)
    flags = np.maximum(short * Status.SHORT_HISTORY, late * Status.LATE_PRICE)
    moved = [name for name in result if name.startswith(("var", "es"))]
    result |= {k: result[k].astype(float) for k in result.keys() & {*moved, "contributions"}}
    for origin in np.flatnonzero(late).tolist():
        table = compounded(returns[starts[origin] : stops[origin]], request.compound)
        found, risk = unseen(table, held[origin]), [result[k][origin] for k in ("var", "es")]
        added, slope = _allowances(found, np.array(risk), request)
        for name in moved:
            result[name][origin] += added[int(name.startswith("es"))]
        if "contributions" in result:
            parts = result["contributions"][origin]
            rest = added + (1 - slope) * parts.sum(axis=-1)
            parts[:] = slope[..., None] * parts + rest[..., None] * found.shares
    return result | {"status": np.maximum(status, flags[:, None, None])}


class Doubt(NamedTuple):
    """The assets behind a status, and a sentence about them."""

    assets: str
    note: str


def _doubts_of(window: pd.DataFrame, weights: Weights, request: Request) -> dict[str, Doubt]:
    """Explain the doubts about the forecast after `window`, by the name of their status."""
    values, names, held, found = window.to_numpy(), window.columns, weights != 0, {}
    days, counts = unseen_days(values), np.isfinite(values).sum(axis=0)
    if len(late := np.flatnonzero(held & (days > 0))):
        dated = (f"{names[k]} (last on {label(window.index[-1 - days[k]])})" for k in late)
        found["late_price"] = Doubt(
            listing(names[late]),
            f"late prices: {listing(dated)}. The forecast includes the risk of the unseen days; "
            "name an asset as delisted to hold it as cash",
        )
    if len(short := np.flatnonzero(held & _is_short(counts, len(values)))):
        counted = (f"{names[k]} ({counts[k]} returns)" for k in short)
        found["short_history"] = Doubt(
            listing(names[short]),
            f"short histories: {listing(counted)}. Their risk is taken from other assets",
        )
    lag = lag_of(values, weights) if request.longer_horizons else None
    if lag and lag.matters(request.horizons).any():
        follower, leader = names[lag.follower], names[lag.leader]
        found["lagged_dependence"] = Doubt(
            f"{follower} lags {leader}",
            f"{follower} follows {leader} with a lag of one day (correlation "
            f"{lag.correlation:.2f}), as when markets close at different hours. Beyond one day "
            f"the volatility is likely {'under' if lag.effect > 0 else 'over'}stated; use prices "
            "of one hour, or weekly returns",
        )
    return found


def explained(
    rows: pd.DataFrame, window: pd.DataFrame, weights: Weights, request: Request
) -> pd.DataFrame:
    """Warn of a forecast's doubts, and name their assets in it, as in "late_price: nasdaq".

    If the window has gaps, a column tells how much of the positions' history was `filled`.
    """
    doubts = warned_doubts(window, weights, request)
    named = {status: f"{status}: {doubt.assets}" for status, doubt in doubts.items()}
    rows = rows.assign(status=[named.get(status, status) for status in rows["status"]])
    if window.isna().to_numpy().any():
        return rows.assign(filled=filled_share(window.to_numpy(), weights))
    return rows


def warned_doubts(window: pd.DataFrame, weights: Weights, request: Request) -> dict[str, Doubt]:
    doubts = _doubts_of(window, weights, request)
    for doubt in doubts.values():
        warnings.warn(doubt.note, JaxriskWarning, stacklevel=6)
    return doubts


def warn_of_history(
    returns: pd.DataFrame, portfolios: dict[str, Any], request: Request, window: int
) -> None:
    """Name the assets that a backtest held while they had no price, and the last doubts."""
    held = np.any([path != 0 for path in portfolios.values()], axis=0)
    late = (returns.isna() & held).iloc[window - 1 :].sum()
    if late.any():
        counted = listing(f"{name} ({count:,})" for name, count in late[late > 0].items())
        message = f"at some origins, held assets have no return: {counted}"
        warnings.warn(f"{message}; see the statuses", JaxriskWarning, stacklevel=6)
    for path in portfolios.values():
        warned_doubts(returns.iloc[-window:], path[-1], request)
