"""Positions in money, as the weights of one portfolio for each group and one for the whole book."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxrisk.data.reading_positions import Book, read_book
from jaxrisk.data.series.checks import as_columns, label
from jaxrisk.data.series.foreign import as_pandas, with_text_names
from jaxrisk.errors import InputError, JaxriskWarning, check_choice, listing
from jaxrisk.risk.compounding import UNITS
from jaxrisk.risk.weights import Holding, given_path, with_delistings

TOTAL, DIVERSIFICATION = "total", "diversification"
# In percent even a book of bonds moves more than this in a day, and in decimals even coins less.
_LARGEST_DECIMAL = 0.05
# Groups may cancel in an asset. This share of it stays in the total, to give their parts a slope.
_TRACE = 1e-12
# Prices may be given monthly, but older ones than that no longer value a position.
_STALE_DAYS = 35


def _days_between(first: Any, second: Any) -> int:
    """Zero unless both are dates."""
    if not (isinstance(first, pd.Timestamp) and isinstance(second, pd.Timestamp)):
        return 0
    return (second.date() - first.date()).days


@dataclasses.dataclass(frozen=True, eq=False)
class _Values(Holding):
    """Some lines of a book. A weight is a market value over the unit of the returns."""

    book: Book
    chosen: pd.Series
    prices: Any
    unit: float

    def path(self, returns: pd.DataFrame, first_origin: int) -> np.ndarray:
        lines = self.book.lines
        if "date" in lines and _days_between(returns.index[-1], last := lines["date"].max()) > 0:
            message = f"the book of {label(last)} is dated after the last return, so it is not used"
            warnings.warn(message, JaxriskWarning, 2)
        sizes = lines["size"].where(self.chosen, 0.0)
        if self.book.in_shares and self.prices is None:
            sizes = sizes * lines["price"]
        net, gross = (self._held(each, returns, first_origin) for each in (sizes, sizes.abs()))
        values = np.where(net == 0, _TRACE * gross, net) if lines["group"].nunique() > 1 else net
        if self.book.in_shares and self.prices is not None:
            values = values * self._prices(values != 0, returns, first_origin)
        return values / self.unit

    def _held(self, sizes: pd.Series, returns: pd.DataFrame, first_origin: int) -> np.ndarray:
        """Return the holdings on each date.

        Lots of one asset add up. Each date lists the whole book, and holds until the next.
        """
        lines = self.book.lines
        if "date" in lines:
            table: Any = sizes.groupby([lines["date"], lines["asset"]]).sum().unstack(fill_value=0)
        else:
            table = sizes.groupby(lines["asset"]).sum()
        if not table.to_numpy().any():
            return np.zeros(returns.shape)
        return given_path(table, returns, first_origin)

    def _prices(self, held: np.ndarray, returns: pd.DataFrame, first_origin: int) -> np.ndarray:
        given = as_pandas(self.prices)
        if isinstance(given, Mapping) and any(map(np.ndim, given.values())):
            given = pd.DataFrame(given)
        dated = isinstance(given, pd.DataFrame)
        table = with_text_names(given.sort_index() if dated else pd.Series(given).to_frame().T)
        table = table.reindex(columns=returns.columns)
        for name in returns.columns[held[-1]] if dated else ():
            if (
                _days_between(
                    last := table[name].last_valid_index(), returns[name].last_valid_index()
                )
                > _STALE_DAYS
            ):
                raise InputError(
                    f"the prices of {name} end on {label(last)}, long before its returns; its "
                    "shares cannot be valued"
                )
        table = table.ffill().fillna(0)
        prices = np.zeros(returns.shape)
        if table.to_numpy().any():
            prices = given_path(table if dated else table.iloc[0], returns, first_origin)
        if (lacking := (held & (prices <= 0))[first_origin:].any(axis=0)).any():
            raise InputError(f"shares need a positive price: {listing(returns.columns[lacking])}")
        return prices


class Held(NamedTuple):
    """What a verb's arguments say is held.

    Attributes:
        weights: One portfolio's weights, or several by name.
        compound: The unit of the returns, if they are to be compounded.
        unit: That of the positions; None for plain weights.
    """

    weights: Any
    compound: str | None
    unit: str | None = None

    @property
    def whole(self) -> Any:
        return self.weights if self.unit is None else self.weights[TOTAL]

    def values(self, weights: Any) -> Any:
        """Turn the weights of positions back into money."""
        return weights * UNITS[self.compound or ""]


def held_in(
    returns: Any,
    weights: Any = None,
    positions: Any = None,
    by: Any = None,
    prices: Any = None,
    compound: str | None = None,
    delisted: Any = None,
) -> Held:
    """Settle the weights. Those of positions give results in money, by exact compounding."""
    if positions is None:
        for name in (name for name, v in (("by", by), ("prices", prices)) if v is not None):
            raise InputError(f"{name} goes with positions, which were not given")
        return Held(with_delistings(weights, delisted), compound)
    if weights is not None:
        raise InputError("give either weights or positions, and not both")
    with warnings.catch_warnings(action="ignore"):  # the verb's own checks give them
        columns = as_columns(returns)
    book = positions if isinstance(positions, Book) else read_book(positions, columns, by)
    lines = book.lines
    if book.in_shares and prices is None and "price" not in lines:
        raise InputError("positions in shares need prices=, or a column of prices beside them")
    if prices is not None and not book.in_shares:
        message = "the positions are market values, so prices is not used; head shares as Shares"
        warnings.warn(message, JaxriskWarning, 3)
    compound = check_choice("compound", compound, UNITS) if compound else _unit_of(columns)
    groups = {name: lines["group"] == name for name in lines["group"].unique() if name}
    for name in groups.keys() & {TOTAL, DIVERSIFICATION}:
        raise InputError(f"no group may be called {name!r}, as a row of the results is")
    if "date" in lines:
        last = lines["date"].max()
        if gone := [name for name, own in groups.items() if lines["date"][own].max() < last]:
            message = f"no positions on {label(last)}, the book's last date, for {listing(gone)}"
            warnings.warn(f"{message}; each date must list the whole book", JaxriskWarning, 3)
    groups[TOTAL] = pd.Series(True, lines.index)
    each = {name: _Values(book, own, prices, UNITS[compound]) for name, own in groups.items()}
    return Held(with_delistings(each, delisted), compound, book.unit)


def traded_in(returns: Any, trades: Any, positions: Any, prices: Any, compound: str | None) -> Held:
    """Settle trades in a book. Bare numbers are in its own unit, which may be shares."""
    book = positions if isinstance(positions, Book) else read_book(positions, returns.columns)
    trades = as_pandas(trades)
    is_bare = isinstance(trades, Mapping) or (isinstance(trades, pd.Series) and trades.name is None)
    if is_bare and book.in_shares:
        trades = pd.Series(trades, name="shares")
    own = read_book(trades, returns.columns)
    if own.unit not in ("money", book.unit) and book.unit != "money":
        raise InputError(f"the trades are in {own.unit}, and the positions in {book.unit}")
    if own.in_shares and prices is None and "price" in book.lines and "price" not in own.lines:
        prices = (
            book.lines.sort_values(book.lines.columns.intersection(["date"]).tolist())
            .groupby("asset")["price"]
            .last()
        )
    return held_in(returns, None, own, None, prices if own.in_shares else None, compound)


def _unit_of(columns: Mapping[str, Any]) -> str:
    sizes = (pd.to_numeric(np.ravel(each), errors="coerce") for each in columns.values())
    typical = pd.Series([pd.Series(each[each != 0]).abs().median() for each in sizes])
    if not typical.quantile(0.9) < _LARGEST_DECIMAL:
        return "percent"
    warnings.warn(
        "the returns are so small that they are taken for decimals, and not percent; settle it "
        "with compound='decimal' or 'percent', as the money at risk differs 100 times",
        JaxriskWarning,
        stacklevel=4,
    )
    return "decimal"
