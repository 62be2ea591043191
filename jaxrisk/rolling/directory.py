"""The run directory: its lock, and its finished tables."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxrisk.atomic import TEMPORARY_SUFFIX, flush_to_disk, release_from_cache, written_atomically
from jaxrisk.data.export import write_csv
from jaxrisk.errors import InputError
from jaxrisk.models import Model, core
from jaxrisk.models.names import defined_by_name
from jaxrisk.rolling.manifest import (
    MANIFEST,
    SUMMARY_TABLE,
    read_manifest,
)
from jaxrisk.rolling.tables import Finished
from jaxrisk.runtime.batches import take

_LOCK = ".lock"
_STREAMED = ("forecasts.parquet", "fits.parquet")
_REPEATING = ("series", "model", "horizon", "level", "status", "evaluations", "members")
_DATES = ("origin", "date")


def model_hash(model: Model, columns: Sequence[str]) -> str | None:
    """What formats 1 and 2 recorded of a model object: a digest of its printed form.

    Models that differ may print alike, so this can refuse an old run but never accept one.
    """
    if defined_by_name(model, columns):
        return None
    if core.takes_gaps(model) and core.has_likelihood(model) and model.columns:  # type: ignore[attr-defined]
        # Formats 1 and 2 held a copula's margins one by one.
        each = (take(model.margins, asset) for asset in range(len(model.columns)))  # type: ignore[attr-defined]
        model = model._with(margins=jax.tree.map(np.asarray, tuple(each)))
    tree = re.sub(r" at 0x\w+", "", eqx.tree_pformat(model))
    arrays = jax.tree.leaves(eqx.filter(model, eqx.is_array))
    values = b"".join(np.asarray(leaf, float).tobytes() for leaf in arrays)
    return hashlib.sha256(repr((tree, model.fixed, model.shared)).encode() + values).hexdigest()


def stored_manifest(path: Path) -> dict[str, Any] | None:
    """The manifest of the run in `path`; None if a new run may be written there."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file; the output must be a directory")
    if (path / MANIFEST).exists():
        return read_manifest(path)
    if [p for p in path.glob("*") if p.name != _LOCK and p.suffix != TEMPORARY_SUFFIX]:
        raise InputError(f"{path} is not empty and holds no jaxrisk run; choose another directory")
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


def write_manifest(path: Path, manifest: dict[str, Any], name: str = MANIFEST) -> None:
    with written_atomically(path / name) as temporary:
        temporary.write_text(json.dumps(manifest, indent=1), encoding="utf-8")


def _append(file: pq.ParquetWriter, rows: pa.Table) -> None:
    file.write_table(rows)
    release_from_cache(file.where)


def write_tables(
    path: Path,
    rows: Iterable[Finished],
    others: Callable[[], dict[str, pa.Table]],
    manifest: dict[str, Any],
) -> None:
    """Stream the rows into their files, and then write the `others`, by the names of their files.

    No file is replaced until all have been written, and the manifest is replaced last.
    """
    from jaxrisk.evaluation.summary import summary_table

    summary: list[dict[str, Any]] = []
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as open_files:

        def temporary(name: str) -> Path:
            return stack.enter_context(written_atomically(path / name))

        def writer(name: str, schema: pa.Schema) -> pq.ParquetWriter:
            # Forecasts neither repeat nor compress, and only the keys are ever searched.
            repeats = [field for field in _REPEATING if field in schema.names]
            options = {"use_dictionary": [*repeats, *_DATES], "write_statistics": repeats[:2]}
            options["write_batch_size"] = 2**14  # type: ignore[assignment]
            packing = dict.fromkeys(repeats, "snappy")
            file = pq.ParquetWriter(temporary(name), schema, compression=packing, **options)
            return open_files.enter_context(file)

        temporary(MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        writers: list[pq.ParquetWriter] = []
        with ThreadPoolExecutor(len(_STREAMED)) as threads:
            for *tables, statistics in rows:
                writers = writers or list(map(writer, _STREAMED, (t.schema for t in tables)))
                list(threads.map(_append, writers, tables))
                summary += statistics
        open_files.close()
        for name, table in others().items():
            pq.write_table(table, temporary(name))
        whole = summary_table(summary)
        write_csv(whole, temporary("summary.csv"))
        whole.to_parquet(temporary(SUMMARY_TABLE))
        for written in path.rglob(f".*{TEMPORARY_SUFFIX}"):
            flush_to_disk(written)
