"""Flags that several commands have, and the start-up of JAX."""

import argparse
import atexit
import contextlib
import gc
import logging
import os
import sys
from collections.abc import Iterator
from typing import Any

from jaxrisk.errors import InputError, check_choice, check_count
from jaxrisk.runtime.cache import cache_directory

_METHOD_SETTINGS = {
    "starts": "mle, map: starts for a window with no predecessor",
    "chains": "nuts, ram: the number of chains",
    "draws": "nuts, ram: draws kept from each chain",
    "warmup": "nuts, ram: draws of adaptation in each chain",
    "thin": "nuts, ram: steps for each draw",
    "pool_every": "pooled: dates from one pooled estimate to the next (default 250)",
    "particles": "smc: the number of particles, a multiple of 16",
    "moves": "smc: the most steps at each temperature",
    "bootstrap": "mle, em: replicates, for intervals around VaR and ES",
}
_LOOPS, _LOOP_FORMS = "JAXRISK_LOOPS", ("auto", "kernel", "unrolled", "plain")
_MOST_DEVICES = 1024
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def add_estimation_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("estimation")
    group.add_argument(
        "--method",
        help="mle (default), em, map, nuts, ram, smc or composite; or write MODEL@METHOD",
    )
    group.add_argument(
        "--input",
        action="append",
        dest="inputs",
        metavar="NAME|FILE",
        help="for models such as gjrx-std: range, gap, rv, a column of the source, or a table; "
        "repeatable",
    )
    group.add_argument(
        "--init",
        help="start the variance from the 'sample' (default), from its 'unconditional' value "
        "as R's MSGARCH does, or from a 'backcast' as arch does",
    )
    group.add_argument("--seed", type=int, help="for random starts, draws and paths (default 0)")
    group.add_argument(
        "--devices", type=int, metavar="N", help="default: all, or one for each core"
    )
    group.add_argument(
        "--loops",
        metavar="FORM",
        help="of loops over time: auto (default), kernel, unrolled or plain",
    )
    group.add_argument("--design", help="of the bootstrap: fixed (default) or recursive")
    group.add_argument("--interval", type=float, metavar="P", help="of intervals (default 0.9)")
    group.add_argument(
        "--stickiness",
        type=float,
        metavar="N",
        help="map, nuts, ram, smc: the prior's weight on staying in a regime (default 50)",
    )
    for name, purpose in _METHOD_SETTINGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=int, metavar="N", help=purpose)


def add_forecast_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("forecasts")
    many: dict[str, Any] = {"action": "append"}
    group.add_argument(
        "--level",
        type=float,
        dest="levels",
        metavar="P",
        help="tail probability; repeatable (default 0.01 and 0.05)",
        **many,
    )
    group.add_argument(
        "--horizon",
        type=int,
        dest="horizons",
        metavar="H",
        help="days; repeatable (default 1)",
        **many,
    )
    group.add_argument("--side", help="long (default), or short for the right tail")
    group.add_argument("--paths", type=int, metavar="N", help="simulated paths beyond one day")
    group.add_argument(
        "--weights",
        metavar="W",
        help="of a portfolio: NAME=0.6,OTHER=0.4, 'equal', or a file of dated weights; repeatable",
        **many,
    )
    group.add_argument(
        "--keep-gaps",
        action="store_true",
        help="give a copula or DCC all the dates of each asset, and not only those that all share",
    )
    group.add_argument(
        "--compound",
        metavar="UNIT",
        help="a portfolio's exact simple return, from log returns in 'percent' (as those of "
        "prices are) or 'decimal'",
    )


def add_position_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a book in money").add_argument
    add("--positions", metavar="FILE", help="holdings in one currency, as market values or shares")
    add("--by", metavar="COLUMN", help="of the holdings: each group, and the total")
    add(
        "--delisted",
        action="append",
        metavar="NAME[=DATE]",
        help="an asset to hold as cash, from that date on; repeatable",
    )


def add_contribution_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--contributions",
        action="store_const",
        const=True,
        help="of each asset to a portfolio's VaR and ES",
    )


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags that were typed. The library's own defaults stand for the others."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def estimation_settings(args: argparse.Namespace) -> dict[str, Any]:
    return given(
        args,
        "method",
        "init",
        "seed",
        "devices",
        "design",
        "interval",
        "stickiness",
        *_METHOD_SETTINGS,
    )


@contextlib.contextmanager
def chosen_loops(form: str | None) -> Iterator[None]:
    """Set the form of loops in the environment, so that JAX need not be imported yet."""
    before = dict(os.environ)
    if form := form or before.get(_LOOPS):
        os.environ[_LOOPS] = check_choice("form of loops", form, _LOOP_FORMS)
    try:
        yield
    finally:
        os.environ.pop(_LOOPS, None)
        os.environ.update({_LOOPS: before[_LOOPS]} if _LOOPS in before else {})


def start_jax(devices: int | None) -> None:
    """Give each core a device, and keep compiled programs from one run to the next."""
    # Imports and tracing make many objects and little garbage, so collect it seldom.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    import jax

    from jaxrisk_kernels import compat

    settings = compat.settings()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = (
        (cores or 1) if devices is None else check_count("--devices", devices, most=_MOST_DEVICES)
    )
    try:
        if devices or (
            settings["jax_num_cpu_devices"] < 0
            and "device_count" not in os.environ.get("XLA_FLAGS", "")
        ):
            jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        pass  # called from a program that has started the backend; its devices stand
    cache = cache_directory()
    if cache and os.access(cache, os.W_OK) and not settings["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    logger = logging.getLogger("jaxrisk")
    logger.handlers, logger.propagate = [logging.StreamHandler(sys.stderr)], False
    logger.setLevel(logging.INFO)


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
