"""The files in which compiled programs are kept."""

import contextlib
import dataclasses
import os
import pickle
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from jaxrisk.atomic import written_atomically
from jaxrisk.runtime.cache import cache_directory, is_private, private_folder
from jaxrisk.runtime.identity import UnknownCode
from jaxrisk.runtime.program_names import fingerprint
from jaxrisk_kernels import compat

MOST_BYTES = 2**30

_ahead: dict[Path, Future] = {}
_listeners: list[list[str]] = []


def directory() -> Path | None:
    """Return the folder for programs: in JAX's cache if that is set, else in the user's.

    None where programs are not kept. Processes that work as one cluster keep none.
    """
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    if jax.process_count() > 1:
        return None
    chosen = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    cache = Path(chosen) if chosen and "://" not in chosen else cache_directory()
    return cache and private_folder(cache / "programs")


def _trim(folder: Path) -> None:
    """Delete the files that were used longest ago, until the rest fit in `MOST_BYTES`."""
    files = sorted(((e.stat(), e.path) for e in os.scandir(folder)), key=lambda f: f[0].st_mtime)
    excess = sum(facts.st_size for facts, _ in files) - MOST_BYTES
    for facts, path in files:
        if excess <= 0:
            break
        os.unlink(path)
        excess -= facts.st_size


def read(path: Path) -> Any:
    """The file's content, or None. It holds machine code, so it must be the user's own."""
    with contextlib.suppress(OSError):
        os.utime(path)
    with contextlib.suppress(Exception):  # absent, or damaged, which the checksum tells
        if is_private(path.stat()):
            return pickle.loads(zlib.decompress(path.read_bytes()))
    return None


def write(path: Path, content: Callable[[], Any]) -> None:
    """Store a program. A failure is ignored, as the program can be compiled again."""
    with contextlib.suppress(Exception), written_atomically(path) as temporary:
        temporary.touch(0o600)
        temporary.write_bytes(zlib.compress(pickle.dumps(content()), 1))


def save_executable(path: Path, executable: Any) -> None:
    devices = executable.runtime_executable().local_devices()
    places = [(device.platform, device.id) for device in devices]
    write(path, lambda: (compat.serialised(executable), places))
    with contextlib.suppress(OSError):
        _trim(path.parent)


def load_executable(path: Path) -> Any:
    """Load a stored program; None if it is absent, or of no use here."""
    for names in _listeners:
        names.append(path.name)
    early = _ahead.pop(path, None)
    return _deserialised(path) if early is None else early.result()


def reader(path: Path) -> Callable[[], Any]:
    """A function that gives the program in this file, still serialised."""
    return lambda: read(path)[0]


def _deserialised(path: Path) -> Any:
    with contextlib.suppress(Exception):
        content, places = read(path)
        devices = [jax.devices(platform)[number] for platform, number in places]
        return compat.deserialised(content, devices)
    return None


def kind_of(device: Any) -> tuple[str, ...]:
    """What two devices must have in common for one's program to serve the other."""
    flags = os.environ.get("LIBTPU_INIT_ARGS", "")
    return device.platform, device.device_kind, device.client.platform_version, flags


@dataclasses.dataclass(frozen=True)
class PassedKernels:
    """The kernels that have agreed with `lax.scan` on a kind of device, a file for each."""

    folder: Path
    kind: tuple[str, ...]

    def __contains__(self, text: str) -> bool:
        with contextlib.suppress(UnknownCode):
            return read(self._path(text)) is True
        return False

    def add(self, text: str) -> None:
        with contextlib.suppress(UnknownCode):
            write(self._path(text), lambda: True)

    def _path(self, text: str) -> Path:
        return self.folder / f"check-{fingerprint(text, self.kind)}"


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
