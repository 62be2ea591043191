"""`jaxrisk.open_fit`."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.errors import InputError
from jaxrisk.inference.bayes.result import from_draws, judged
from jaxrisk.inference.bootstrap.method import resamplable
from jaxrisk.inference.bootstrap.result import with_replicates
from jaxrisk.inference.estimator import Estimates
from jaxrisk.inference.fitting import pooled_fit
from jaxrisk.inference.mle.composite import Composite
from jaxrisk.inference.mle.families import fit_class
from jaxrisk.inference.own_models import holding_idle_leaves
from jaxrisk.inference.pooled.result import PooledFit, Trained, fit_at
from jaxrisk.inference.pooled.training import Pool
from jaxrisk.inference.results import paths
from jaxrisk.inference.results.file_schema import damaged_entry
from jaxrisk.inference.results.fit import Fit, built_fit
from jaxrisk.inference.results.sample import Sample
from jaxrisk.inference.results.writing import FORMAT, FORMAT_VERSION
from jaxrisk.inference.smc.evidence import Evidence
from jaxrisk.inference.smc.result import with_evidence
from jaxrisk.models import Model, as_model, core
from jaxrisk.models.names import definition
from jaxrisk.parameters.inputs import for_inputs
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.identity import difference, structure
from jaxrisk.runtime.precision import in_float64
from jaxrisk.runtime.program_names import versions
from jaxrisk.status import Status

# Format 1 did not count the replicates of a model without parameters, which are all alike.
_UNRECORDED_REPLICATES = 100
_SAME, _SAME_TAIL = 1e-7, 1e-4


@in_float64
def open_fit(path: str | os.PathLike, model: Model | None = None) -> Any:
    """Read what `fit.save` wrote, without estimating again.

    Args:
        path: The JSON file.
        model: For a fit of a model object, that object again.

    Returns:
        The fit, of the class that was saved: a `Fit`, one of its subclasses, or a `PooledFit`.

    Example:
        >>> jaxrisk.fit("ewma", jaxrisk.load("sp500")[-1000:]).save("fit.json")
        >>> jaxrisk.open_fit("fit.json").n_obs
        1000
    """
    try:
        content = json.loads(Path(path).read_text(encoding="utf-8"))
        if content["format"] != FORMAT:
            raise ValueError
        if content["format_version"] <= FORMAT_VERSION:
            if "panel" in content:
                return _restored_panel(path, content, model)
            fit = _opened(path, content, model)
            if applied := content.get("applied_to"):
                return fit._on(_sample(applied, core.has_assets(fit.template)))
            return fit
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"there is no file {path}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a saved fit") from None
    raise InputError(
        f"{path} has format version {content['format_version']}, and this jaxrisk reads up to "
        f"{FORMAT_VERSION}; upgrade jaxrisk"
    )


def _opened(path: str | os.PathLike, content: dict[str, Any], model: Model | None) -> Fit:
    if key := damaged_entry(content):
        raise InputError(f"{path} is damaged: its entry {key!r} is missing or malformed")
    fit = _restored(content, model)
    _check_numbers(content, fit)
    if not (stored := content.get("trained")):
        return fit
    history = pd.DataFrame(stored["history"], dtype=float)
    history.index = pd.RangeIndex(1, len(history) + 1, name="epoch")
    point, status = np.array(stored["point"], float), Status[stored["status"].upper()]
    if point.shape != (fit.n_params,):
        raise ValueError
    trained = Trained(fit.template, Pool(point, status, stored["evaluations"]), history)
    again = fit_at(trained, fit.sample)
    if not np.allclose(again.params, fit.params, _SAME_TAIL, 0, equal_nan=True):
        raise _another_model(content, "its pooled parameters now stand for other values")
    return resamplable(again)


def _restored_panel(
    path: str | os.PathLike, content: dict[str, Any], model: Model | None
) -> PooledFit:
    if not (isinstance(content["panel"], dict) and content["panel"] and content["trained"]):
        raise ValueError
    shared = {"trained": content["trained"]}
    fits: Any = {name: _opened(path, own | shared, model) for name, own in content["panel"].items()}
    return pooled_fit(fits)


def _restored(content: dict[str, Any], given: Model | None) -> Fit:
    if given is None and not content["defined_by_name"]:
        raise InputError(f"{content['model']} was a model object; pass that object as model=")
    name = content["model"]
    model = as_model(name.partition("@")[0]).named(name) if given is None else as_model(given)
    sample = _sample(content, core.has_assets(model))
    if content["method"] == Composite.name:
        model = Composite().adapted(model)
    model = for_inputs(model, content.get("inputs"), model.name)
    model = core.for_columns(model, list(content["returns"]))
    model = core.for_levels(model, content.get("levels"))
    if not content.get("posterior") and _difference(content, model):
        model = holding_idle_leaves(model, sample.window)
    space = ParameterSpace(core.first_stage(model))
    if missing := [name for name in space.names if name not in content["params"]]:
        raise InputError(
            f"the file has no {missing[0]}: it is a fit of {content['model']}, not of {model.name}"
        )
    if why := _difference(content, model):
        raise _another_model(content, f"in the saved one, {why}")
    if posterior := content.get("posterior"):
        draws, stats = (pd.DataFrame(posterior[name]) for name in ("draws", "sample_stats"))
        shape = (posterior["chains"], len(draws) // posterior["chains"])
        draws.index = stats.index = pd.MultiIndex.from_product(
            map(range, shape), names=["chain", "draw"]
        )
        sampled = from_draws(
            model,
            sample,
            content["method"],
            draws[space.names],
            stats,
            posterior["interval"],
            content["evaluations"],
        )
        if evidence := content.get("evidence"):
            log, error = np.array([evidence["log"], evidence["error"]], float).tolist()
            return with_evidence(sampled, Evidence(log, error))
        return judged(sampled)
    values = np.array([content["params"][name] for name in space.names], float)
    numbers = (
        np.array(content["loglik"], float),
        Status[content["status"].upper()],
        content["evaluations"],
    )
    estimates = Estimates(space.unflatten(values), values, *numbers)
    fit = resamplable(built_fit(fit_class(model), model, sample, content["method"], estimates))
    if bootstrap := content.get("bootstrap"):
        replicates = pd.DataFrame(bootstrap["replicates"], dtype=float)[space.names].to_numpy()
        if not bootstrap["replicates"]:
            replicates = np.empty((bootstrap.get("count") or _UNRECORDED_REPLICATES, 0))
        return with_replicates(fit, replicates, bootstrap["design"], bootstrap["interval"])
    return fit


def _another_model(content: dict[str, Any], why: str) -> InputError:
    return InputError(
        f"this is not the {content['model']} that was saved: {why}. Pass the model with the "
        "settings and the code that it had then, or fit it again"
    )


def _difference(content: dict[str, Any], model: Model) -> str | None:
    """Say how the model differs from the stored definition; None if it does not.

    Formats 1 and 2 hold no structure, so their fits are known by their numbers alone.
    """
    if not content.get("definition"):
        return None
    columns, stored = list(content["returns"]), json.loads(content["definition"])
    wanted = definition(model, columns) or structure(model.named(""))
    return difference(stored, wanted, content["versions"] != versions())


def _check_numbers(content: dict[str, Any], fit: Fit) -> None:
    """Refuse a model that does not reproduce its stored likelihood, and any stored tail."""
    stage, loglik = fit.estimated_stage, content["loglik"]
    if posterior := content.get("posterior"):
        first = np.array([posterior["draws"][name][0] for name in fit._space.names], float)
        stage, loglik = fit._space.unflatten(first), posterior["sample_stats"]["loglik"][0]
    pairs = {}
    if loglik is not None:
        now = to_host(paths.absorbed(stage if posterior else fit.model, stage, fit._padded))[2]
        pairs["its log-likelihood"] = loglik, now
    if content.get("next_day"):
        pairs["its next forecast"] = content["next_day"], fit._next_day()
    for name in (content["params"].keys() | set(fit.params.index)) - set(fit._space.names):
        pairs[name] = content["params"].get(name), fit.params.get(name)
    for name, pair in sorted(pairs.items()):
        then, now = (np.array(values, float) for values in pair)
        now = np.where(np.isfinite(now), now, np.nan)  # JSON stores an infinity as null
        # A tail is estimated again, to the precision of its own optimiser.
        tolerance = _SAME if name.startswith("its ") else _SAME_TAIL
        if then.shape != now.shape or not np.allclose(now, then, tolerance, tolerance, True):
            raise _another_model(
                content, f"{name} was {then.flat[0]:.8g}, and is {now.flat[0]:.8g}"
            )


def _sample(content: dict[str, Any], has_assets: bool) -> Sample:
    table = pd.DataFrame(content["returns"], _index(content["index"]), dtype=float)
    # Format 1 has neither inputs nor levels.
    stored = content.get("inputs") or {}
    if has_assets:
        stored = {(name, asset): x for name, own in stored.items() for asset, x in own.items()}
    inputs = pd.DataFrame(stored, table.index, dtype=float) if stored else None
    returns = table if has_assets else table.iloc[:, 0]
    return Sample(returns, content["init"], content["seed"], inputs)


def _index(record: dict[str, Any]) -> pd.Index:
    if "positions" in record:
        return pd.Index(record["positions"], name=record["name"])
    dates = pd.to_datetime(record["dates"], format="ISO8601", utc=record["zone"] is not None)
    dates = dates if record["zone"] is None else dates.tz_convert(record["zone"])
    return dates.as_unit(record["unit"]).rename(record["name"])
