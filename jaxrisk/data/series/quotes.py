"""A series as it was quoted, in prices or in returns, and the step from there to returns."""

import datetime as dt
import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxrisk.data.cells.dates import show_date
from jaxrisk.data.cells.vocabulary import Role, role_of, split_heading
from jaxrisk.data.joining import side_by_side
from jaxrisk.data.options import ReadOptions, flag
from jaxrisk.errors import InputError, JaxriskWarning

_SETTLE = "pass --prices or --returns (returns=False or True in Python)"
_MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)


@dataclass(frozen=True)
class Quotes:
    values: pd.Series  # oldest first, none missing
    are_prices: bool
    heading: str = ""
    skipped: int = 0
    inputs: pd.DataFrame | None = None  # other columns of its source

    @property
    def name(self) -> str:
        return str(self.values.name)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.values.index, pd.DatetimeIndex)

    def renamed(self, name: str) -> "Quotes":
        return replace(self, values=self.values.rename(name))

    def returns(self) -> pd.Series:
        return log_returns(self.values) if self.are_prices else self.values


def log_returns(prices: pd.Series) -> pd.Series:
    return pd.Series(100 * np.diff(np.log(prices.to_numpy())), prices.index[1:], name=prices.name)


def without_missing_codes(values: pd.Series) -> pd.Series:
    """`values` less codes such as -99.99, where they lie far below all the rest."""
    coded = values.isin(_MISSING_CODES)
    if not coded.any() or values[~coded].min() < values[coded].max() / 2:
        return values
    message = f"{values.name}: {values[coded].iloc[0]:g} is taken as a code for a missing value"
    warnings.warn(message, JaxriskWarning, 2)
    return values[~coded]


def are_prices(values: pd.Series, heading: str, role: Role) -> bool:
    """Prices are positive and move little against their level; returns straddle zero."""
    if role >= Role.PRICE:
        return True
    parts = split_heading(heading)
    says_returns = role is Role.RETURN or bool(parts and role_of(parts[1]) is Role.RETURN)
    numbers = values.to_numpy()[values.to_numpy() != 0]
    if len(numbers) < 2:
        return not says_returns and bool((values > 0).all())
    level, steps = np.median(np.abs(numbers)), np.median(np.abs(np.diff(numbers)))
    negative = (numbers < 0).mean()
    is_steady = steps < 0.25 * level and negative < 0.5
    is_short = len(numbers) < 20
    if says_returns and not (is_steady and negative == 0 and level > 0.5 and not is_short):
        return False
    spread = np.median(np.abs(numbers - np.median(numbers)))
    # Gross returns (1 + r) are positive too, but unlike prices they jump about their median.
    is_gross = negative == 0 and abs(level - 1) < 0.02 and steps > 0.8 * spread > 0
    if is_gross and is_steady and len(numbers) >= 40:
        reason = "look like gross returns, from which 1 must be subtracted, or like a pegged price"
    elif says_returns:
        reason = "look like prices, though the heading speaks of returns"
    elif is_steady or (is_short and (values > 0).all()):
        return True
    elif negative > (0 if is_short else 0.1) and negative < 1 and steps > 0.25 * level:
        return False
    else:
        reason = "move too much for prices and are too one-sided for returns"
    raise InputError(f"prices or returns? The values of {values.name!r} {reason}; {_SETTLE}")


def _bound(given: object, name: str, *, is_end: bool) -> pd.Timestamp | None:
    """The first or the last moment of a year, a month or a day."""
    if given is None:
        return None
    text = str(given).strip().replace("/", "-")
    try:
        if isinstance(given, dt.datetime | np.datetime64) or ":" in text:
            return pd.Timestamp(text).tz_localize(None)
        if re.fullmatch(r"\d{4}(-\d\d?){0,2}|\d{8}", text):
            period = pd.Period(text)
            return period.end_time if is_end else period.start_time
    except ValueError:
        pass
    raise InputError(f"{name} must be a date such as 2020-03-31, 2020-03 or 2020; got {given!r}")


