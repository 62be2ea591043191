"""Refuse to compute in a process that was forked after JAX had started, where it would hang."""

import os

from jaxrisk_kernels import compat

_has_computed = _forked_too_late = False


def _after_fork() -> None:
    global _forked_too_late
    _forked_too_late = _has_computed or compat.backend_has_started()


if os.name == "posix":
    os.register_at_fork(after_in_child=_after_fork)


def check_not_forked() -> None:
    """Refuse to compute in a process forked after JAX started. Call before each computation."""
    global _has_computed
    _has_computed = True
    if _forked_too_late:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX's threads do not survive a "
            "fork. Start workers with multiprocessing.get_context('spawn'), or with joblib's "
            "default back end"
        )
