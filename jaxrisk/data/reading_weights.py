"""A portfolio's weights, from a file or a table, as people write them."""

import os
import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxrisk.data.cells.dates import show_date
from jaxrisk.data.cells.grid import Grid, Kind, cell_text, kind_of, spread
from jaxrisk.data.cells.numerals import parse_numbers, plain_text, proven_marks, readings
from jaxrisk.data.cells.vocabulary import (
    CASH_WORDS,
    LONG_WORDS,
    SHORT_WORDS,
    SIDE_WORDS,
    SUM_WORDS,
    is_date_word,
    is_weight_word,
    key,
)
from jaxrisk.data.files.opening import frame_grid, open_grids
from jaxrisk.data.options import ReadOptions
from jaxrisk.data.tables.finding import naming
from jaxrisk.data.tables.holdings import Holdings, find_holdings, names_assets
from jaxrisk.data.tables.positions import Positions, find_positions
from jaxrisk.data.tables.selection import listing
from jaxrisk.errors import InputError, JaxriskWarning

_PERCENT = re.compile(r"%|percent|per cent|pct|prozent", re.IGNORECASE)
_PERCENT_SUFFIX = r"(?i)\s*[(\[]?(in )?%[)\]]?$"
_ROUNDING = 0.02  # the share by which a sum of rounded weights may be off


def read_weights(
    path: str | os.PathLike[str], assets: Iterable[object] = (), options: ReadOptions | None = None
) -> pd.Series | pd.DataFrame:
    """The weights in a file: a Series by asset, or a DataFrame of dated rows by asset.

    `assets` are the names of the returns. They settle which column names the positions, and that
    an asset called CASH or TOTAL is one. `attrs["note"]` of the result says what was read.
    """
    options, known = options or ReadOptions(), frozenset(map(str, assets))
    with naming(path):
        holdings = only_sheet(open_grids(path, options), known)
        weights = _weights(find_positions(holdings, known, options), known, options)
    weights.attrs["note"] = f"{path}: {weights.attrs['note']}"
    return weights


def weights_of_table(
    frame: pd.DataFrame, assets: Iterable[object] = ()
) -> pd.Series | pd.DataFrame:
    """The weights in a table, as `read_weights` would find them in a file.

    A table of numbers with a column for each asset, by date or by position, is returned as it is.
    """
    known = frozenset(map(str, assets))
    if _has_a_column_for_each_asset(frame, known):
        is_fixed = len(frame) == 1 and (frame.index[0] == 0 or _are_names(frame.index))
        return frame.iloc[0] if is_fixed else frame
    if frame.index.dtype.kind in "iu" and frame.shape[1] == 1:
        frame = frame.rename_axis("asset")
    grid = frame_grid(frame, periods_end=True)
    if frame.columns.nlevels > 1:
        grid = replace(grid, headings=[[*_index_headings(grid, frame), *map(str, frame.columns)]])
    options = ReadOptions()
    with naming("the weights"):
        positions = find_positions(find_holdings(grid, known), known, options)
        weights = _weights(positions, known, options)
    kinds = [*frame.index.to_frame().dtypes, *frame.dtypes]
    zones = [kind.tz for kind in kinds if isinstance(kind, pd.DatetimeTZDtype)]
    return weights.tz_localize(zones[0]) if zones and weights.ndim == 2 else weights


def weight_of_text(text: str) -> float | None:
    """One weight such as 0.6 or 60%, or None if the text is no number."""
    found = readings(text)
    if found is None or found.point is None:
        return None
    return found.point / 100 if "%" in plain_text(text) else found.point


def _index_headings(grid: Grid, frame: pd.DataFrame) -> list[str]:
    assert grid.headings is not None
    return grid.headings[0][: len(grid.columns) - frame.shape[1]]


def _are_names(index: pd.Index) -> bool:
    return any(isinstance(label, str) and kind_of(label) is not Kind.DATE for label in index)


def _has_a_column_for_each_asset(frame: pd.DataFrame, assets: Collection[str]) -> bool:
    headings = [str(heading) for heading in frame.columns]
    if frame.index.nlevels > 1 or not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return False
    if all(heading in assets for heading in headings):
        return True
    if any(is_weight_word(h) or is_date_word(h) or names_assets(h) for h in headings):
        return False
    if len(headings) == 1 and all(str(label) in assets for label in frame.index):
        return False
    return not _are_names(frame.index) or (len(frame) == 1 and len(headings) > 1)


def only_sheet(grids: dict[str, Grid], assets: Collection[str]) -> Holdings:
    found, errors = {}, []
    for name, grid in grids.items():
        try:
            found[name] = find_holdings(grid, assets)
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0] if errors else InputError("the workbook has no visible sheet")
    likely = [
        name
        for name, holdings in found.items()
        if any(is_weight_word(h) or h in assets for h in holdings.layout.headings)
    ] or list(found)
    if len(likely) > 1:
        raise InputError(f"several sheets hold data: {listing(likely)}; keep only the weights")
    return found[likely[0]]


