"""The run directory: who it belongs to, and its finished tables."""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxrisk.atomic import TEMPORARY_SUFFIX, written_atomically
from jaxrisk.data.export import write_csv
from jaxrisk.errors import InputError
from jaxrisk.inference.methods.names import Candidate
from jaxrisk.models import Model, core
from jaxrisk.models.names import defined_by_name
from jaxrisk.parameters.inputs import input_names
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.rolling.manifest import (
    CHAIN_LENGTHS,
    FORMAT_VERSION,
    MANIFEST,
    SUMMARY_TABLE,
    read_manifest,
)
from jaxrisk.rolling.plan import Settings, Source
from jaxrisk.runtime.devices import Devices
from jaxrisk.version import __version__

_LOCK = ".lock"
_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "pandas")


def data_hash(source: Source, length: int) -> str:
    """Of the first `length` dates, returns, weights and inputs."""
    index = source.returns.index[:length]
    dates = (
        index.as_unit("ns").asi8
        if isinstance(index, pd.DatetimeIndex)
        else index.to_numpy(np.int64)
    )
    digest = hashlib.sha256(dates.tobytes())
    inputs = None if source.inputs is None else source.inputs.sort_index(axis=1).to_numpy()
    for values in (source.returns.to_numpy(), *source.positions.values(), inputs):
        digest.update(b"" if values is None else np.ascontiguousarray(values[:length]).tobytes())
    return digest.hexdigest()


def model_hash(model: Model, columns: Sequence[str]) -> str | None:
    """A fingerprint of a model object; None for a model that its name defines."""
    if defined_by_name(model, columns):
        return None
    leaves, tree = (
        eqx.filter(model, eqx.is_array),
        re.sub(r" at 0x\w+", "", eqx.tree_pformat(model)),
    )
    values = b"".join(np.asarray(leaf, float).tobytes() for leaf in jax.tree.leaves(leaves))
    return hashlib.sha256(repr((tree, model.fixed, model.shared)).encode() + values).hexdigest()


@functools.cache
def _library_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in _LIBRARIES}


def describe_run(
    settings: Settings,
    candidates: Sequence[Candidate],
    sources: Sequence[Source],
    devices: Devices,
    hosts: int,
) -> dict[str, Any]:
    """The content of run.json."""
    series = [
        {
            "name": s.name,
            "positions": list(s.positions),
            "length": len(s.returns),
            "hash": data_hash(s, len(s.returns)),
        }
        for s in sources
    ]
    device = devices.members[0]
    manifest = {
        "format_version": FORMAT_VERSION,
        "complete": False,
        "settings": settings.describe(),
        "models": [
            {
                "name": model.name,
                "definition": model_hash(model, list(pd.DataFrame(sources[0].returns))),
                "free": [block.name for block in ParameterSpace(core.first_stage(model)).blocks],
                "inputs": sorted(input_names(model)),
                "method": method.describe() if own else None,
            }
            for model, method, own in candidates
        ],
        "series": series,
        "data_hash": hashlib.sha256("".join(str(s["hash"]) for s in series).encode()).hexdigest(),
        "versions": {"jaxrisk": __version__} | _library_versions(),
        "devices": {
            "platform": device.platform,
            "kind": device.device_kind,
            "count": devices.count,
            "hosts": hosts,
        },
    }
    return json.loads(json.dumps(manifest))


def stored_chain_lengths(path: Path | None) -> tuple[int, ...] | None:
    """Those of the run in `path`, if there is one. It goes on with them on any hardware."""
    if path is None or not (path / MANIFEST).is_file():
        return None
    return tuple(read_manifest(path)["settings"][name] for name in CHAIN_LENGTHS)


def has_unshrunk_weights(path: Path | None) -> bool:
    if path is None or not (path / MANIFEST).is_file():
        return False
    return bool(read_manifest(path)["settings"].get("unshrunk_weights"))


def check_same_run(path: Path, manifest: dict[str, Any], sources: Sequence[Source]) -> bool:
    """Whether `path` already holds all of this run. Refuses one that holds anything else."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file; the output must be a directory")
    if not (path / MANIFEST).exists():
        present = [p for p in path.glob("*") if p.name != _LOCK and p.suffix != TEMPORARY_SUFFIX]
        if present:
            raise InputError(
                f"{path} is not empty and holds no jaxrisk run; choose another directory"
            )
        return False
    stored = read_manifest(path)
    if difference := _difference(stored, manifest, sources):
        raise InputError(
            f"{path} holds another run: {difference}. It is left as it is; choose another directory"
        )
    return stored["complete"] and stored["data_hash"] == manifest["data_hash"]


def _difference(
    stored: dict[str, Any], wanted: dict[str, Any], sources: Sequence[Source]
) -> str | None:
    for name, value in wanted["settings"].items():
        if stored["settings"].get(name) != value:
            return f"its {name} is {stored['settings'].get(name)}, not {value}"
    for kind in ("models", "series"):
        old, new = (
            [(e["name"], e.get("positions")) for e in run[kind]] for run in (stored, wanted)
        )
        if old != new:
            return (
                f"its {kind} are {', '.join(name for name, _ in old[:8])}{', ...' * (len(old) > 8)}"
            )
    # A run of format 1 lacks some of these keys.
    if any(
        old != {key: new.get(key) for key in old}
        for old, new in zip(stored["models"], wanted["models"], strict=True)
    ):
        return "a model of the same name is defined differently"
    for old, source in zip(stored["series"], sources, strict=True):
        if len(source.returns) < old["length"] or data_hash(source, old["length"]) != old["hash"]:
            return (
                f"the data of {source.name} does not begin with its {old['length']:,} returns"
                + " and inputs" * (source.inputs is not None)
            )
    return None


@contextlib.contextmanager
def exclusively(path: Path) -> Iterator[None]:
    """Keep a second sweep out of the directory. The lock ends with the process."""
    path.mkdir(parents=True, exist_ok=True)
    with open(path / _LOCK, "a") as lock:
        if os.name == "posix":
            import fcntl

            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another sweep is writing to {path}") from None
            except OSError:
                pass  # some network file systems have no locks
        for leftover in path.rglob(f".*{TEMPORARY_SUFFIX}"):
            leftover.unlink()
        yield


def write_manifest(path: Path, manifest: dict[str, Any]) -> None:
    with written_atomically(path / MANIFEST) as temporary:
        temporary.write_text(json.dumps(manifest, indent=1), encoding="utf-8")


def write_tables(path: Path, tables: Iterable[tuple[pa.Table, pa.Table, pd.DataFrame]]) -> None:
    """Stream (forecasts, fits, summary) of one source after another into their files."""
    summaries: list[pd.DataFrame] = []
    writers: list[pq.ParquetWriter] = []
    with contextlib.ExitStack() as stack:
        names = ("forecasts.parquet", "fits.parquet", "summary.csv", SUMMARY_TABLE)
        targets = [stack.enter_context(written_atomically(path / name)) for name in names]
        for *pair, summary in tables:
            if not writers:
                opened = (
                    pq.ParquetWriter(t, table.schema)
                    for t, table in zip(targets, pair, strict=False)
                )
                writers = [stack.enter_context(writer) for writer in opened]
            for writer, table in zip(writers, pair, strict=True):
                writer.write_table(table.cast(writer.schema))
            summaries.append(summary)
        whole = pd.concat(summaries, ignore_index=True)
        write_csv(whole, targets[2])
        whole.to_parquet(targets[3])
