"""Signs of errors in the data. They are pointed out, never corrected."""

import warnings

import numpy as np
import pandas as pd

from jaxrisk.data.cells.dates import show_date
from jaxrisk.errors import JaxriskWarning

STALE_RUN = 10  # returns of zero in a row
SPIKE_SIZES = 8  # in typical moves, for a move that the next one takes back
_JUMP_SIZES = 25
_JUMP_PERCENT = 60  # a split of two for one is 69
_FEWEST_TO_JUDGE = 20
_MOST_WARNINGS = 10
_NEARBY = 10  # days on each side


def _when(returns: pd.Series, position: int | np.integer) -> str:
    label = returns.index[int(position)]
    return show_date(label) if isinstance(label, pd.Timestamp) else f"observation {label}"


def first_few(descriptions: list[str]) -> str:
    more = f" and {len(descriptions) - 5} more" if len(descriptions) > 5 else ""
    return ", ".join(descriptions[:5]) + more


def _median(values: np.ndarray) -> float:
    """The median by sorting, which is several times as fast as `np.median` on a short array."""
    ordered = np.sort(values)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _taken_back(moves: np.ndarray, following: np.ndarray) -> np.ndarray:
    """Whether the next move undoes each one: as log returns, or as simple ones in either unit."""
    with np.errstate(all="ignore"):
        first, second = (np.array([y, np.log1p(y), np.log1p(y / 100)]) for y in (moves, following))
        return (np.abs(first + second) < 0.25 * np.minimum(abs(first), abs(second))).any(axis=0)


def typical_sizes(sizes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The size of a typical move around each `wanted` date, and in the whole sample elsewhere.

    Large moves cluster in a crisis, so the nearby days count where they moved more.
    """
    typical = np.full(len(sizes), _median(sizes[sizes > 0]))
    padded = np.concatenate([margin := np.full(_NEARBY, np.nan), sizes, margin])
    nearby = np.sort(padded[np.flatnonzero(wanted)[:, None] + np.arange(2 * _NEARBY + 1)])
    rank = 0.7 * np.maximum((~np.isnan(nearby)).sum(1) - 1, 0)
    below, above = (nearby[np.arange(len(rank)), f(rank).astype(int)] for f in (np.floor, np.ceil))
    typical[wanted] = np.maximum(below + (above - below) * (rank % 1), typical[wanted])
    return typical


def bad_ticks(returns: pd.Series, from_prices: bool) -> str | None:
    """Describe the likely bad ticks, or return None if there are none.

    A lone jump is judged only in returns made from prices, as others have no known unit.
    """
    values = returns.to_numpy()
    sizes = np.abs(values)
    if not sizes.any():
        return None
    usual, smaller = _median(sizes[sizes > 0]), np.minimum(sizes[:-1], sizes[1:])
    spikes = np.append(smaller > SPIKE_SIZES * usual, False)
    if len(at := np.flatnonzero(spikes)):
        spikes[at] = _taken_back(values[at], values[at + 1])
    jumps = from_prices & (sizes > _JUMP_PERCENT)
    if not (spikes | jumps).any():
        return None
    typical = typical_sizes(sizes, spikes | jumps)
    spikes[:-1] &= smaller > SPIKE_SIZES * typical[:-1]
    jumps &= sizes > _JUMP_SIZES * typical
    jumps &= ~spikes
    jumps[1:] &= ~spikes[:-1]
    found = [
        f"{_when(returns, at)} ({values[at]:+.3g}"
        + (f", then {values[at + 1]:+.3g})" if spikes[at] else ", a split or a change of units?)")
        for at in np.flatnonzero(spikes | jumps)
    ]
    return f"likely bad ticks, kept as they are: {first_few(found)}" if found else None


def _stale_runs(returns: pd.Series) -> str | None:
    if np.count_nonzero(zero := returns.to_numpy() == 0) < STALE_RUN:
        return None
    edges = np.diff(np.concatenate([[0], zero, [0]]))
    starts, ends = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)
    long = ends - starts >= STALE_RUN
    runs = zip(starts[long], ends[long], strict=True)
    found = [
        f"{end - start} zero returns from {_when(returns, start)} to {_when(returns, end - 1)}"
        for start, end in sorted(runs, key=lambda run: run[0] - run[1])
    ]
    return f"stale prices: {first_few(found)}" if found else None


def doubts(returns: pd.Series, from_prices: bool) -> list[str]:
    """Bad ticks and stale prices, whether the returns came from a file or from Python."""
    found = (bad_ticks(returns, from_prices), _stale_runs(returns))
    return [f"{returns.name}: {doubt}" for doubt in found if doubt]


def _not_returns(values: np.ndarray) -> str | None:
    """What the values look like, if not returns. A large mean alone is no such sign."""
    if len(values) < _FEWEST_TO_JUDGE:
        return None
    level = values.mean()
    step, spread = np.abs(np.diff(values)).mean(), np.abs(values - level).mean()
    positive = values.min() > 0
    # (step / spread)^2 is about 2 for returns, and about 6 / n for n points of a random walk.
    wanders = step < spread * np.sqrt(np.clip(45 / len(values), 0.1, 0.5))
    if positive and not wanders:
        for one in (1, 100):
            if abs(level / one - 1) < 0.03 and spread < 0.15 * one:
                return f"gross returns, or a pegged price; if they are returns, subtract {one}"
    if positive and (wanders or step < level / 30):
        return (
            "prices or log prices, not returns; pass 100 * np.log(prices).diff(), or the "
            "differences of log prices"
        )
    if wanders:
        return "cumulated returns or log prices, as each is close to the last; pass the differences"
    return None


def doubts_of_returns(returns: pd.Series) -> list[str]:
    """Doubts about values that were passed as returns. A constant series is left to the caller."""
    values = returns.to_numpy()
    if not len(values) or values.min() == values.max():
        return []
    kind = _not_returns(values)
    return [f"{returns.name}: the values look like {kind}"] * bool(kind) + doubts(returns, False)


def warn_of(messages: list[str]) -> None:
    """Issue the first few warnings, and one that counts the rest."""
    if len(messages) > _MOST_WARNINGS + 1:
        rest = len(messages) - _MOST_WARNINGS
        last = f"{rest} more warnings of bad ticks, stale prices or the like are not shown"
        messages = [*messages[:_MOST_WARNINGS], last]
    for message in messages:
        warnings.warn(message, JaxriskWarning, 4)
