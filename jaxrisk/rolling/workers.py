"""Processes that make finished series' tables and statistics on the host's other cores.

That work is many small NumPy calls, which threads could not share out. The processes are plain
children that read pickles from a pipe: unlike those of `multiprocessing`, they import neither JAX
nor the user's script.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import IO, Any, Self

from jaxrisk.rolling.tables import Finished, Raw, Rules, finished

_MOST_PROCESSES = 16
# A process takes about as long to start as this many rows take to finish.
_ROWS_WORTH_A_PROCESS = 300_000


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """A pool of processes that make the tables, sized by the number of rows.

    If they are few, this process takes a share after `join_in`.
    """

    def __init__(self, rules: Rules, rows: int) -> None:
        wanted = min(cores() - 1, _MOST_PROCESSES, rows // _ROWS_WORTH_A_PROCESS)
        self._rules, self._wanted = rules, wanted * rules.summarised
        self.count = self._wanted + (self._wanted < 3)
        self._processes: list[subprocess.Popen] = []
        self._held_back, self._lock = 0, threading.Lock()
        self._idle: queue.SimpleQueue[subprocess.Popen | None] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        environment = os.environ | threads | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        with contextlib.suppress(OSError):  # this process then does their work
            for _ in range(self._wanted):
                self._processes.append(
                    subprocess.Popen(command, -1, None, pipe, pipe, env=environment)
                )
        for process in self._processes:
            _widen(process.stdin, process.stdout)
            self._idle.put(process)
        self._held_back = self.count - len(self._processes)
        if not self._processes:
            self.join_in()
        return self

    def join_in(self) -> None:
        """Let this process take a share. While it feeds devices, that would slow them."""
        with self._lock:
            places, self._held_back = self._held_back, 0
        for _ in range(places):
            self._idle.put(None)

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
            with contextlib.suppress(OSError), process:
                pass

    def finish(self, series: Sequence[Raw]) -> Finished:
        """Make these series' rows on an idle worker. Up to `count` threads may call at once."""
        worker = self._idle.get()
        try:
            if worker is not None and worker.stdin and worker.stdout:
                # If the process has died, doing its work here gives the result or the true error.
                with contextlib.suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
                    _send((self._rules, series), worker.stdin)
                    return _received(worker.stdout)
                worker = None
            return finished(self._rules, series)
        finally:
            self._idle.put(worker)


def _widen(*pipes: Any) -> None:
    """Enlarge the pipes, as each read or write makes a thread wait for the interpreter."""
    with contextlib.suppress(ImportError, AttributeError, OSError):  # only Linux has this
        import fcntl

        for pipe in pipes:
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 2**20)


def _send(message: Any, pipe: IO[bytes]) -> None:
    content = pickle.dumps(message, protocol=5)
    pipe.write(len(content).to_bytes(8))
    pipe.write(content)
    pipe.flush()


def _received(pipe: IO[bytes]) -> Any:
    return pickle.loads(pipe.read(int.from_bytes(pipe.read(8))))


def _serve() -> None:
    """Answer until the parent closes the pipe, or dies. Only the parent heeds Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            _send(finished(*_received(requests)), answers)


if __name__ == "__main__":
    _serve()
