"""The files in which compiled programs are kept."""

import contextlib
import pickle
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxrisk.atomic import written_atomically
from jaxrisk.runtime.fingerprint import UnknownCode, fingerprint

_ahead: dict[Path, Future] = {}
_listeners: list[list[str]] = []


def directory() -> Path | None:
    """Inside JAX's cache, if that is on and local. Only one process on a CPU has been tested."""
    cache = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    off = not jax.config.jax_enable_compilation_cache or jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if off or not cache or "://" in cache or jax.config.jax_debug_nans:  # type: ignore[attr-defined]
        return None
    alone = jax.default_backend() == "cpu" and jax.process_count() == 1
    return Path(cache) / "programs" if alone else None


def read(path: Path) -> Any:
    """Like all of JAX's cache, which holds machine code, the file is trusted as the user's own."""
    with contextlib.suppress(Exception):  # absent, or damaged, which the checksum tells
        return pickle.loads(zlib.decompress(path.read_bytes()))
    return None


def write(path: Path, content: Callable[[], Any]) -> None:
    """A program that cannot be kept, for whatever reason, is only compiled again."""
    with contextlib.suppress(Exception):
        path.parent.mkdir(parents=True, exist_ok=True)
        with written_atomically(path) as temporary:
            temporary.write_bytes(zlib.compress(pickle.dumps(content()), 1))


def save_executable(path: Path, executable: Any) -> None:
    ids = [device.id for device in executable.runtime_executable().local_devices()]
    write(path, lambda: (serialize(executable), ids))


def load_executable(path: Path) -> Any:
    """None if it is absent, or of no use here."""
    for names in _listeners:
        names.append(path.name)
    early = _ahead.pop(path, None)
    return _deserialised(path) if early is None else early.result()


def _deserialised(path: Path) -> Any:
    with contextlib.suppress(Exception):
        (code, in_tree, out_tree), ids = read(path)
        devices = [jax.devices()[i] for i in ids]
        return deserialize_and_load(code, in_tree, out_tree, execution_devices=devices)
    return None


@contextlib.contextmanager
def loading_ahead(task: str) -> Iterator[None]:
    """Load, in the background, what this task asked for the last time that it ran.

    That is only a guess at what to have ready: each program is still looked up by its own name.
    """
    folder, listing = directory(), None
    with contextlib.suppress(UnknownCode):
        listing = folder and folder / f"task-{fingerprint(task)}"
    if listing is None:
        yield
        return
    expected, used, loader = read(listing) or [], list[str](), ThreadPoolExecutor(1)
    for path in map(listing.with_name, dict.fromkeys(expected)):
        _ahead[path] = loader.submit(_deserialised, path)
    _listeners.append(used)
    try:
        yield
    finally:
        _listeners.pop()
        _ahead.clear()
        loader.shutdown(cancel_futures=True)
    if used and used != expected:
        write(listing, lambda: used)
