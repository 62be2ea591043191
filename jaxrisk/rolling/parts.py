"""Raw results of blocks, in memory or in a run directory: the record that a sweep resumes from."""

import dataclasses
import functools
import hashlib
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxrisk.rolling.archives import write_arrays
from jaxrisk.rolling.guards import JUDGED
from jaxrisk.rolling.plan import Chain, Layout
from jaxrisk.rolling.stored_state import Arrays, restored
from jaxrisk.runtime.batches import take
from jaxrisk.segments import Segments
from jaxrisk.status import restored_codes, stored_codes

_HEADER = ("chains", "seen", "first_step", "stop", "unfinished")
# Parts on disk also stay in memory until their series' tables are made, up to this many bytes.
_MOST_HELD_BYTES = 2**30
_ROWS_WORTH_A_SLICE = 200


@dataclasses.dataclass(frozen=True)
class Part:
    """The results of some chains, from `first_step` up to `stop`, computed from `seen` returns.

    `arrays` are indexed by chain and step. `restart` holds, for the `unfinished` chains, what their
    last step started from. That step is redone when the chain goes on, because new days may fall
    before its next refit.
    """

    chains: np.ndarray
    seen: np.ndarray
    first_step: int
    stop: np.ndarray
    unfinished: np.ndarray
    arrays: Arrays
    restart: Arrays

    def only(self, kept: np.ndarray) -> "Part":
        """The part with some of its chains."""
        names = ("chains", "seen", "stop", "unfinished", "arrays")
        rows = take({name: getattr(self, name) for name in names}, kept)
        return dataclasses.replace(self, **rows, restart=take(self.restart, kept[self.unfinished]))

    @functools.cached_property
    def name(self) -> str:
        """The file's name. Each checkpoint of a block has it, and replaces the one before."""
        content = self.chains.tobytes() + self.seen.tobytes() + str(self.first_step).encode()
        return hashlib.sha256(content).hexdigest()[:20]

    @functools.cached_property
    def size(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())


class _Entries(NamedTuple):
    """The rows of parts that hold one series' chains, ordered by chain.

    Of two entries of a chain, the later is the better record of their common steps.
    """

    number: np.ndarray
    seen: np.ndarray
    stop: np.ndarray
    first_step: np.ndarray
    part: np.ndarray  # a place in `Parts._names`
    row: np.ndarray

    @property
    def is_last(self) -> np.ndarray:
        return np.diff(self.number, append=-1) != 0


