"""The user's cache directory. This file imports no JAX, so that the command can ask early."""

import os
import stat
import warnings
from pathlib import Path

from jaxrisk.errors import JaxriskWarning


def cache_directory() -> Path | None:
    """Return `JAXRISK_CACHE_DIR`, or by default the user's cache; None if it is set but empty."""
    chosen = os.environ.get("JAXRISK_CACHE_DIR")
    if chosen == "":
        return None
    try:
        path = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrisk"
        )
    except RuntimeError:  # there is no home directory
        return None
    return private_folder(path)


def private_folder(folder: Path) -> Path | None:
    """The folder, unless others could write to it or replace it: what it holds is run as code."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        above = (parent.stat() for parent in folder.resolve().parents)
        if is_private(folder.stat()) and not any(map(_lets_others_rename, above)):
            return folder
    except OSError:
        return None
    warnings.warn(
        f"compiled programs are not kept, because others can write to {folder} or to a folder "
        "above it; set JAXRISK_CACHE_DIR to a new folder of your own",
        JaxriskWarning,
        stacklevel=2,
    )
    return None


def is_private(facts: os.stat_result) -> bool:
    return os.name != "posix" or (facts.st_uid == os.getuid() and not _is_shared(facts))


def _is_shared(facts: os.stat_result) -> bool:
    """Tell whether other users may write to a file.

    The user's own group, which many systems give the user's number, does not count.
    """
    own_group = facts.st_gid == os.getgid() == os.getuid() != 0
    return bool(facts.st_mode & (stat.S_IWOTH | stat.S_IWGRP * (not own_group)))


def _lets_others_rename(facts: os.stat_result) -> bool:
    return os.name == "posix" and facts.st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH
