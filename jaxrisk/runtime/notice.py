"""Say on a terminal that the wait is for the compiler."""

import contextlib
import sys
import threading
from collections.abc import Iterator

_PATIENCE_SECONDS = 1.0
_said = threading.Event()


def _say() -> None:
    if not _said.is_set():
        _said.set()
        print("\rjaxrisk: compiling; later calls reuse the programs", file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Say on a terminal that JAX is compiling, once in a process, if the block is slow."""
    if _said.is_set() or sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    timer = threading.Timer(_PATIENCE_SECONDS, _say)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
