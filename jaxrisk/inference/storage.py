"""Fits as JSON: names and numbers only, so that a file outlives the classes that wrote it."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.data.atomic import written_atomically
from jaxrisk.errors import InputError
from jaxrisk.inference.estimator import Estimates
from jaxrisk.inference.result import Fit, Sample
from jaxrisk.models import Model, as_model
from jaxrisk.models.names import defined_by_name
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime import in_float64
from jaxrisk.status import Status
from jaxrisk.version import __version__

FORMAT = "jaxrisk fit"
FORMAT_VERSION = 1


def save_fit(fit: Fit, path: str | os.PathLike) -> None:
    content: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "jaxrisk": __version__,
        "model": fit.template.name,
        "defined_by_name": defined_by_name(fit.template, fit.returns.shape[-1]),
        "method": fit.method,
        "init": fit.sample.init,
        "seed": fit.sample.seed,
        "status": fit.status,
        "loglik": _plain(fit.loglik),
        "evaluations": fit.evaluations,
        "params": {name: _plain(value) for name, value in fit.params.items()},
        "index": _index_record(fit.returns.index),
        "returns": _columns(pd.DataFrame(fit.returns)),
    }
    if hasattr(fit, "draws"):
        content["posterior"] = {
            "chains": fit.draws.index.levshape[0],
            "interval": fit.interval,  # type: ignore[attr-defined]
            "draws": _columns(fit.draws),
            "sample_stats": _columns(fit.sample_stats),  # type: ignore[attr-defined]
        }
    if hasattr(fit, "replicates"):
        settings = {name: getattr(fit, name) for name in ("design", "interval")}
        content["bootstrap"] = settings | {"replicates": _columns(fit.replicates)}
    with written_atomically(Path(path)) as temporary:
        temporary.write_text(json.dumps(content, allow_nan=False), encoding="utf-8")


@in_float64
def open_fit(path: str | os.PathLike, model: Model | None = None) -> Fit:
    """Read what `fit.save` wrote. A fit of a model object needs that object again, as `model`."""
    try:
        content = json.loads(Path(path).read_text(encoding="utf-8"))
        if content["format"] != FORMAT:
            raise ValueError
        if content["format_version"] <= FORMAT_VERSION:
            return _restored(content, model)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"there is no file {path}") from None
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is damaged, or is not a saved fit") from None
    raise InputError(
        f"{path} has format version {content['format_version']}, and this jaxrisk reads up to "
        f"{FORMAT_VERSION}; upgrade jaxrisk"
    )


def _restored(content: dict[str, Any], given: Model | None) -> Fit:
    if given is None and not content["defined_by_name"]:
        raise InputError(f"{content['model']} was a model object; pass that object as model=")
    model = as_model(content["model"] if given is None else given)
    table = pd.DataFrame(content["returns"], _index(content["index"]), dtype=float)
    model = model.for_columns(list(table)) if model.multivariate else model
    sample = Sample(
        table if model.multivariate else table.iloc[:, 0], content["init"], content["seed"]
    )
    space = ParameterSpace(model.first_stage())
    if missing := [name for name in space.names if name not in content["params"]]:
        raise InputError(
            f"the file has no {missing[0]}: it is a fit of {content['model']}, not of {model.name}"
        )
    if posterior := content.get("posterior"):
        from jaxrisk.inference.bayes.result import from_draws

        draws, stats = (pd.DataFrame(posterior[name]) for name in ("draws", "sample_stats"))
        shape = (posterior["chains"], len(draws) // posterior["chains"])
        draws.index = stats.index = pd.MultiIndex.from_product(
            map(range, shape), names=["chain", "draw"]
        )
        return from_draws(
            model,
            sample,
            content["method"],
            draws[space.names],
            stats,
            posterior["interval"],
            content["evaluations"],
        )
    values = np.array([content["params"][name] for name in space.names], float)
    numbers = (
        np.array(content["loglik"], float),
        Status[content["status"].upper()],
        content["evaluations"],
    )
    fit = sample.result(
        model, content["method"], Estimates(space.unflatten(values), values, *numbers)
    )
    if bootstrap := content.get("bootstrap"):
        from jaxrisk.inference.bootstrap import with_replicates

        replicates = pd.DataFrame(bootstrap["replicates"], dtype=float)[space.names].to_numpy()
        return with_replicates(fit, replicates, bootstrap["design"], bootstrap["interval"])
    return fit


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _columns(frame: pd.DataFrame) -> dict[str, list]:
    return {
        str(name): [_plain(value) for value in column.tolist()] for name, column in frame.items()
    }


def _index_record(index: pd.Index) -> dict[str, Any]:
    name = None if index.name is None else str(index.name)
    if not isinstance(index, pd.DatetimeIndex):
        return {"name": name, "positions": index.tolist()}
    zone = None if index.tz is None else str(index.tz)
    return {
        "name": name,
        "dates": [date.isoformat() for date in index],
        "unit": index.unit,
        "zone": zone,
    }


def _index(record: dict[str, Any]) -> pd.Index:
    if "positions" in record:
        return pd.Index(record["positions"], name=record["name"])
    dates = pd.to_datetime(record["dates"], format="ISO8601", utc=record["zone"] is not None)
    dates = dates if record["zone"] is None else dates.tz_convert(record["zone"])
    return dates.as_unit(record["unit"]).rename(record["name"])
