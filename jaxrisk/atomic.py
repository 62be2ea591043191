"""Write a file whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

TEMPORARY_SUFFIX = ".writing"
_FAILURE = "cannot write"


def flush_to_disk(path: Path) -> None:
    """Flush a file to the disk. Some file systems report a full disk only then."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def release_from_cache(path: Path) -> None:
    """Start writing a file to the disk, and free the memory of what has got there.

    The next writes use that memory again, which is several times as fast as taking fresh pages.
    """
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextlib.contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    """Say which path could not be written, unless an inner block has said so."""
    try:
        yield
    except OSError as error:
        if (error.strerror or "").startswith(_FAILURE):
            raise
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, f"{_FAILURE} {path}: {reason}") from error


@contextlib.contextmanager
def written_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block ends without error."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{TEMPORARY_SUFFIX}")
    try:
        with naming_failures(path):
            yield temporary
            flush_to_disk(temporary)
            os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
