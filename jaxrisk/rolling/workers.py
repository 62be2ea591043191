"""Processes that make finished series' tables and statistics on the host's other cores.

That work is many short NumPy calls, which threads could not share out. The processes are plain
children that read pickles from a pipe: unlike those of `multiprocessing`, they import neither JAX
nor the user's script.
"""

import contextlib
import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any, Self

import pyarrow as pa

from jaxrisk.rolling.tables import Finished, Raw, Rules, finished

_MOST_PROCESSES = 16
# The parent's own threads keep so many cores busy.
_OWN_CORES = 2
# A process takes about as long to start as this many rows take to finish.
_ROWS_WORTH_A_PROCESS = 500_000
# A process holds its next task while it works, so that it never waits for its parent.
_TASKS_EACH = 2
# With fewer processes than this, their parent helps whenever its devices can spare it.
_ENOUGH_PROCESSES = 3
# Imports make no garbage, and collecting during them only delays the start.
_PROGRAM = f"import gc; gc.disable(); from {__name__} import serve; serve()"
_BROKEN_PIPE = (OSError, EOFError, ValueError, RuntimeError, pickle.UnpicklingError)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Process:
    """A child that answers tasks in the order in which they were sent."""

    def __init__(self) -> None:
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        environment = os.environ | threads | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command, pipe = [sys.executable, "-P", "-c", _PROGRAM], subprocess.PIPE
        self._child: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
        _widen(self._child.stdin, self._child.stdout)
        self._sending, self._receiver = threading.Lock(), ThreadPoolExecutor(1)
        self.started = self._next_answer()

    def _next_answer(self) -> Future:
        return self._receiver.submit(_received, self._child.stdout)

    def answer(self, *task: Any) -> Finished:
        with self._sending:
            _send(task, self._child.stdin)
            answer = self._next_answer()
        return answer.result()

    def close(self) -> None:
        self._child.kill()
        self._receiver.shutdown()
        with contextlib.suppress(OSError), self._child:
            pass


class Workers:
    """A pool of processes that make the tables, sized by the number of rows.

    Attributes:
        count: How many threads may call `finish` at once.
    """

    def __init__(self, rules: Rules, rows: int) -> None:
        # Combinations take several times as long, and leave the parent's other threads idle.
        work, own = (4 * rows, 1) if rules.combine else (rows, _OWN_CORES)
        wanted = min(cores() - own, _MOST_PROCESSES, work // _ROWS_WORTH_A_PROCESS)
        self._rules, self._wanted = rules, max(wanted, 0) * rules.summarised
        self._helping = threading.Semaphore(self._wanted < _ENOUGH_PROCESSES)
        self.count = _TASKS_EACH * self._wanted + 1
        self._processes: list[_Process] = []
        self._idle: queue.SimpleQueue[_Process | None] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        with contextlib.suppress(OSError):  # this process then does their work
            for _ in range(self._wanted):
                self._processes.append(process := _Process())
                process.started.add_done_callback(lambda _, own=process: self._offer(own))  # type: ignore[misc]
        if not self._processes:
            self._idle.put(None)
        return self

    def _offer(self, process: _Process) -> None:
        for _ in range(_TASKS_EACH):
            self._idle.put(process)

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.close()

    def finish(self, series: Raw, may_help: bool) -> Finished:
        """Make these series' rows on an idle worker; or here, if none is idle and `may_help`."""
        if may_help and self._idle.empty() and self._helping.acquire(blocking=False):
            try:
                return finished(self._rules, series)
            finally:
                self._helping.release()
        worker = self._idle.get()
        try:
            if worker is not None:
                # If the process has died, doing its work here gives the result or the true error.
                with contextlib.suppress(*_BROKEN_PIPE):
                    return worker.answer(self._rules, series)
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
    """Write a message, with its arrays apart from the pickle so that they are not copied."""
    arrays: list[pickle.PickleBuffer] = []
    content = pickle.dumps(message, protocol=5, buffer_callback=arrays.append)
    views = [array.raw() for array in arrays]
    pickle.dump((content, [len(view) for view in views]), pipe)
    for view in views:
        pipe.write(view)
        pipe.write(bytes(_aligned(len(view)) - len(view)))
    pipe.flush()


def _received(pipe: Any) -> Any:
    content, sizes = pickle.load(pipe)
    # Arrow's pool uses its memory again, where fresh pages would each cost a fault.
    memory, start = memoryview(pa.allocate_buffer(sum(map(_aligned, sizes)))), 0
    if pipe.readinto(memory) < len(memory):
        raise EOFError
    arrays = []
    for size in sizes:
        arrays.append(memory[start : start + size])
        start += _aligned(size)
    return pickle.loads(content, buffers=arrays)


def _aligned(size: int) -> int:
    return size + -size % 64


def serve() -> None:
    """Answer until the parent closes the pipe, or dies. Only the parent heeds Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    gc.freeze()
    gc.enable()
    sys.setswitchinterval(0.001)  # an answer is written while the next one is made

    def answer(message: Any) -> None:
        try:
            _send(message, answers)
        except Exception:  # the parent must not wait for it
            os._exit(1)

    with contextlib.suppress(EOFError, pickle.UnpicklingError), ThreadPoolExecutor(1) as sender:
        sender.submit(answer, "started")
        while True:
            sender.submit(answer, finished(*_received(requests)))
