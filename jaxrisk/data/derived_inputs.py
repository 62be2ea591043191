"""Inputs that are computed from a source's prices: which columns they come from."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from jaxrisk.data.cells.vocabulary import Role, key, role_of
from jaxrisk.data.joining import joinable, side_by_side
from jaxrisk.data.series import ranges
from jaxrisk.data.series.quotes import Quotes
from jaxrisk.data.tables.columns import Column, Table
from jaxrisk.data.tables.selection import fields_beside

_WORDS = {
    "open": """open, opening, eröffnung, eröffn, erster, ouverture, ouv, apertura, abertura,
        otwarcie, açılış, pembukaan, откр, открытие, 开盘, 开盘价, 始値, 시가, opnprc""",  # noqa: RUF001
    "high": """high, hoch, tageshoch, plus haut, haut, máximo, máxima, massimo, hoog, najwyższy,
        yüksek, tertinggi, макс, 最高, 最高价, 高, 高値, 고가, hiprc""",
    "low": """low, tief, tagestief, plus bas, bas, mínimo, mínima, minimo, laag, najniższy, düşük,
        terendah, мин, 最低, 最低价, 低, 安値, 저가, loprc""",
}
_FIELDS = {key(word): field for field, words in _WORDS.items() for word in words.split(",")}

# Columns by heading. Each is parsed only if it is needed.
Columns = Mapping[str, Callable[[], pd.Series]]


def _field(heading: str) -> str | None:
    if role_of(heading) >= Role.PRICE:
        return {Role.ADJUSTED: "adjusted", Role.CLOSE: "close"}.get(role_of(heading), "price")
    word = re.sub(r"^(px|daily|day)|price$", "", key(heading))
    plain = re.sub(r"^adj(usted)?", "", word)
    return _FIELDS.get(plain) and "adjusted " * (plain != word) + _FIELDS[plain]


def _prices(columns: Columns) -> dict[str, pd.Series]:
    """An open, high, low and close on one basis, and the adjusted close."""
    found = {_field(heading): read for heading, read in reversed(list(columns.items()))}
    if "price" in found:
        found.setdefault("close", found["price"])
    sources = {field: field for field in (*_WORDS, "close", "adjusted")}
    if {"adjusted high", "adjusted low"} <= found.keys():
        sources |= {field: f"adjusted {field}" for field in _WORDS} | {"close": "adjusted"}
    elif "close" not in found:
        sources["close"] = "adjusted"
    return {field: found[source]() for field, source in sources.items() if source in found}


def derived(columns: Columns, names: Sequence[str], series: str) -> pd.DataFrame:
    """The measures called `names`, in percent squared, from one instrument's columns."""
    prices, parts = _prices(columns), []
    if of_bars := [name for name in names if name != "rv"]:
        parts.append(ranges.from_bars(pd.DataFrame(joinable(prices)).sort_index(), of_bars, series))
    if "rv" in names:
        close = prices.get("close", pd.Series(dtype=float))
        parts.append(ranges.realised_variance(close.dropna(), series).to_frame())
    return side_by_side(parts)


def derived_for(table: Table, column: Column, quotes: Quotes, names: Sequence[str]) -> pd.DataFrame:
    """The measures of the series read from `column`, in the squared unit of its returns."""
    columns: dict[str, Callable[[], pd.Series]] = {
        field: partial(table.series, each) for field, each in fields_beside(table, column)
    }
    if quotes.are_prices and not any(role_of(field) >= Role.PRICE for field in columns):
        columns["close"] = partial(table.series, column)
    found = derived(columns, names, quotes.name)
    if quotes.are_prices:
        return found
    # Returns keep the file's unit, which is percent or, a hundred times smaller, decimals.
    in_decimals = np.mean(quotes.values**2) < found.mean().max() / 100
    return found / 1e4 if in_decimals else found
