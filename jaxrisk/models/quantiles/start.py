"""Where a recursion for the VaR starts."""

import jax.numpy as jnp
from jaxtyping import Scalar

from jaxrisk.models.volatility.base import VARIANCE_FLOOR
from jaxrisk.window import Window

_FIRST_DAYS = 300


def least_loss(window: Window) -> Scalar:
    """The smallest size of a VaR, which keeps it below zero."""
    return VARIANCE_FLOOR**0.5 * window.scale


def first_loss(window: Window, level: Scalar) -> Scalar:
    """Minus the quantile of the first 300 returns, as in Engle and Manganelli (2004)."""
    real = window.valid[:_FIRST_DAYS]
    ordered = jnp.sort(jnp.where(real, window.values[:_FIRST_DAYS], jnp.inf), stable=False)
    rank = jnp.maximum(jnp.round(level * real.sum()), 1).astype(jnp.int32)
    # A series may open with a quiet spell, and a start on the floor would flag the whole fit.
    return jnp.maximum(-ordered[rank - 1], 0.1 * window.scale)
