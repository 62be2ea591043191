"""A test for the number of regimes."""

import re
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxrisk.compilation import compiled
from jaxrisk.errors import InputError, check_count
from jaxrisk.inference.estimator import Workload
from jaxrisk.inference.fitting import fit
from jaxrisk.inference.mle import MLE
from jaxrisk.models import Model, as_model
from jaxrisk.runtime import Devices, in_float64
from jaxrisk.window import Window

_MOST_VALUES = 200_000_000


@in_float64
def regime_test(
    model: str | Model,
    returns: Any,
    null: str | Model | None = None,
    *,
    replicates: int = 199,
    init: str = "sample",
    seed: int = 0,
) -> pd.Series:
    """The likelihood ratio of `model` against `null`, by default the same with one regime fewer.

    The ratio is not chi-square, as the extra regime's parameters vanish under the null. So its law
    is simulated: both models are fitted, each in one batch, to the data and to `replicates` series
    drawn from the fitted null (McLachlan, 1987). All get the same search for the maximum.
    """
    larger = as_model(model)
    smaller = as_model(_one_regime_fewer(larger.name) if null is None else null)
    fitted = fit(smaller, returns, init=init, seed=seed)
    if smaller.multivariate:
        smaller, larger = fitted.template, larger.for_columns(list(fitted.returns))
    check_count("replicates", replicates, 19, _MOST_VALUES // fitted.n_obs)
    devices = Devices()
    rows = -(-(replicates + 1) // devices.count)
    simulated = _simulated(fitted.model, fitted.sample.window, jax.random.key(seed), replicates)
    samples = np.concatenate(
        [fitted.returns.to_numpy()[None], np.asarray(simulated).swapaxes(0, 1)]
    )
    windows = devices.map(_window, init, samples[np.arange(rows * devices.count) % len(samples)])
    workload = Workload(devices, rows, samples.shape[1:], seed, spacing=1)
    positions = np.arange(rows * devices.count)
    null_fits, full_fits = (
        MLE()
        .estimator(each.first_stage(), workload)
        .refit(windows, positions <= replicates, positions, None)[0]
        for each in (smaller, larger)
    )
    ratios = np.maximum(2 * (full_fits.loglik - null_fits.loglik), 0)[: replicates + 1]
    observed, drawn = ratios[0], ratios[1:][np.isfinite(ratios[1:])]
    result = {
        "null": smaller.name,
        "alternative": larger.name,
        "loglik_null": null_fits.loglik[0],
        "loglik_alternative": full_fits.loglik[0],
        "statistic": observed,
        "critical_5pct": np.quantile(drawn, 0.95),
        "p_value": (1 + (drawn >= observed).sum()) / (1 + len(drawn)),
        "replicates": len(drawn),
    }
    return pd.Series(result, name="regime_test")


def _one_regime_fewer(name: str) -> str:
    match = re.search(r"\b(ms|gray|klaassen)(\d+)-", name)
    if match is None or int(match[2]) < 2:
        raise InputError(f"the test needs a switching model, such as 'ms2-gjr-std'; got {name!r}")
    return name.replace(match[0], f"{match[1]}{int(match[2]) - 1}-" if int(match[2]) > 2 else "")


def _window(init: str, values: Array) -> Window:
    return Window.of(values, init)


@compiled
def _simulated(model: Model, window: Window, key: PRNGKeyArray, count: int) -> Array:
    return model.sample_paths(model.init(window), key, len(window.values), count)
