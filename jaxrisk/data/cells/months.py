"""The names of the months, in many languages."""

from collections.abc import Iterator
from functools import cache

from jaxrisk.data.cells.vocabulary import fold

_LANGUAGES = (
    "de fr es pt it nl ru tr pl id sv da nb fi cs sk hu ro el uk bg hr sl sr sr_Latn lt lv et ca "
    "ms sw af ar ar_TN ar_MA ar_SY he hi bn th"
)
_ENGLISH = "january february march april may june july august september october november december"


def _with_abbreviations(names: list[tuple[str, int]]) -> dict[str, int]:
    """`names`, and each of their beginnings that fits one month only."""
    fits: dict[str, set[int]] = {}
    for name, month in names:
        for length in range(3, len(name)):
            fits.setdefault(name[:length], set()).add(month)
    return {start: min(months) for start, months in fits.items() if len(months) == 1} | dict(names)


@cache
def _months_in(language: str) -> dict[str, int]:
    from babel.dates import get_month_names

    names = [
        (fold(name).removeprefix("de ").replace(" ", ""), month)
        for width in ("wide", "abbreviated")
        for context in ("format", "stand-alone")
        for month, name in get_month_names(width, context, language).items()
    ]
    if language == "de":
        names.append(("mrz", 3))  # as Excel spells it
    if language == "he":
        names += [(f"\u05d1{name}", month) for name, month in names]  # "in" is a prefix
    return _with_abbreviations(names)


def english_months() -> dict[str, int]:
    return _with_abbreviations(list(zip(_ENGLISH.split(), range(1, 13), strict=True)))


def other_months() -> Iterator[dict[str, int]]:
    """A table from folded name to number for each language; one name may differ between two."""
    return (_months_in(language) for language in _LANGUAGES.split())
