"""The user's cache directory. This file imports no JAX, so that the command can ask early."""

import os
from pathlib import Path


def cache_directory() -> Path | None:
    """`JAXRISK_CACHE_DIR`, where an empty value means no cache; by default the user's cache."""
    chosen = os.environ.get("JAXRISK_CACHE_DIR")
    if chosen == "":
        return None
    try:
        path = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrisk"
        )
        path.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return path