def _warn(message: str) -> None:
    warnings.warn(message, JaxriskWarning, 3)


def labelled(positions: Positions, words: Collection[str], assets: Collection[str]) -> np.ndarray:
    """Which positions are no asset, and have one of `words` as their name or beside it."""
    names, holdings = pd.Index(positions.names), positions.holdings
    found = names.isin([name for name in names.unique() if key(name) in words])
    if positions.heading is not None:
        for column in holdings.layout.columns_of(Kind.WORD):
            texts = pd.Index(holdings.texts(column)[positions.rows])
            found |= texts.isin([text for text in texts.unique() if key(text) in words])
    return found & ~names.isin(list(assets))


def _decimal_mark(positions: Positions) -> str:
    """A mistaken mark cancels in the returns of prices, but makes a weight 1,000 times too big."""
    grid = positions.holdings.layout.grid
    sample = spread(len(grid), 50)
    marks = proven_marks(cell for cells in grid.columns[:50] for cell in cells[sample].tolist())
    if len(marks) == 1:
        return marks.pop()
    if not marks and grid.separator != ",":
        for at, cell in enumerate(positions.cells[:1000].tolist()):
            found = readings(cell) if isinstance(cell, str) else None
            if found and found.point != found.comma and (grid.separator == ";" or "," in cell):
                raise InputError(
                    f"{cell!r} ({positions.place(at)}) may have a decimal or a thousands mark; "
                    "write it without a thousands mark, or with a fourth decimal"
                )
    return "."


