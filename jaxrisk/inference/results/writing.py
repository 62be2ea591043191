"""Fits as JSON: names and numbers only, so that a file outlives the classes that wrote it."""

import json
import math
import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxrisk.atomic import written_atomically
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.models.names import definition
from jaxrisk.runtime.program_names import versions
from jaxrisk.version import __version__

FORMAT = "jaxrisk fit"
FORMAT_VERSION = 3


def write(content: dict[str, Any], path: str | os.PathLike) -> None:
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "jaxrisk": __version__}
    with written_atomically(Path(path)) as temporary:
        temporary.write_text(json.dumps(head | content, allow_nan=False), encoding="utf-8")


def model_and_data(model: Model, sample: Sample) -> dict[str, Any]:
    returns = pd.DataFrame(sample.returns)
    structure = definition(model, list(returns))
    return {
        "model": model.name,
        "defined_by_name": structure is None,
        # The definition is text, since a bound may be infinite, which JSON has no number for.
        "definition": structure and json.dumps(structure),
        "versions": versions(),
        "levels": core.forecast_levels(model),
        "init": sample.init,
        "seed": sample.seed,
        "index": _index_record(returns.index),
        "returns": columns_of(returns),
        "inputs": None if sample.inputs is None else _inputs_record(sample.inputs),
    }


def _inputs_record(inputs: pd.DataFrame) -> dict[str, Any]:
    """Return the inputs' values by name, and for a portfolio within that by asset."""
    if inputs.columns.nlevels == 1:
        return columns_of(inputs)
    return {name: columns_of(inputs[name]) for name in inputs.columns.unique(0)}


def plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def columns_of(frame: pd.DataFrame) -> dict[str, list]:
    return {
        str(name): [plain(value) for value in column.tolist()] for name, column in frame.items()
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
