"""The run directory: its lock, and its finished tables."""

import base64
import contextlib
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxrisk.atomic import (
    TEMPORARY_SUFFIX,
    flush_to_disk,
    naming_failures,
    release_from_cache,
    written_atomically,
)
from jaxrisk.data.export import write_csv
from jaxrisk.errors import InputError
from jaxrisk.evaluation.sample import Row
from jaxrisk.evaluation.summary import summary_table
from jaxrisk.models import Model, core
from jaxrisk.models.names import defined_by_name
from jaxrisk.rolling.columns import plain_schema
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
# Each piece of the summary has a fixed cost, about that of 200 rows.
_SUMMARY_ROWS = 1000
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


class _Summary:
    """The summary's rows. They go into the CSV as they come, so that little is left for the end."""

    def __init__(self, file: IO[str]) -> None:
        self._file, self._waiting, self._written = file, list[Row](), list[pd.DataFrame]()

    def extend(self, rows: list[Row]) -> None:
        if len(self._waiting) >= _SUMMARY_ROWS:
            self._write()
        self._waiting += rows

    def _write(self) -> None:
        table, self._waiting = summary_table(self._waiting), []
        write_csv(table, self._file, header=not self._written)
        self._written.append(table)

    def whole(self) -> pd.DataFrame:
        self._write()
        return pd.concat(self._written, ignore_index=True)


def _parquet_writer(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    # Forecasts neither repeat nor compress, and only the keys are ever searched.
    repeats = [field for field in _REPEATING if field in schema.names]
    file = pq.ParquetWriter(
        path,
        schema,
        compression=dict.fromkeys(repeats, "snappy"),
        use_dictionary=[*repeats, *_DATES],
        write_statistics=repeats[:2],
        write_batch_size=2**14,
        store_schema=False,
    )
    # Arrow's readers take their types from this entry. They are to see text, and not categories.
    stated = {"ARROW:schema": base64.b64encode(plain_schema(schema).serialize())}
    file.add_key_value_metadata((schema.metadata or {}) | stated)
    return file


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
    with (
        contextlib.ExitStack() as stack,
        naming_failures(path),
        contextlib.ExitStack() as open_files,
    ):

        def temporary(name: str) -> Path:
            return stack.enter_context(written_atomically(path / name))

        def writer(name: str, schema: pa.Schema) -> pq.ParquetWriter:
            return open_files.enter_context(_parquet_writer(temporary(name), schema))

        temporary(MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        text = open_files.enter_context(
            temporary("summary.csv").open("w", encoding="utf-8", newline="")
        )
        summary, writers = _Summary(text), list[pq.ParquetWriter]()
        with ThreadPoolExecutor(len(_STREAMED)) as threads:
            appending: Iterable[None] = ()
            for *tables, statistics in rows:
                writers = writers or list(map(writer, _STREAMED, (t.schema for t in tables)))
                list(appending)
                appending = threads.map(_append, writers, tables)
                summary.extend(statistics)
            summary.whole().to_parquet(temporary(SUMMARY_TABLE))
            list(appending)
        open_files.close()
        for name, table in others().items():
            pq.write_table(table, temporary(name))
        for written in path.rglob(f".*{TEMPORARY_SUFFIX}"):
            flush_to_disk(written)