def period(options: ReadOptions) -> tuple[pd.Timestamp | None, pd.Timestamp | None]:
    start = _bound(options.start, "--from (start= in Python)", is_end=False)
    end = _bound(options.end, "--to (end= in Python)", is_end=True)
    if start is not None and end is not None and start > end:
        raise InputError(f"--from {options.start} is after --to {options.end}")
    return start, end


def _within(quotes: Quotes, options: ReadOptions) -> pd.Series:
    start, end = period(options)
    values = quotes.values
    if start is None and end is None:
        return values
    if not quotes.is_dated:
        raise InputError(f"--from and --to need dates, and {quotes.name!r} has none")
    first = 0 if start is None else int((values.index < start).sum())
    last = len(values) if end is None else int((values.index <= end).sum())
    if first >= last:
        raise InputError(
            f"{quotes.name!r} runs from {show_date(values.index[0])} to "
            f"{show_date(values.index[-1])}, and has no data between --from and --to"
        )
    # The first return of the period needs the price before it.
    needs_earlier = quotes.are_prices and first > 0 and values.iloc[first - 1] > 0
    return values.iloc[first - int(needs_earlier) : last]


def usable(quotes: Quotes, options: ReadOptions) -> Quotes:
    """`quotes` cut to the period that was asked for, if they give returns there."""
    values = _within(quotes, options)
    if quotes.are_prices and (values <= 0).any():
        bad = values[values <= 0]
        when = f"on {show_date(bad.index[0])}" if quotes.is_dated else f"at row {bad.index[0] + 1}"
        others = f" (and {len(bad) - 1} more are not positive)" if len(bad) > 1 else ""
        raise InputError(
            f"the price of {quotes.name!r} is {bad.iloc[0]:g} {when}{others}, and a log return "
            "needs positive prices; empty the cell, leave it out with --from or --to, or, if "
            f"these are returns, pass {flag('returns')}"
        )
    if quotes.are_prices and len(values) < 2:
        raise InputError(f"{quotes.name!r} has one price, and a return needs two")
    return replace(quotes, values=values)


def each_on_its_dates(found: list[Quotes]) -> pd.DataFrame:
    if len({quotes.is_dated for quotes in found}) > 1:
        undated = next(quotes.name for quotes in found if not quotes.is_dated)
        raise InputError(f"{undated!r} has no dates, so it cannot be matched with the other series")
    frame = side_by_side([quotes.returns() for quotes in found])
    return frame if found[0].is_dated else frame.reset_index(drop=True)


def on_common_dates(found: list[Quotes]) -> tuple[pd.DataFrame, int]:
    """Returns between the dates that all series share, and the number of dates dropped."""
    each_on_its_dates(found)
    levels = side_by_side([quotes.values for quotes in found])
    common = levels.dropna().index
    if len(common) < 2:
        ends = (f"{q.name} {q.values.index[0]} to {q.values.index[-1]}" for q in found[:5])
        spans = "; ".join(ends).replace(" 00:00:00", "")
        raise InputError(f"the series have fewer than two dates in common ({spans})")
    if not found[0].is_dated and len({q.values.index[-1] for q in found}) > 1:
        raise InputError("the series have no dates and differ in length, so they cannot be matched")
    columns = []
    for quotes in found:
        if quotes.are_prices:
            columns.append(log_returns(quotes.values.loc[common]))
        else:
            # Log returns add up, so this is what aligning their prices would give.
            inside = quotes.values.loc[common[0] : common[-1]]
            sums = inside.groupby(common.searchsorted(inside.index)).sum()
            columns.append(sums.set_axis(common))
    frame = side_by_side(columns).dropna()
    return frame if found[0].is_dated else frame.reset_index(drop=True), len(levels) - len(common)
