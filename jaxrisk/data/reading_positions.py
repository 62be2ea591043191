"""A book of positions in money or in shares, from a holdings file or a table."""

import itertools
import os
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxrisk.data import reading_weights as weights
from jaxrisk.data.cells.grid import Kind
from jaxrisk.data.cells.vocabulary import (
    CASH_WORDS,
    CURRENCY_WORDS,
    MONEY_WORDS,
    MULTIPLIER_WORDS,
    QUANTITY_WORDS,
    SUM_WORDS,
    Role,
    is_weight_word,
    key,
    role_of,
)
from jaxrisk.data.files.opening import frame_grid, open_grids
from jaxrisk.data.options import ReadOptions
from jaxrisk.data.series.foreign import as_pandas
from jaxrisk.data.tables.finding import naming
from jaxrisk.data.tables.holdings import Holdings, find_holdings
from jaxrisk.data.tables.positions import Positions, find_positions
from jaxrisk.errors import InputError, JaxriskWarning, listing, unknown

_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|ZAR|KES|NGN|BRL|MXN"
_CURRENCY = re.compile(rf"(?<![A-Za-z])(?:{_CODES})(?![A-Za-z])|[$€£¥₹]", re.IGNORECASE)
_MULTIPLE = re.compile(r"(?i)(?<![a-z\d])(000s?|thousands?|millions?|billions?|k|m|mm|mn|bn)\b")
_COUNTS = re.compile(r"(?i)(?<![a-z])(shares?|qty|quantity|units|contracts|lots)(?![a-z])")
_NOT_HELD = re.compile(r"(?i)price|per |outstanding|value|%|class|volume")
_VALUES = re.compile(r"(?i)value|notional|exposure|amount|money|(?<![a-z])mv(?![a-z])")
_OF_A_LINE = re.compile(r"(?i)trade|price|open|entry|quot|transact|order|deal|updat")
_CONVERT = "jaxrisk converts no currencies, so give all positions and prices in one"


class Book(NamedTuple):
    """The lines of a book, without its cash and totals.

    Attributes:
        lines: asset, group and size; a date if they are dated; and the price of any shares that
            came with one.
        unit: The currency if the book names it, and else "money".
    """

    lines: pd.DataFrame
    in_shares: bool
    unit: str
    note: str


def read_book(
    source: Any, assets: Iterable[object], by: Any = None, options: ReadOptions | None = None
) -> Book:
    """Read a path, a table, or market values by asset. `by` is a heading, or groups by asset."""
    options, known = options or ReadOptions(), frozenset(map(str, assets))
    is_file = isinstance(source, str | os.PathLike)
    with naming(source if is_file else "the positions"):
        if is_file:
            holdings = weights.only_sheet(open_grids(source, options), known)
        else:
            holdings = find_holdings(frame_grid(_frame(source, known), periods_end=True), known)
        return _book(find_positions(holdings, known, options, _size_column), known, by, options)


def _frame(source: Any, assets: Collection[str]) -> pd.DataFrame:
    source = as_pandas(source)
    if isinstance(source, Mapping):
        if not source or any(np.ndim(v) or isinstance(v, Mapping) for v in source.values()):
            raise InputError("give a market value by asset, or a table with a column for groups")
        source = pd.Series(source)
    if isinstance(source, pd.Series):
        heading = source.name if _counts_shares(str(source.name)) else "value"
        source = source if source.index.nlevels > 1 else source.rename_axis("asset")
        return source.rename(heading).reset_index()
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"give a file, a table, or market values by asset; got {source!r:.60}")
    counts = source.index.dtype.kind in "iu" and not set(map(str, source.index)) <= set(assets)
    return source.reset_index(drop=True) if counts else source


def _word(heading: str) -> str:
    return key(_MULTIPLE.sub("", _CURRENCY.sub("", heading)))


def _counts_shares(heading: str) -> bool:
    spelt = _COUNTS.search(heading) and not _NOT_HELD.search(heading)
    return key(heading) in QUANTITY_WORDS or bool(spelt)


def _size_column(holdings: Holdings, columns: list[int]) -> int:
    headings, kinds = holdings.layout.headings, holdings.layout.kinds
    others = [j for j in columns if kinds[j] is Kind.NUMBER and role_of(headings[j]) < Role.PRICE]
    others = [
        j
        for j in others
        if not is_weight_word(headings[j]) and key(headings[j]) not in MULTIPLIER_WORDS
    ]
    for found in (
        [j for j in columns if _word(headings[j]) in MONEY_WORDS],
        [j for j in columns if _counts_shares(headings[j])],
        [j for j in others if _VALUES.search(headings[j]) or not _word(headings[j]).strip("0")],
    ):
        if len(found) > 1:
            raise InputError(
                f"which column holds the positions? Of {listing(headings[j] for j in found)}, "
                "head only that one Market value, or Shares"
            )
        if found:
            return found[0]
    if others:
        raise InputError(
            f"it is unclear whether {listing(headings[j] for j in others)} holds money or shares; "
            "head the column of positions Market value, or Shares"
        )
    raise InputError("there is no column of market values or of shares; weights go in as weights")


def _column(positions: Positions, wanted: Any) -> int | None:
    headings = positions.holdings.layout.headings
    return next((j for j, heading in enumerate(headings) if wanted(heading)), None)