class Parts:
    """One estimation's parts. With a directory they live on disk, and memory stays flat.

    On disk, source k has the number `numbers[k]`, which it keeps when other series join.
    """

    def __init__(self, layout: Layout, directory: Path | None, numbers: Sequence[int] = ()) -> None:
        self._layout, self._directory = layout, directory
        self._numbers, self._sources = np.array(numbers), {n: k for k, n in enumerate(numbers)}
        self._names: list[str] = []
        self._places: dict[str, int] = {}
        self._rows: dict[int, dict[int, np.ndarray]] = {}  # by source and part, as `_Entries`
        self._held: dict[int, tuple[Part, set[int]]] = {}  # with the sources that still need it
        self._lock = threading.RLock()
        self._from_disk = functools.lru_cache(maxsize=4)(self._read)
        self.refresh()

    def refresh(self) -> None:
        """Take note of what is on disk, other hosts' work included."""
        self._from_disk.cache_clear()
        for path in sorted(self._directory.glob("*.npz")) if self._directory else ():
            with np.load(path) as stored:
                self._note(path.stem, *(stored[name] for name in _HEADER[:4]))

    def add(self, part: Part) -> None:
        sources = set(part.chains[:, 0].tolist())
        if self._directory is not None:
            chains = np.column_stack([self._numbers[part.chains[:, 0]], part.chains[:, 1]])
            part = dataclasses.replace(part, chains=chains)
            self._write(part.name, part)
        with self._lock:
            self._from_disk.cache_clear()
            place = self._note(part.name, part.chains, part.seen, part.first_step, part.stop)
            self._held.pop(place, None)
            room = self._directory is None or (
                sum(each.size for each, _ in self._held.values()) < _MOST_HELD_BYTES
            )
            if room:
                self._held[place] = part, sources

    def release(self, source: int) -> None:
        """Let go of the parts on disk that only this source's tables were waiting for."""
        with self._lock:
            for place in self._rows.get(source, {}).keys() & self._held.keys():
                self._held[place][1].discard(source)
                if self._directory is not None and not self._held[place][1]:
                    del self._held[place]

    def _write(self, name: str, part: Part) -> None:
        assert self._directory is not None
        self._directory.mkdir(parents=True, exist_ok=True)
        flat: dict[str, Any] = {key: getattr(part, key) for key in _HEADER} | part.arrays
        flat |= {key: stored_codes(flat[key]) for key in flat if key.endswith("status")}
        flat |= {f"restart/{key}": array for key, array in part.restart.items()}
        write_arrays(self._directory / f"{name}.npz", flat.items())

    def _read(self, name: str) -> Part:
        assert self._directory is not None
        with np.load(self._directory / f"{name}.npz") as stored:
            arrays = dict(stored)
        names = [key for key in arrays if key.startswith("restart/")]
        restart = {key.removeprefix("restart/"): arrays.pop(key) for key in names}
        arrays |= {key: restored_codes(arrays[key]) for key in arrays if key.endswith("status")}
        arrays.setdefault(JUDGED, np.ones(arrays["loglik"].shape, bool))
        return Part(**{key: arrays.pop(key) for key in _HEADER}, arrays=arrays, restart=restart)

    def _load(self, place: int) -> Part:
        held = self._held.get(place)
        return held[0] if held else self._from_disk(self._names[place])

    def _note(
        self, name: str, chains: np.ndarray, seen: np.ndarray, first: int, stop: np.ndarray
    ) -> int:
        if (place := self._places.setdefault(name, len(self._names))) == len(self._names):
            self._names.append(name)
        columns = np.broadcast_arrays(chains[:, 1], seen, stop, first, place, np.arange(len(seen)))
        order = np.argsort(chains[:, 0], kind="stable")
        numbers, starts = np.unique(chains[order, 0], return_index=True)
        pieces = np.split(np.array(columns, np.int32)[:, order], starts[1:], axis=1)
        for number, rows in zip(numbers.tolist(), pieces, strict=False):
            source = number if self._directory is None else self._sources.get(number)
            if source is not None:
                self._rows.setdefault(source, {})[place] = rows
        return place

    def _entries(self, source: int) -> _Entries:
        with self._lock:
            pieces = [
                np.zeros((len(_Entries._fields), 0), int),
                *self._rows.get(source, {}).values(),
            ]
        rows = np.concatenate(pieces, axis=1)
        return _Entries(*rows[:, np.lexsort(rows[3::-1])])

    def chains(self) -> list[Chain]:
        """Every chain whose first refit is stored."""
        pairs = ((source, self._entries(source)) for source in sorted(self._rows))
        return [Chain(k, int(n)) for k, e in pairs for n in np.unique(e.number[e.first_step == 0])]

    def first_refit(self, chain: Chain) -> Arrays:
        entries = self._entries(chain.source)
        at = np.flatnonzero((entries.number == chain.number) & (entries.first_step == 0))[-1]
        return take(self._load(entries.part[at]).arrays, (entries.row[at], 0))

    def ignore(self, changed: Mapping[int, np.ndarray]) -> dict[int, list[int]]:
        """Pass over the work that saw a changed row of its source. Returns those rows of each part.

        `changed` marks, for some sources, each row of the data that the work came from.
        """
        spoilt: dict[int, list[int]] = {}
        for source, marks in changed.items():
            before = np.pad(np.cumsum(marks), (1, 0))
            for place, rows in list(self._rows.get(source, {}).items()):
                entries = _Entries(*rows)
                first = entries.number * self._layout.span * (not self._layout.settings.expanding)
                bad = before.take(entries.seen, mode="clip") > before.take(first, mode="clip")
                self._rows[source][place] = rows[:, ~bad]
                spoilt.setdefault(place, []).extend(entries.row[bad].tolist())
        return {place: rows for place, rows in spoilt.items() if rows}

    def forget(self, changed: Mapping[int, np.ndarray]) -> None:
        """Delete the work that `ignore` passes over. This object is of no use afterwards."""
        # The latest work goes first, so that a kill leaves no chain without its beginning.
        spoilt = sorted(
            self.ignore(changed).items(), key=lambda item: -self._load(item[0]).first_step
        )
        for place, rows in spoilt:
            part = self._load(place)
            self._write(self._names[place], part.only(~np.isin(np.arange(len(part.seen)), rows)))

    def pending(self, source: int, length: int) -> Int[np.ndarray, "chain 2"]:
        """The number and the next step of each chain that a series of this length still lacks."""
        layout, numbers = self._layout, np.arange(self._layout.chains(length))
        if source not in self._rows:
            return np.column_stack([numbers, 0 * numbers])
        entries = self._entries(source)
        last = _Entries(*take(entries, entries.is_last & (entries.number < len(numbers))))
        complete = (last.seen == layout.seen(last.number, length)) & (
            last.stop == layout.steps_in(last.number, length)
        )
        steps = np.zeros_like(numbers)
        steps[last.number] = np.where(complete, -1, last.stop - 1)
        return np.column_stack([numbers, steps])[steps >= 0]

    def restart(self, chains: Int[np.ndarray, "chain 2"], blank: PyTree) -> PyTree:
        """What these chains' next steps start from. `blank` is the estimator's, for one chain."""
        distinct, places = np.unique(chains, axis=0, return_inverse=True)
        entries_of, states = functools.lru_cache(1)(self._entries), []
        for source, number in distinct.tolist():
            entries = entries_of(source)
            at = entries.number.searchsorted(number, "right") - 1
            part = self._load(entries.part[at])
            row = int(part.unfinished[: entries.row[at]].sum())
            states.append(restored(take(part.restart, row), take(blank, 0)))
        return jax.tree.map(lambda *arrays: np.stack(arrays)[places.ravel()], *states)

    def results(self, lengths: Mapping[int, int]) -> Arrays:
        """Every array for the sources of these lengths, end to end, with a row for each refit."""
        layout, results = self._layout, Arrays()
        refits = Segments(np.array([layout.refits(length) for length in lengths.values()]))
        days = min(layout.settings.refit_every, layout.origins(max(lengths.values())))
        each = [self._entries(source) for source in lengths]
        entries = _Entries(*np.concatenate(each, axis=1))
        chain_starts = Segments.of(own.number for own in each).spread(refits.starts)
        chain_starts += entries.number * layout.steps
        # Each chain's first record is written, then its second over that, and so on.
        turns = np.arange(len(chain_starts)) - chain_starts.searchsorted(chain_starts)
        keys = turns * len(self._names) + entries.part
        for key in np.unique(keys).tolist():
            own = _Entries(*np.compress(keys == key, entries, axis=1))
            arrays = self._load(own.part[0]).arrays
            targets = chain_starts[keys == key] + own.first_step
            moves = _moves(targets, own.row * arrays["loglik"].shape[1], own.stop - own.first_step)
            for name, stored in arrays.items():
                values = stored.reshape(stored.shape[0] * stored.shape[1], *stored.shape[2:])
                daily = name.startswith("forecast/") and "/later/" not in name
                if name not in results:
                    shape = (days, *values.shape[2:]) if daily else values.shape[1:]
                    results[name] = np.zeros((refits.ends[-1], *shape), values.dtype)
                # A block has no more days than its sweep's longest series had origins.
                target = results[name][:, : values.shape[1]] if daily else results[name]
                values = values[:, :days] if daily else values
                for places, rows in moves:
                    target[places] = values[rows]
        return results


def _moves(targets: np.ndarray, sources: np.ndarray, counts: np.ndarray) -> list[tuple[Any, Any]]:
    """Indices that copy so many rows from each source to its target; slices, if a few will do."""
    joins = (np.diff(targets) == counts[:-1]) & (np.diff(sources) == counts[:-1])
    firsts = np.flatnonzero(np.append(True, ~joins))
    if len(firsts) > 1 + counts.sum() // _ROWS_WORTH_A_SLICE:
        return [(Segments(counts).counting_from(targets), Segments(counts).counting_from(sources))]
    runs = np.column_stack([targets[firsts], sources[firsts], np.add.reduceat(counts, firsts)])
    return [(slice(a, a + size), slice(b, b + size)) for a, b, size in runs.tolist()]
