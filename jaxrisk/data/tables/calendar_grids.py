"""Tables that spread one series over a calendar, such as a row a day and a column a month."""

import itertools
import re

from jaxrisk.data.cells.grid import Kind
from jaxrisk.data.cells.months import english_months, other_months
from jaxrisk.data.cells.vocabulary import DAY_WORDS, YEAR_WORDS, fold, key, role_of
from jaxrisk.data.tables.blocks import period_of
from jaxrisk.data.tables.layout import Layout
from jaxrisk.errors import InputError


def refuse_calendar_grid(layout: Layout) -> None:
    """Refuse a calendar grid, whose columns would give returns between the wrong dates."""
    grid, first = layout.grid, layout.first_row
    if len(grid.columns) < 3:
        return
    named = (j for j, text in enumerate(layout.headings) if key(text) in DAY_WORDS | YEAR_WORDS)
    labels = next(named, 0)
    cells = grid.columns[labels][first : first + 31].tolist()
    down = [text for cell in cells if (text := str(cell).removesuffix(".0"))]
    across = [text for j, text in enumerate(layout.headings) if text and j != labels]
    if not across and down:  # headings that are numbers pass for the first row of data
        across = [text for text in grid.texts(first)[1:] if text]
    is_dated = layout.kinds[labels] is Kind.DATE and bool(down)
    if is_dated and period_of(down[0]) == "month" and _counts_to(across, range(28, 32)):
        found = "months by days"
    elif Kind.DATE in layout.kinds:
        return
    elif (rows := _numbered(down)) and (_are_months(across) or _counts_to(across, range(12, 13))):
        if rows == "days" and len(grid) - first > 40 and not _are_months(across):
            return  # twelve numbered series, with a counter of days
        found = f"{rows} by months"
    elif (columns := _numbered(across)) and _are_months(down):
        found = f"months by {columns}"
    else:
        return
    raise InputError(
        f"the table is a grid of {found}, which is not read; save it with one row for each date, "
        "as a column of dates and a column of values"
    )


def _whole_numbers(texts: list[str]) -> list[int]:
    """Parse the whole numbers, cut to 20 digits since `int` refuses very long ones."""
    return [int(text[:20]) for text in texts if text.isdecimal()]


def _counts_to(texts: list[str], ends: range) -> bool:
    numbers = _whole_numbers(texts)
    return len(numbers) in ends and numbers == list(range(1, len(numbers) + 1))


def _numbered(texts: list[str]) -> str | None:
    """Whether most of the texts are "days" of a month, or "years"."""
    numbers = _whole_numbers(texts)
    if len(numbers) < max(1, len(texts) / 2):
        return None
    if all(1 <= number <= 31 for number in numbers):
        return "days"
    return "years" if all(period_of(str(number)) == "year" for number in numbers) else None


def _are_months(texts: list[str]) -> bool:
    """Whether most are names of months in one language. The rest may be totals."""
    words = [re.sub(r"[\d ]", "", fold(text)) for text in texts if not role_of(text)]
    if sum(map(bool, words)) < 2:
        return False
    for months in itertools.chain([english_months()], other_months()):
        found = [months[word] for word in words if word in months]
        if len(set(found)) >= 2 and len(found) > len(texts) / 2:
            return True
    return False
