"""Join and leave the other processes of a distributed sweep."""

import argparse
import contextlib
import glob
import os
import re
import sys
from collections.abc import Iterator, Mapping

import jax

from jaxrisk.cli.options import require
from jaxrisk.errors import Terminated
from jaxrisk.rolling.hosts import HostLost

_HEARTBEAT_SECONDS = int(os.environ.get("JAXRISK_HEARTBEAT_SECONDS", 30))


@contextlib.contextmanager
def joined(args: argparse.Namespace) -> Iterator[bool]:
    """Join any other processes for the block, and yield whether this one reports."""
    manual = (args.coordinator, args.processes, args.process_id)
    by_hand = any(value is not None for value in manual)
    if not (args.distributed or by_hand):
        yield True
        return
    require(args.out, "a sweep over several hosts needs --out, a directory that all can reach")
    if by_hand:
        require(None not in manual, "--coordinator, --processes and --process-id go together")
        require(
            0 <= args.process_id < args.processes,
            "--process-id must be from 0 to --processes less one",
        )
    try:
        # Listen on the given address alone, where JAX would listen on all.
        jax.distributed.initialize(
            *manual,
            local_device_ids=slurm_devices(os.environ) or mpi_devices(os.environ),
            coordinator_bind_address=args.coordinator,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
    except ValueError as error:
        require(
            False,
            f"no cluster was found ({error}); give --coordinator, --processes and --process-id",
        )
    try:
        yield jax.process_index() == 0
    except HostLost as error:
        # An orderly exit would wait for the lost host.
        print(f"jaxrisk: error: {error}", file=sys.stderr, flush=True)
        os._exit(1)
    except (Terminated, KeyboardInterrupt) as stop:
        # So would this one, and the other hosts may not have been told to stop.
        print("jaxrisk: stopped; finished work is kept", file=sys.stderr, flush=True)
        os._exit(143 if isinstance(stop, Terminated) else 130)


def slurm_devices(environment: Mapping[str, str]) -> list[int] | None:
    """This task's share of the GPUs that Slurm shows it. By itself, JAX takes one."""
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    layout = environment.get("SLURM_STEP_TASKS_PER_NODE")
    if not visible or not layout or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    # "2(x3),1" means three nodes with two tasks each, then one with one.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", layout)
    by_node = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    tasks, devices = by_node[int(environment.get("SLURM_NODEID", 0))], len(visible.split(","))
    # With --gpus-per-task each task sees only its own.
    if "SLURM_GPUS_PER_TASK" in environment or devices < tasks:
        return list(range(devices))
    return list(range(devices))[int(environment.get("SLURM_LOCALID", 0)) :: tasks]


def mpi_devices(environment: Mapping[str, str]) -> list[int] | None:
    """This process's share of its node's GPUs under Open MPI. By itself, JAX takes one."""
    rank, size = (environment.get(f"OMPI_COMM_WORLD_LOCAL_{name}") for name in ("RANK", "SIZE"))
    if rank is None or size is None or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    count = len(visible.split(",")) if visible else len(glob.glob("/dev/nvidia[0-9]*"))
    # A process that is shown fewer GPUs than there are processes has been given its own.
    return (
        list(range(count))[int(rank) :: int(size)]
        if count >= int(size)
        else list(range(count)) or None
    )
