"""What a run directory records of its models and its data, so that it can recognise them."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.errors import InputError
from jaxrisk.inference.frozen import Frozen
from jaxrisk.inference.results.sample import input_arrays
from jaxrisk.models import core
from jaxrisk.models.names import definition
from jaxrisk.parameters.inputs import input_names
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.rolling.archives import write_arrays
from jaxrisk.rolling.manifest import FORMAT_VERSION
from jaxrisk.rolling.plan import Source
from jaxrisk.rolling.planning import Plan
from jaxrisk.rolling.recipe import RECOMMENDED
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.identity import UnknownCode, behaviour, digest
from jaxrisk.runtime.program_names import library_code, versions

# The manifest of the work in `parts/`, which runs ahead of run.json while a run is extended.
WORKING_MANIFEST = "parts/run.json"
INPUT = "input/"
_DATA = "parts/data.npz"


def dates_of(source: Source) -> np.ndarray:
    index = source.returns.index
    if isinstance(index, pd.DatetimeIndex):
        try:
            return index.as_unit("ns").asi8
        except pd.errors.OutOfBoundsDatetime:
            raise InputError(
                f"the dates of {source.name} run from {index[0].year} to {index[-1].year}; a "
                "backtest takes the years 1678 to 2261, so index other series by position"
            ) from None
    return index.to_numpy(np.int64)


def arrays_of(source: Source) -> dict[str, np.ndarray]:
    """The returns, each portfolio's weights and each input, by name."""
    weights = {f"weights/{name}": w for name, w in source.positions.items() if w is not None}
    inputs = {INPUT + name: values for name, values in input_arrays(source.inputs).items()}
    return {"returns": source.returns.to_numpy()} | weights | inputs


def with_arrays(source: Source, arrays: dict[str, np.ndarray]) -> Source:
    """The source with other values in place of its `arrays_of`."""
    returns, inputs = source.returns.copy(), source.inputs
    returns.iloc[:] = arrays["returns"]
    if inputs is not None:
        values = np.column_stack([arrays[INPUT + name] for name in inputs.columns.unique(0)])
        inputs = pd.DataFrame(values, inputs.index, inputs.columns)
    held = {name: arrays.get(f"weights/{name}") for name in source.positions}
    return Source(source.name, returns, held, inputs)


def _kind_of_dates(index: pd.Index) -> dict[str, Any] | None:
    if not isinstance(index, pd.DatetimeIndex):
        return None
    return {"zone": index.tz and str(index.tz), "unit": index.unit}


def as_index(dates: np.ndarray, manifest: dict[str, Any]) -> pd.Index:
    """The inverse of `dates_of`."""
    if (kind := manifest["dates"]) is None:
        return pd.Index(dates)
    index = pd.DatetimeIndex(dates.view("M8[ns]")).as_unit(kind["unit"])
    return index.tz_localize("UTC").tz_convert(kind["zone"]) if kind["zone"] else index


def data_hash(source: Source, length: int) -> str:
    """A digest of the first `length` dates, returns, weights and inputs."""
    hashed = hashlib.sha256(dates_of(source)[:length].tobytes())
    inputs = None if source.inputs is None else source.inputs.sort_index(axis=1).to_numpy()
    for values in (source.returns.to_numpy(), *source.positions.values(), inputs):
        hashed.update(b"" if values is None else np.ascontiguousarray(values[:length]).tobytes())
    return hashed.hexdigest()


def _code(*parts: Any) -> str | None:
    """A digest of all the code behind a model's results; None if some of it cannot be known."""
    try:
        return digest([library_code(), versions(), behaviour(parts)[0]])
    except UnknownCode:
        return None


def _kind_of_book(weights: np.ndarray) -> str:
    held = {"long": (weights > 0).any(), "short": (weights < 0).any()}
    return "-".join(side for side, has in held.items() if has) or "empty"


def describe_run(work: Plan, devices: Devices, hosts: int) -> dict[str, Any]:
    """The content of run.json."""
    columns, device = list(pd.DataFrame(work.sources[0].returns)), devices.members[0]
    forecast = {source.name for source in work.sources}
    series = [
        {
            "name": source.name,
            "positions": list(source.positions),
            "length": len(source.returns),
            "hash": data_hash(source, len(source.returns)),
        }
        for source in work.estimations[0].panel
    ]
    models = [
        {
            "name": model.name,
            "definition": definition(model, columns),
            "free": [item.name for item in ParameterSpace(core.first_stage(model)).free],
            "inputs": sorted(input_names(model)),
            "method": method.describe() if own else None,
            "code": _code(model, method.model if isinstance(method, Frozen) else method),
        }
        for model, method, own in work.candidates
    ]
    manifest = {
        "format_version": FORMAT_VERSION,
        "complete": False,
        "settings": work.settings.describe(),
        "models": models,
        "estimations": work.groups,
        "dates": _kind_of_dates(work.sources[0].returns.index),
        "assets": columns if core.has_assets(work.candidates[0].model) else None,
        "series": [each for each in series if each["name"] in forecast],
        "waiting": [each for each in series if each["name"] not in forecast],
        "data_hash": hashlib.sha256("".join(str(s["hash"]) for s in series).encode()).hexdigest(),
        "versions": versions(),
        "devices": {
            "platform": device.platform,
            "kind": device.device_kind,
            "count": devices.count,
            "hosts": hosts,
        },
    }
    if books := {k: w for k, w in work.sources[0].positions.items() if w is not None}:
        manifest["books"] = {name: {"kind": _kind_of_book(w)} for name, w in books.items()}
    if work.settings.recipe:
        manifest[RECOMMENDED] = work.settings.recipe.describe()
    return json.loads(json.dumps(manifest))


def write_data(path: Path, sources: Sequence[Source]) -> None:
    """Keep the data that the parts come from, to tell rounding from a correction later."""
    write_arrays(path / _DATA, ((_member(source.name), _as_records(source)) for source in sources))


def _as_records(source: Source) -> np.ndarray:
    """One record for each date, with all its values under names that JSON has made plain."""
    arrays = {
        json.dumps(k): a for k, a in ({"dates": dates_of(source)} | arrays_of(source)).items()
    }
    rows = np.empty(len(source.returns), [(k, a.dtype, a.shape[1:]) for k, a in arrays.items()])
    for name, values in arrays.items():
        rows[name] = values
    return rows


class StoredData:
    """The data of each series as `write_data` left it. Runs of formats 1 and 2 have none."""

    def __init__(self, path: Path) -> None:
        self._file = np.load(path / _DATA, max_header_size=2**24) if (path / _DATA).exists() else {}

    def of(self, name: str) -> dict[str, np.ndarray] | None:
        """The series' `arrays_of`, and its "dates"."""
        if (rows := self._file.get(_member(name))) is None:
            return None
        return {json.loads(field): np.ascontiguousarray(rows[field]) for field in rows.dtype.names}

    def close(self) -> None:
        getattr(self._file, "close", list)()


def _member(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:32]
