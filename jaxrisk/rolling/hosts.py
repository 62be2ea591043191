"""Several hosts on one sweep. Each takes whole series, so they share nothing but the directory."""

import contextlib
import dataclasses
import itertools
import signal
import threading
from collections.abc import Iterator

import jax
import numpy as np

from jaxrisk.errors import InputError, Terminated
from jaxrisk_kernels import compat

# A host waits for the slowest for as long as that takes; one that dies ends the wait.
_WAIT_MILLISECONDS = 30 * 24 * 3600 * 1000
_barriers = itertools.count()


class HostLost(OSError):
    """Another process of a distributed sweep has stopped."""


@dataclasses.dataclass(frozen=True)
class Hosts:
    """This process's place among those that share a sweep."""

    count: int = 1
    index: int = 0

    @classmethod
    def joined(cls, has_directory: bool) -> "Hosts":
        """The hosts that `jax.distributed` has joined; this one alone if it has not."""
        if not jax.distributed.is_initialized():
            return cls()
        if jax.process_count() > 1 and not has_directory:
            raise InputError(
                "a sweep over several hosts needs `out`, a directory that all can reach"
            )
        return cls(jax.process_count(), jax.process_index())

    def share(self, sizes: np.ndarray) -> range:
        """Return this host's range of the series of these sizes. If few, process 0 has all."""
        if len(sizes) < self.count:
            return range(len(sizes) * (self.index == 0))
        middles = (np.cumsum(sizes) - sizes / 2) * self.count / sizes.sum()
        ends = middles.searchsorted([self.index, self.index + 1])
        return range(int(ends[0]) * (self.index > 0), int(ends[1]))

    def wait(self, stage: str) -> None:
        """Return once every host has reached `stage`."""
        if self.count == 1:
            return
        try:
            compat.wait_for_all_hosts(f"jaxrisk/{next(_barriers)}/{stage}", _WAIT_MILLISECONDS)
        except jax.errors.JaxRuntimeError as error:
            raise HostLost(
                "another host has stopped. Finished work is kept: run the same command to resume"
            ) from error


@contextlib.contextmanager
def saving_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind the block as Ctrl-C does. Slurm and cloud hosts stop jobs with it.

    A handler of the program's own stays. One that `jax.distributed` has set is unknown to Python,
    and only notes the signal, so it is replaced.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) not in (signal.SIG_DFL, None):
        yield
        return

    def stop(number: int, _: object) -> None:
        # Schedulers may repeat the signal, which must not cut the saving short.
        signal.signal(number, signal.SIG_IGN)
        raise Terminated(128 + number)

    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