def numbers(positions: Positions, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Each position's number, and whether it has a percent sign. Every one must be there."""
    codes, distinct = pd.factorize(positions.cells.astype(object), use_na_sentinel=False)
    for code, cell in enumerate(distinct):
        if kind_of(cell) is not Kind.NUMBER:
            where, text = positions.place(int(np.argmax(codes == code))), cell_text(cell)
            fault = f"the weight {text!r} ({where}) is not a number"
            fault = fault if text else f"a weight is missing ({where})"
            raise InputError(f"{fault}; correct it, or write 0 for no position")
    hint = options.decimal or _decimal_mark(positions)
    values = parse_numbers(positions.cells, positions.place, options.decimal, hint)
    for at in np.flatnonzero(np.isinf(values))[:1].tolist():
        raise InputError(f"a weight is infinite ({positions.place(at)}); correct it")
    signed = [isinstance(cell, str) and "%" in plain_text(cell) for cell in distinct]
    return values, np.array(signed, bool)[codes]


def with_sides(positions: Positions, values: np.ndarray) -> np.ndarray:
    """The sizes, made negative where a column such as Side says short or sell."""
    holdings = positions.holdings
    named = [j for j, heading in enumerate(holdings.layout.headings) if key(heading) in SIDE_WORDS]
    if positions.heading is None or not named:
        return values
    sides = pd.Index(holdings.texts(named[0])[positions.rows]).map(key)
    short, long = sides.isin(SHORT_WORDS), sides.isin(LONG_WORDS)
    if not (short | long).any():
        return values
    unclear = ~(short | long | (sides == "")) | (long & (values < 0))
    for at in np.flatnonzero(unclear)[:1].tolist():
        raise InputError(
            f"the side of a position is unclear ({positions.place(at)}); write long or short "
            "beside a positive size"
        )
    return np.where(short, -np.abs(values), values)


def sums_by_date(positions: Positions, values: np.ndarray) -> pd.Series:
    """The sum of each date's weights."""
    groups = np.zeros(len(values)) if positions.dates is None else positions.dates
    return pd.Series(values).groupby(groups).sum()


def _all_near(sums: pd.Series, total: float) -> bool:
    return bool(((sums - total).abs() <= _ROUNDING * abs(total)).all())


def _are_percentages(positions: Positions, values: np.ndarray, signed: np.ndarray) -> bool:
    headings = set(positions.names) if positions.heading is None else {positions.heading}
    sums = sums_by_date(positions, values)
    if all(map(_PERCENT.search, headings)):
        if not signed.any() and _all_near(sums, 1):
            raise InputError(
                f"the heading {min(headings)!r} speaks of percent, but the weights sum to 1; take "
                "the percent out of the heading, or put a % after each weight"
            )
        return True
    bare = ~signed & (values != 0)
    if signed.any() and bare.any():
        raise InputError(
            f"one weight has a percent sign ({positions.place(int(signed.argmax()))}) and another "
            f"has none ({positions.place(int(bare.argmax()))}); write them all alike"
        )
    if not signed.any() and _all_near(sums, 100):
        _warn(
            "the weights sum to 100, and are used as they are; if they are percentages, put a % "
            "after each or in their heading"
        )
    return bool(signed.any())


def check_totals(totals: Positions, values: np.ndarray, sums: pd.Series) -> None:
    """A total that the positions do not reach means that some are missing from the file."""
    last = {
        None if totals.dates is None else totals.dates[at]: at for at in range(len(totals.rows))
    }
    for date, at in last.items():
        text, found = cell_text(totals.cells[at]), sums.get(0.0 if date is None else date, 0.0)
        stated = [abs(r - found) for r in readings(text) or () if r is not None]
        if stated and min(stated) > _ROUNDING * max(abs(found), np.abs(values).max()):
            _warn(
                f"{text} ({totals.place(at)}) is left out as a total, but the other weights sum "
                f"to {found:.6g}"
            )
            return


def _by_asset(positions: Positions, values: np.ndarray) -> pd.Series | pd.DataFrame:
    for at in np.flatnonzero(positions.names == "")[:1].tolist():
        raise InputError(
            f"the weight on {positions.holdings.place(positions.rows[at])} has no name"
        )
    table = pd.DataFrame({"date": positions.dates, "name": positions.names, "weight": values})
    if positions.heading is None:
        table["name"] = table["name"].str.replace(_PERCENT_SUFFIX, "", regex=True)
        # A whole row may come twice. In a long table, equal rows may be two lots.
        is_heading_twice = table.assign(row=positions.rows).duplicated(["row", "date", "name"])
        table = table[~table.duplicated() | is_heading_twice | (positions.dates is None)]
    for at in table.index[table.duplicated(["date", "name"])][:1]:
        same = table.groupby(["date", "name"], dropna=False).ngroup()
        first = positions.holdings.place(positions.rows[(same == same[at]).idxmax()])
        raise InputError(
            f"an asset has two weights ({first} and {positions.place(at)}); keep one, or their sum"
        )
    if positions.dates is None:
        return pd.Series(values, table["name"].tolist())
    wide = table.pivot(index="date", columns="name", values="weight")
    return wide[table["name"].unique()].rename_axis(columns=None)


def _with_absent_assets(weights: pd.DataFrame, sums: pd.Series) -> pd.DataFrame:
    """Give an omitted asset a weight of zero, if each date lists a whole portfolio."""
    absent = weights.isna()
    if not absent.to_numpy().any():
        return weights
    date = absent.any(axis=1).idxmax()
    fault = f"{absent.loc[date].idxmax()!r} has no row on {show_date(date)}"
    if not _all_near(sums, sums.median()):
        raise InputError(f"{fault}; give its weight, or write 0 for no position")
    _warn(f"{fault}; as each date's weights have the same sum, an asset without a row is not held")
    return weights.fillna(0.0)


def _weights(
    listed: Positions, assets: Collection[str], options: ReadOptions
) -> pd.Series | pd.DataFrame:
    is_total = labelled(listed, SUM_WORDS, assets)
    positions = listed[~is_total]
    is_cash = labelled(positions, CASH_WORDS, assets)
    if is_cash.all():
        raise InputError("there are no weights of assets")
    values, signed = numbers(positions, options)
    values = with_sides(positions, values)
    sums = sums_by_date(positions, values)
    check_totals(listed[is_total], values, sums)
    percent = _are_percentages(positions, values, signed)
    values = values / 100 if percent else values
    for at in np.flatnonzero(is_cash & (values != 0))[:1].tolist():
        rows = len(set(positions.names[is_cash]))
        _warn(
            f"the weight of {values[at]:.6g} ({positions.place(at)}) is taken as cash, which has "
            "no risk" + f", as are {rows - 1} more" * (rows > 1)
        )
    weights = _by_asset(positions[~is_cash], values[~is_cash])
    if isinstance(weights, pd.DataFrame):
        weights = _with_absent_assets(weights, sums)
    weights.attrs["note"] = _note(weights, listed, percent, is_total)
    return weights


def _note(
    weights: pd.Series | pd.DataFrame, listed: Positions, percent: bool, is_total: np.ndarray
) -> str:
    holdings, count = listed.holdings, weights.shape[-1]
    parts = [f"weights of {count} asset{'s' * (count != 1)}"]
    parts += [f"from column {listed.heading!r}"] * bool(listed.heading)
    parts += ["read as percentages"] * percent
    if isinstance(weights, pd.Series):
        parts.append(f"with a sum of {weights.sum():.6g}")
    else:
        parts.append(f"dated {show_date(weights.index[0])} to {show_date(weights.index[-1])}")
    remarks = [f"left out as a total: {listed.place(at)}" for at in np.flatnonzero(is_total)[:1]]
    if lines := holdings.passed_over:
        shown = ", ".join(map(str, lines[:8])) + f" and {len(lines) - 8} more" * (len(lines) > 8)
        word = holdings.layout.grid.row_word + "s" * (len(lines) > 1)
        remarks.append(f"left out as titles or notes: {word} {shown}")
    return "; ".join([", ".join(parts), *remarks, *holdings.layout.grid.remarks])
