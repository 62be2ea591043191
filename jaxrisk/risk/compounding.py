"""A portfolio's exact return, where the assets' returns are logarithmic."""

from typing import Any

import jax.numpy as jnp
import numpy as np

# What a log return of one is called in each unit.
UNITS = {"percent": 100.0, "decimal": 1.0}


def compounded(returns: Any, unit: str | None) -> Any:
    """The simple returns, in the same unit; with no unit, the returns as they are.

    A portfolio that is bought and held earns the weighted sum of its assets' simple returns.
    """
    if unit is None:
        return returns
    module = np if isinstance(returns, np.ndarray) else jnp
    return UNITS[unit] * module.expm1(returns / UNITS[unit])
