"""Series from several sources, each a file or a bundled name, under distinct names."""

import difflib
import os
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxrisk.data import input_columns
from jaxrisk.data.files.opening import file_stem
from jaxrisk.data.options import ReadOptions
from jaxrisk.data.reading import Reading, choose, named_after_file, read_choices, unknown_column
from jaxrisk.data.series.bundled import PRICE_COLUMNS, load_prices, load_table
from jaxrisk.data.series.quotes import Quotes, period, usable
from jaxrisk.data.tables.columns import Column, Table
from jaxrisk.data.tables.finding import naming, open_table
from jaxrisk.data.tables.selection import Choice, named_series, names_in, which_column
from jaxrisk.errors import InputError, JaxriskWarning


def _is_bundled(source: str) -> bool:
    if source in PRICE_COLUMNS:
        return True
    if source.isalnum() and not os.path.exists(source):
        close = difflib.get_close_matches(source.lower(), PRICE_COLUMNS, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise InputError(
            f"{source!r} is neither a file nor a bundled series ({', '.join(PRICE_COLUMNS)}){hint}"
        )
    return False


def _bundled(name: str, options: ReadOptions, inputs: Sequence[str]) -> Reading:
    quotes = usable(Quotes(load_prices(name), True, PRICE_COLUMNS[name]), options)
    columns = input_columns.bundled_inputs(load_table(name), inputs, name) if inputs else None
    return Reading(name, [replace(quotes, inputs=columns)])


def with_inputs(
    reading: Reading,
    table: Table,
    aside: dict[str, list[Column]],
    choices: list[Choice],
    skip_bad: bool,
) -> Reading:
    columns = {choice.name: choice.column for choice in choices}
    series, errors = [], []
    for quotes in reading.series:
        try:
            inputs = input_columns.inputs_of(table, aside, columns[quotes.name], quotes)
            series.append(replace(quotes, inputs=inputs))
        except InputError as error:
            errors.append((quotes.name, error))
    if errors and not (skip_bad and series):
        raise errors[0][1]
    for name, reason in errors:
        warnings.warn(f"{reading.source}: {name!r} is left out: {reason}", JaxriskWarning, 2)
    return replace(reading, series=series, remarks=[*table.omissions(), *table.remarks])


def _offered(table: Table, names: Sequence[str]) -> list[str]:
    return [name for name in names if name in ("all", table.stem) or named_series(table, name)]


def _distinctly_named(readings: list[Reading]) -> list[Reading]:
    """Prefix each name that two sources share with its file's name, or else its folder's."""
    counts = Counter(quotes.name for reading in readings for quotes in reading.series)
    taken = Counter[str]()

    def distinct(quotes: Quotes, source: str) -> Quotes:
        name, stem = quotes.name, file_stem(source)
        prefix = stem if stem != name else Path(source).parent.name
        name = f"{prefix}/{name}" if counts[name] > 1 and prefix else name
        taken[name] += 1
        return quotes.renamed(name if taken[name] == 1 else f"{name} ({taken[name]})")

    return [replace(r, series=[distinct(q, r.source) for q in r.series]) for r in readings]


def gather(
    sources: Sequence[str],
    names: Sequence[str] | None,
    options: ReadOptions,
    *,
    many: bool,
    skip_bad: bool = False,
    inputs: Sequence[str] = (),
) -> list[Reading]:
    """What each source gives. Each of `names` must be in some source.

    Unless `many`, a table of several series is an error. `inputs` names columns that go with each
    series, and are no series themselves.
    """
    period(options)
    readings, unmatched, known = [], set(names or ()) - {"all"}, []
    for source in dict.fromkeys(sources):
        if _is_bundled(source):
            known.append(source)
            own = (source, PRICE_COLUMNS[source].lower())
            unmatched -= {name for name in names or () if name.lower() in own}
            readings.append(_bundled(source, options, inputs))
            continue
        with naming(source):
            table, aside = input_columns.set_aside(open_table(source, options), inputs)
            offered = None if names is None else _offered(table, names)
            known += names_in(table)
            unmatched -= set(offered or ())
            choices = choose(table, offered or names)
            if len(choices) > 1 and not many:
                raise which_column([choice.name for choice in choices])
            choices = named_after_file(table, choices)
            unnamed = names is None or "all" in names
            reading = read_choices(source, table, choices, skip_bad=skip_bad and unnamed)
            if inputs:
                reading = with_inputs(reading, table, aside, choices, skip_bad and unnamed)
            readings.append(reading)
    if unmatched:
        raise unknown_column(min(unmatched), list(dict.fromkeys(known)))
    return _distinctly_named(readings)
