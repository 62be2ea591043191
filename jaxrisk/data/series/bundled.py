"""The series that come with the `arch` package."""

import importlib.util
from pathlib import Path

import pandas as pd

from jaxrisk.data.series.quotes import log_returns
from jaxrisk.errors import InputError, check_choice

PRICE_COLUMNS = {"sp500": "Adj Close", "nasdaq": "Adj Close", "wti": "DCOILWTICO"}


def load_table(name: str) -> pd.DataFrame:
    """Every column of a bundled series' file."""
    check_choice("bundled series", name, PRICE_COLUMNS)
    # Importing arch takes a second, and only its files are needed.
    package = importlib.util.find_spec("arch")
    if package is None or package.origin is None:
        raise InputError(f"the series {name!r} comes with the arch package: pip install arch")
    path = Path(package.origin).parent / "data" / name / f"{name}.csv.gz"
    table = pd.read_csv(path, na_values=["."])
    dates = pd.DatetimeIndex(pd.to_datetime(table.pop("Date"), format="%m/%d/%Y"), name="date")
    return table.set_axis(dates.as_unit("us")).astype(float)


def load_prices(name: str) -> pd.Series:
    return load_table(name)[PRICE_COLUMNS[name]].rename(name).dropna()


def load(name: str) -> pd.Series:
    """Daily percent log returns of a bundled series, indexed by date.

    `"sp500"` and `"nasdaq"` are adjusted closes from 1999 to 2018; `"wti"` is the spot price of
    West Texas Intermediate crude from 1986 to January 2019.

    Args:
        name: One of those three.

    Returns:
        A Series of that name.

    Example:
        >>> len(jaxrisk.load("sp500"))
        5030
    """
    return log_returns(load_prices(name))
