"""Signs of errors in the data. They are pointed out, never corrected."""

import numpy as np
import pandas as pd

from jaxrisk.data.cells.dates import show_date

STALE_RUN = 10  # returns of zero in a row
_SPIKE_SIZES = 8  # in typical moves, for a move that the next one takes back
_JUMP_SIZES = 25
_JUMP_PERCENT = 60  # a split of two for one is 69


def _when(returns: pd.Series, position: int | np.integer) -> str:
    label = returns.index[int(position)]
    return show_date(label) if isinstance(label, pd.Timestamp) else f"observation {label}"


def _some(descriptions: list[str]) -> str:
    more = f" and {len(descriptions) - 5} more" if len(descriptions) > 5 else ""
    return ", ".join(descriptions[:5]) + more


def _bad_ticks(returns: pd.Series, from_prices: bool) -> str | None:
    values = returns.to_numpy()
    sizes = returns.abs()
    if not sizes.any():
        return None
    # In a crisis large moves come together, so each is held against its neighbours as well.
    nearby = sizes.rolling(21, center=True, min_periods=1).quantile(0.7).to_numpy()
    typical = np.maximum(nearby, sizes[sizes > 0].median())
    smaller = np.minimum(np.abs(values[:-1]), np.abs(values[1:]))
    taken_back = np.abs(values[:-1] + values[1:]) < 0.25 * smaller
    spikes = np.append(taken_back & (smaller > _SPIKE_SIZES * typical[:-1]), False)
    jumps = from_prices & (np.abs(values) > np.maximum(_JUMP_PERCENT, _JUMP_SIZES * typical))
    jumps &= ~spikes & ~np.roll(spikes, 1)
    found = [
        f"{_when(returns, at)} ({values[at]:+.3g}"
        + (f", then {values[at + 1]:+.3g})" if spikes[at] else ", a split or a change of units?)")
        for at in np.flatnonzero(spikes | jumps)
    ]
    return f"likely bad ticks, kept as they are: {_some(found)}" if found else None


def _stale_runs(returns: pd.Series) -> str | None:
    edges = np.diff(np.concatenate([[0], returns.to_numpy() == 0, [0]]).astype(int))
    runs = zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True)
    found = [
        f"{end - start} zero returns from {_when(returns, start)} to {_when(returns, end - 1)}"
        for start, end in sorted(runs, key=lambda run: run[0] - run[1])
        if end - start >= STALE_RUN
    ]
    return f"stale prices: {_some(found)}" if found else None


def doubts(returns: pd.Series, from_prices: bool) -> list[str]:
    found = (_bad_ticks(returns, from_prices), _stale_runs(returns))
    return [f"{returns.name}: {doubt}" for doubt in found if doubt]
