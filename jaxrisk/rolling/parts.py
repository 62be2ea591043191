"""Raw results of blocks, in memory or in a run directory: the record that a sweep resumes from."""

import dataclasses
import functools
import hashlib
import itertools
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.atomic import written_atomically
from jaxrisk.inference.estimators.base import Carry
from jaxrisk.rolling.plan import Chain, Layout

_HEADER = ("chains", "seen", "first_step", "stop", "unfinished")


def forecast_key(model: int, position: int, column: str) -> str:
    return f"forecast/{model}/{position}/{column}"


@dataclasses.dataclass(frozen=True)
class Part:
    """Steps `first_step` up to `stop` of some chains, computed from `seen` returns.

    `arrays` are indexed by chain and step. `restart` holds, for the `unfinished` chains, what their
    last step started from. That step is redone when the chain goes on, because new days may fall
    before its next refit.
    """

    chains: np.ndarray
    seen: np.ndarray
    first_step: int
    stop: np.ndarray
    unfinished: np.ndarray
    arrays: dict[str, np.ndarray]
    restart: dict[str, Carry]

    @functools.cached_property
    def name(self) -> str:
        """The same at each checkpoint of a block, so that the later one replaces the earlier."""
        content = self.chains.tobytes() + self.seen.tobytes() + str(self.first_step).encode()
        return hashlib.sha256(content).hexdigest()[:20]


class _Entry(NamedTuple):
    """Ordered so that the later of two is the better record of their common steps."""

    seen: int
    stop: int
    first_step: int
    part: str
    row: int


class Parts:
    """One job's parts. With a directory they live on disk, and memory stays flat."""

    def __init__(self, layout: Layout, directory: Path | None) -> None:
        self._layout, self._directory = layout, directory
        self._kept: dict[str, Part] = {}
        self._entries: dict[Chain, dict[str, _Entry]] = {}
        self._lock = threading.RLock()  # each device's thread adds parts
        self._load = functools.lru_cache(maxsize=4)(self._read)
        self.refresh()

    def refresh(self) -> None:
        """Take note of what is on disk, other hosts' work included."""
        self._load.cache_clear()
        for path in sorted(self._directory.glob("*.npz")) if self._directory else ():
            with np.load(path) as stored:
                self._note(path.stem, *(stored[name] for name in _HEADER[:4]))

    def add(self, part: Part) -> None:
        if self._directory is None:
            self._kept[part.name] = part
        else:
            self._directory.mkdir(parents=True, exist_ok=True)
            flat: dict[str, Any] = {name: getattr(part, name) for name in _HEADER} | part.arrays
            flat |= {
                f"restart/{k}/{i:04}": a for k, v in part.restart.items() for i, a in enumerate(v)
            }
            with (
                written_atomically(self._directory / f"{part.name}.npz") as temporary,
                open(temporary, "wb") as file,
            ):
                np.savez(file, **flat)
        with self._lock:
            self._load.cache_clear()
            self._note(part.name, part.chains, part.seen, part.first_step, part.stop)

    def _note(
        self, name: str, chains: np.ndarray, seen: np.ndarray, first: int, stop: np.ndarray
    ) -> None:
        for row, chain in enumerate(chains.tolist()):
            entry = _Entry(int(seen[row]), int(stop[row]), int(first), name, row)
            self._entries.setdefault(Chain(*chain), {})[name] = entry

    def _read(self, name: str) -> Part:
        if self._directory is None:
            return self._kept[name]
        with np.load(self._directory / f"{name}.npz") as stored:
            arrays = dict(stored)
        restart: dict[str, Carry] = {"search": [], "good": []}
        for key in sorted(key for key in arrays if key.startswith("restart/")):
            restart[key.split("/")[1]].append(arrays.pop(key))
        return Part(**{key: arrays.pop(key) for key in _HEADER}, arrays=arrays, restart=restart)

    def next_step(self, chain: Chain, length: int) -> int | None:
        """Where the chain goes on for a series of this length, or None if it is complete."""
        if chain not in self._entries:
            return 0
        last, layout = max(self._entries[chain].values()), self._layout
        complete = (layout.seen(chain.number, length), layout.steps_in(chain.number, length))
        return None if last[:2] == complete else last.stop - 1

    def restart(self, chains: Iterable[Chain]) -> dict[str, Carry]:
        """What these chains' `next_step` starts from, with a row for each."""
        rows = []
        for chain in chains:
            with self._lock:
                last = max(self._entries[chain].values())
                part = self._load(last.part)
            row = int(part.unfinished[: last.row].sum())
            rows.append({k: [a[row] for a in v] for k, v in part.restart.items()})
        return {k: [np.stack(a) for a in zip(*(r[k] for r in rows), strict=True)] for k in rows[0]}

    def results(self, source: int, length: int) -> dict[str, np.ndarray]:
        """Every array for one source, with a row for each refit."""
        layout, results = self._layout, dict[str, np.ndarray]()
        refits, days = (
            layout.refits(length),
            min(layout.settings.refit_every, layout.origins(length)),
        )
        records = [
            sorted(self._entries[Chain(source, n)].values()) for n in range(layout.chains(length))
        ]
        # Each chain's first record is written, then its second over that, and so on.
        for entries in itertools.zip_longest(*records):
            by_part: dict[str, list[tuple[int, ...]]] = {}
            for number, entry in enumerate(entries):
                if entry is not None:
                    place = (number * layout.steps, entry.row, entry.first_step, entry.stop)
                    by_part.setdefault(entry.part, []).append(place)
            for name, places in by_part.items():
                start, row, first, stop = np.array(places).T
                chain, step = np.nonzero(np.arange((stop - first).max()) < (stop - first)[:, None])
                for key, stored in self._load(name).arrays.items():
                    values = stored[row[chain], step]
                    shape = (days, *values.shape[2:]) if _is_daily(key) else values.shape[1:]
                    target = results.setdefault(key, np.zeros((refits, *shape), values.dtype))
                    if _is_daily(key):
                        # A block has no more days than its sweep's longest series had origins.
                        target, values = target[:, : values.shape[1]], values[:, :days]
                    target[(start + first)[chain] + step] = values
        return results


def _is_daily(key: str) -> bool:
    return key.startswith("forecast/") and "/later/" not in key
