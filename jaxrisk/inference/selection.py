"""Rank models by an information criterion."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd
from tqdm import tqdm

from jaxrisk.errors import InputError, JaxriskWarning, check_choice
from jaxrisk.inference.estimator import Method
from jaxrisk.inference.fitting import fit
from jaxrisk.inference.methods import SAMPLERS
from jaxrisk.models import Model, as_model
from jaxrisk.runtime import Devices

CRITERIA = ("aic", "bic", "dic", "waic")


def select(
    models: Sequence[str | Model],
    data: Any,
    criterion: str = "bic",
    method: str | Method | None = None,
    *,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit each model, and rank them: the first row is the best.

    Args:
        models: Names or objects; `jaxrisk.models.model_grid` makes all combinations of parts.
        criterion: "aic" or "bic"; or "dic" or "waic", which need a sampler.
        method: By default "mle", or "ram" for a criterion that needs a sampler.
        **options: As for `jaxrisk.fit`. As many models as there are `devices` are fitted at once.

    Returns:
        A row for each model, with its status, criteria, and `delta`, the criterion less the best.
        A fit whose likelihood is inflated by a collapsed variance ranks after the sound ones.
    """
    bayesian = check_choice("criterion", str(criterion).lower(), CRITERIA) in ("dic", "waic")
    criterion, method = criterion.lower(), method or ("ram" if bayesian else "mle")
    if bayesian and getattr(method, "name", method) not in SAMPLERS:
        raise InputError(f"{criterion} needs posterior draws; use method {' or '.join(SAMPLERS)}")
    candidates = [
        as_model(model) for model in ([models] if isinstance(models, str | Model) else models)
    ]
    if not candidates:
        raise InputError("no model was given")
    hidden = None if progress is None else not progress
    workers = min(Devices(options.get("devices")).count, len(candidates))
    if workers > 1:
        options["devices"] = 1

    def row(model: Model) -> dict[str, Any]:
        result = fit(model, data, method, **options)
        names = ("status", "n_params", "loglik", *CRITERIA, "rhat_max", "ess_min")
        return {"model": model.name} | {n: getattr(result, n) for n in names if hasattr(result, n)}

    # Most of the time is compilation, which one fit cannot spread over cores.
    pool = ThreadPoolExecutor(workers)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxriskWarning)  # the table has each status
        try:
            each = pool.map(row, candidates) if workers > 1 else map(row, candidates)
            rows = list(tqdm(each, total=len(candidates), unit=" models", disable=hidden))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    table = pd.DataFrame(rows)
    degenerate = table["status"].isin(["variance_floor", "failed"]) | table[criterion].isna()
    table = table.assign(degenerate=degenerate).sort_values(
        ["degenerate", criterion], ignore_index=True
    )
    return table.drop(columns="degenerate").assign(delta=table[criterion] - table[criterion][0])
