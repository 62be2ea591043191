"""Tables as the template takes them: every value already text, with a tone for its colour."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxrisk.data.series.checks import label
from jaxrisk.evaluation.basel import first_dates
from jaxrisk.evaluation.sample import SIGNIFICANCE
from jaxrisk.report.canvas import percent

MOST_DATES = 30
MISSING = "\N{EN DASH}"
TONES = {"pass": "good", "fail": "bad", "green": "good", "yellow": "warn", "red": "bad"}


class Cell(NamedTuple):
    text: str
    style: str = ""
    hint: str = ""


@dataclasses.dataclass(frozen=True)
class Table:
    caption: str
    headings: list[Cell]
    rows: list[list[Cell]]
    note: str = ""


class Column(NamedTuple):
    heading: str
    show: Callable[[Any], Cell]


def text(value: Any) -> Cell:
    return Cell(str(value), "text")


def prose(value: Any) -> Cell:
    return Cell(str(value), "text prose")


def date(value: Any) -> Cell:
    return text(label(value))


def dates(value: Any) -> Cell:
    """A list of dates, cut short if it is long."""
    return Cell(first_dates(value, MOST_DATES), "text dates")


def toned(value: Any) -> Cell:
    return Cell(str(value), f"text {TONES.get(value, '')}".strip())


def status(value: Any) -> Cell:
    return Cell(str(value), "text" if value == "ok" else "text warn")


def count(value: Any) -> Cell:
    return Cell(f"{int(value):,}")


def number(value: Any) -> Cell:
    """Format a number to four significant digits, since returns may be in any unit."""
    if math.isfinite(value) and 1000 <= abs(value) < 1e15:
        return Cell(f"{value:,.0f}")
    return Cell(f"{value:#.4g}")


def ratio(value: Any) -> Cell:
    return Cell(f"{value:.2f}")


def level(value: Any) -> Cell:
    return Cell(percent(value))


def probability(value: Any) -> Cell:
    return Cell("<0.001" if value < 0.001 else f"{value:.3f}")


def p_value(value: Any) -> Cell:
    return Cell(probability(value).text, "rejects" if value <= SIGNIFICANCE else "")


_LEFT_ALIGNED = (text, prose, date, dates, toned, status)


def tabulated(
    caption: str, frame: pd.DataFrame, columns: Mapping[str, Column], most_rows: int, rest: str
) -> Table:
    """The columns that hold anything. `rest` says where the rows beyond `most_rows` are."""
    head = frame.head(most_rows)
    empty = head[[name for name in columns if name in head]].pipe(lambda f: f.isna() | f.isin([""]))
    shown = {name: columns[name] for name in empty.columns if not empty[name].all()}
    headings = [Cell(c.heading, "text" if c.show in _LEFT_ALIGNED else "") for c in shown.values()]
    cells = [
        [Cell(MISSING, heading.style) if pd.isna(v) else column.show(v) for v in head[name]]
        for heading, (name, column) in zip(headings, shown.items(), strict=True)
    ]
    note = f"The first {len(head):,} of {len(frame):,} rows; {rest}." * (len(head) < len(frame))
    return Table(caption, headings, [list(row) for row in zip(*cells, strict=True)], note)
