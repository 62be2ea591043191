"""Each day's weighted CRPS: the device sketches the predictive law, and the host scores it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxrisk.distributions import Law
from jaxrisk.window import Window

# The grid is in the window's standard deviations from its mean, and finest near the centre.
_GRID = 0.5 * np.sinh(np.linspace(-4.4, 4.4, 353))
_LEVELS = (np.arange(100) + 0.5) / 100


def sketch(law: Law, outcome: Scalar, window: Window, weights: Array | None) -> dict[str, Array]:
    """The law's CDF and quantiles, and the outcome, in the window's standard units."""
    if weights is not None:
        window = Window.of(jnp.nan_to_num(window.values) @ weights, window.init, window.count)
    centre, scale = window.mean, window.scale
    return {
        "sketch/cdf": law.cdf(centre + scale * jnp.asarray(_GRID, scale.dtype)),
        "sketch/quantiles": (law.quantile(jnp.asarray(_LEVELS, scale.dtype)) - centre) / scale,
        "sketch/outcome": (outcome - centre) / scale,
        "sketch/scale": scale,
    }


def scored(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`columns` with scores, in the returns' units, in place of the sketch."""
    from jaxrisk.evaluation.crps import quantile_crps, threshold_crps

    cdf, quantiles, outcome, scale = (
        columns[f"sketch/{name}"] for name in ("cdf", "quantiles", "outcome", "scale")
    )
    usable = np.isfinite(cdf).all(-1) & np.isfinite(quantiles).all(-1) & np.isfinite(outcome)
    usable &= scale > 0  # a step that was skipped has zeros
    tables = {
        "crps": threshold_crps(np.clip(cdf[usable], 0, 1), _GRID, outcome[usable]),
        "crps_quantile": quantile_crps(quantiles[usable], _LEVELS, outcome[usable]),
    }
    result = {name: values for name, values in columns.items() if not name.startswith("sketch/")}
    for kind, table in tables.items():
        for emphasis, values in table.items():
            score = np.full(scale.shape, np.nan)
            score[usable] = values.to_numpy() * scale[usable]
            result[f"{kind}_{emphasis}".removesuffix("_uniform")] = score
    return result
