"""How a backtest's data differs from that of a stored run: not at all, by rounding, or truly."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrisk.data.indexes import DAY, label, local_days
from jaxrisk.parameters.inputs import input_names
from jaxrisk.rolling import record
from jaxrisk.rolling.plan import Estimation, Source
from jaxrisk.rolling.planning import Plan
from jaxrisk.rolling.run import open_run
from jaxrisk.rolling.sameness import Amendable, AnotherRun, Manifest
from jaxrisk.rolling.tables import realized

# Values that differ by less than this share of their column's size are the same. Vendors keep
# adjusted prices in seven digits, which moves returns by about a fifth of that.
_ROUNDING = 1e-4
# For each array of a series, which of its stored rows have changed.
Marks = dict[str, np.ndarray]


class Changes(NamedTuple):
    """What has become of the data that a directory's parts were computed from.

    Attributes:
        work: The plan, with the stored values in place of those that differ only by rounding.
        marks: The changed rows of each series that has some.
        corrected: The series whose finished tables came from other data.
        unproven: The series that only their results can vouch for, as the run kept no data.
    """

    work: Plan
    marks: dict[str, Marks]
    corrected: list[str]
    unproven: list[str]

    def rows(self, estimation: Estimation) -> dict[int, np.ndarray]:
        """By source, the changed rows that this estimation read. A pool spreads them to all."""
        read = {record.INPUT + name for name in input_names(estimation.group.first_stage)}
        changed = {
            name: np.any(
                [a for k, a in own.items() if k in read or not k.startswith(record.INPUT)], 0
            )
            for name, own in self.marks.items()
        }
        changed = {name: rows for name, rows in changed.items() if rows.any()}
        if not (estimation.is_pooled and changed):
            return {
                k: changed[s.name] for k, s in enumerate(estimation.sources) if s.name in changed
            }
        indexes = {source.name: source.returns.index for source in estimation.panel}
        first = min(indexes[name][: max(rows.argmax(), 1)][-1] for name, rows in changed.items())
        return {k: np.asarray(s.returns.index >= first) for k, s in enumerate(estimation.sources)}


def compared(path: Path, stored: Manifest, work: Plan, amend: bool) -> Changes:
    """Compare the data with a stored run's, and return what has changed.

    Raises `Amendable` if the finished run's data has changed, unless `amend` allows that.
    """
    pooled = any(estimation.is_pooled for estimation in work.estimations)
    # A series that is still too short matters only to pools.
    records = {s["name"]: s for s in [*stored["series"], *stored.get("waiting", []) * pooled]}
    found, panel = Changes(work, {}, [], []), {}
    with contextlib.closing(record.StoredData(path)) as data:
        for source in work.estimations[0].panel:
            name, known, kept = source.name, records.get(source.name), data.of(source.name)
            if kept is not None:
                source, marks = _reconciled(source, kept)
                found.marks.update({name: marks} if any(map(np.any, marks.values())) else {})
            panel[name] = source
            if known is None:
                if amend and pooled and kept is None:
                    found.marks[name] = {"returns": np.ones(len(source.returns), bool)}
            elif record.data_hash(source, known["length"]) != known["hash"]:
                _note_other_data(found, source, known["length"], kept, stored["complete"], amend)
    return found._replace(work=work.with_series(panel))


def _note_other_data(
    found: Changes, source: Source, length: int, kept: Marks | None, complete: bool, amend: bool
) -> None:
    if kept is not None and _has_rolled(source, kept):
        raise AnotherRun(
            f"the data of {source.name} now begins later, at {label(source.returns.index[0])}. "
            "Pass its whole history, since a run drops none"
        )
    if amend:
        found.corrected.append(source.name)
        if kept is None:
            found.marks[source.name] = {"returns": np.ones(length, bool)}
    elif kept is None and complete and len(source.returns) >= length:
        found.unproven.append(source.name)
    else:
        marks = np.any([*found.marks.get(source.name, {}).values()] or [np.zeros(1, bool)], axis=0)
        named = kept is not None and marks[: len(source.returns)].any()
        where = _first_difference(source, kept["dates"], int(marks.argmax())) if named else ""  # type: ignore[index]
        raise other_data(source, length, where)


def _has_rolled(source: Source, kept: dict[str, np.ndarray]) -> bool:
    """Whether the series has lost its first days and gained new ones, as an export of a fixed
    length does. Amending a run with that would cost it a forecast for each that it gained."""
    dates, lost = record.dates_of(source), kept["dates"].searchsorted(record.dates_of(source)[0])
    then = kept["returns"][lost : lost + 3]
    now = source.returns.to_numpy()[: len(then)]
    moved = 0 < lost < len(kept["dates"]) and dates[-1] > kept["dates"][-1]
    return bool(moved and now.shape == then.shape and np.allclose(now, then, 0.01, equal_nan=True))


def _reconciled(source: Source, kept: dict[str, np.ndarray]) -> tuple[Source, Marks]:
    """The source with its stored values wherever it has them but for rounding; and what changed."""
    dates, arrays, marks, rounded = record.dates_of(source), record.arrays_of(source), {}, {}
    alike = dates[: len(kept["dates"])] == kept["dates"][: len(dates)]
    count = len(alike) if alike.all() else int(alike.argmin())  # later rows have all moved
    for name, values in arrays.items():
        marks[name] = np.ones(len(kept["dates"]), bool)
        if name not in kept or kept[name].shape[1:] != values.shape[1:]:
            continue
        now, then = (a[:count].reshape(count, a[0].size) for a in (values, kept[name]))
        if np.array_equal(now, then, equal_nan=True):
            marks[name][:count] = False
            continue
        # A middling size, so that one wild value excuses no other.
        sizes = pd.DataFrame(np.abs(then)).replace(0, np.nan).quantile(0.7).fillna(0).to_numpy()
        same = np.isclose(now, then, 1e-6, _ROUNDING * sizes, equal_nan=True)
        marks[name][:count], rounded[name] = ~same.all(axis=1), np.array(values, float)
        rounded[name][:count] = np.where(same, then, now).reshape(count, *values.shape[1:])
    held = [[name for name in each if name.startswith("weights/")] for each in (arrays, kept)]
    if held[0] != held[1]:  # the parts number the portfolios
        marks["returns"][:] = True
    return record.with_arrays(source, arrays | rounded) if rounded else source, marks


def other_data(source: Source, length: int, where: str = "") -> Amendable:
    return Amendable(
        f"the data of {source.name} does not begin with its {length:,} returns"
        + " and inputs" * (source.inputs is not None)
        + where
    )


def _first_difference(source: Source, dates: np.ndarray, row: int) -> str:
    index = source.returns.index
    where = f"; it differs at {label(index[row])}"
    if not isinstance(index, pd.DatetimeIndex) or row >= len(dates):
        return where
    moved = 0 < abs(int(record.dates_of(source)[row]) - int(dates[row])) < DAY.value
    return where + ", which had another zone or clock time" * moved


def check_outcomes(path: Path, source: Source, stored: Manifest) -> None:
    """A run that kept no data still holds the outcome of each forecast."""
    settings, (position, weights) = stored["settings"], next(iter(source.positions.items()))
    length = next(s["length"] for s in stored["series"] if s["name"] == source.name)
    keys = (position, stored["models"][0]["name"], settings["horizons"][0], settings["levels"][0])
    rows = open_run(path).select(*keys)
    returns = source.first(length)
    now = realized(
        returns.returns.to_numpy(), weights, settings["window"], [keys[2]], settings.get("compound")
    )
    old = rows["realized"].to_numpy()
    size = np.nanstd(source.returns.to_numpy())
    same = len(old) == len(now) and np.allclose(now[:, 0], old, 0, _ROUNDING * size, equal_nan=True)
    # Older releases dated a period at its start, and took some indexes for positions.
    dates, origins = returns.returns.index[settings["window"] - 1 :], pd.Index(rows["origin"])
    if same and isinstance(origins, pd.DatetimeIndex):
        then, today = local_days(origins), local_days(pd.DatetimeIndex(dates))
        same = then.equals(today) or ((then <= today).all() and (then[1:] > today[:-1]).all())
    if not same:
        raise other_data(source, length)