def _groups(positions: Positions, by: Any) -> np.ndarray:
    if by is None:
        return np.full(len(positions.names), "", object)
    if isinstance(by, Mapping | pd.Series):
        given = {str(name): str(group) for name, group in by.items() if pd.notna(group)}
        groups = np.array([given.get(name, "") for name in positions.names], object)
    elif (column := _column(positions, lambda h: key(h) == key(str(by)))) is not None:
        groups = positions.holdings.texts(column)[positions.rows]
    elif by == "asset":
        groups = positions.names
    else:
        raise unknown("column to group by:", by, positions.holdings.layout.headings)
    for at in np.flatnonzero(groups == "")[:1].tolist():
        raise InputError(f"a position has no group ({positions.place(at)})")
    return groups


def _unit(positions: Positions) -> str:
    """Find the currency in the heading of the sizes, in their cells, or in a column of its own."""
    heading = positions.heading or ""
    found = {mark.upper() for mark in _CURRENCY.findall(heading)}
    marks = {
        m for cell in positions.cells if isinstance(cell, str) for m in _CURRENCY.findall(cell)
    }
    if not found and (column := _column(positions, lambda h: key(h) in CURRENCY_WORDS)) is not None:
        found = {text.upper() for text in positions.holdings.texts(column)[positions.rows] if text}
    local = _column(
        positions, lambda h: bool(re.fullmatch("(local|trade|price)(currency|ccy)", key(h)))
    )
    if (
        not found
        and local is not None
        and len(set(positions.holdings.texts(local)[positions.rows]) - {""}) > 1
    ):
        message = f"the assets trade in several currencies; {_CONVERT}"
        warnings.warn(message, JaxriskWarning, 2)
    for named in (found, marks):
        if len(named) > 1:
            raise InputError(f"the positions are in {listing(sorted(named))}; {_CONVERT}")
    return " ".join([min(found or marks or {"money"}), *_MULTIPLE.findall(heading)])


def _multipliers(positions: Positions, options: ReadOptions) -> np.ndarray | float:
    """The shares in each contract or lot."""
    if (column := _column(positions, lambda h: key(h) in MULTIPLIER_WORDS)) is not None:
        return weights.numbers(positions.with_cells_of(column), options)[0]
    if re.search("contract|lots", key(positions.heading or "")):
        message = f"each of the {positions.heading!r} counts as one share; add a column Multiplier"
        warnings.warn(message, JaxriskWarning, 2)
    return 1.0


def _check_whole_books(lines: pd.DataFrame, holdings: Holdings) -> None:
    """Refuse dates that belong to single lines, as those of trades do, and not to the book."""
    held = [set(assets) for _, assets in lines.groupby("date")["asset"]]
    if len(held) < 2:
        return
    kept = sum(len(a & b) for a, b in itertools.pairwise(held)) / sum(map(len, held[:-1]))
    headings = [holdings.layout.headings[j] for j in holdings.layout.columns_of(Kind.DATE)]
    if kept == 0 or (kept < 0.75 and any(map(_OF_A_LINE.search, headings))):
        raise InputError(
            "the dates seem to be those of single lines, such as a trade's or a price's. Drop that "
            "column; or list the whole book on each date, with 0 for a position that was closed"
        )


def _book(listed: Positions, assets: Collection[str], by: Any, options: ReadOptions) -> Book:
    is_total = weights.labelled(listed, SUM_WORDS, assets)
    with_cash = listed[~is_total]
    sizes, percent = weights.numbers(with_cash, options)
    for at in np.flatnonzero(percent)[:1].tolist():
        raise InputError(f"a position is a percentage ({with_cash.place(at)}), and not money")
    in_shares, sizes = _counts_shares(listed.heading or ""), weights.with_sides(with_cash, sizes)
    if not in_shares:
        weights.check_totals(listed[is_total], sizes, weights.sums_by_date(with_cash, sizes))
    is_cash = weights.labelled(with_cash, CASH_WORDS, assets)
    positions, sizes = with_cash[~is_cash], sizes[~is_cash]
    for at, name in enumerate(positions.names):
        if name not in assets:
            raise unknown(f"asset ({positions.place(at)}):", name, sorted(assets))
    if not sizes.any():
        raise InputError("no asset is held")
    sizes = sizes * _multipliers(positions, options) if in_shares else sizes
    lines = pd.DataFrame({"asset": positions.names, "group": _groups(positions, by), "size": sizes})
    if positions.dates is not None:
        lines["date"] = positions.dates
        _check_whole_books(lines, positions.holdings)
    if in_shares and (column := _column(positions, lambda h: role_of(h) >= Role.PRICE)) is not None:
        lines["price"] = weights.numbers(positions.with_cells_of(column), options)[0]
    unit = _unit(positions)
    parts = [f"{len(lines):,} positions in {'shares' if in_shares else unit}"]
    parts += [f"from column {listed.heading!r}"] * bool(listed.heading)
    remarks = [
        f"left out as {what}: {source.place(int(found.argmax()))}"
        + f" and {found.sum() - 1} more" * bool(found.sum() > 1)
        for what, source, found in (("a total", listed, is_total), ("cash", with_cash, is_cash))
        if found.any()
    ]
    return Book(lines, in_shares, unit, "; ".join([", ".join(parts), *remarks]))
