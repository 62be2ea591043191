"""Keep a long process within Linux's limit on mapped regions of memory.

Each compiled program maps hundreds of them, and XLA crashes the process at the limit.
"""

import gc
import itertools
from pathlib import Path

import jax

MOST_SHARE = 0.6
# Counting takes milliseconds, and this many programs cannot use up the rest of the limit.
_CHECK_EVERY = 8

_tables: list[dict] = []
_new_programs = itertools.count(1)


def program_table() -> dict:
    """An empty dict that may be cleared at any time. Its programs are then loaded again."""
    _tables.append({})
    return _tables[-1]


def share_in_use() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):  # another system
        return 0.0


def make_room() -> None:
    """Now and then, release programs if mappings run short. Call before each new program."""
    if next(_new_programs) % _CHECK_EVERY == 0:
        release_if_crowded()


def release_if_crowded() -> None:
    if share_in_use() < MOST_SHARE:
        return
    for table in _tables:
        table.clear()
    jax.clear_caches()
    gc.collect()
