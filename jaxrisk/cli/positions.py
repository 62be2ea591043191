"""The returns, inputs and weights that a command's models need."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxrisk.cli import sources
from jaxrisk.errors import InputError

_MOST_SHOWN = 10


class Data(NamedTuple):
    returns: Any
    inputs: Any
    portfolios: dict[str, Any] | None  # each one's weights by name


def read_data(
    args: argparse.Namespace, names: Sequence[str], models: Sequence[str], many: bool
) -> Data:
    """What a command's models need. The first says whether they are for a portfolio."""
    from jaxrisk.models import as_model, core

    if not core.has_assets(as_model(models[0].partition("@")[0])):
        if args.weights:
            raise InputError("--weights needs a portfolio model, such as dcc-gjr-std")
        return Data(*sources.read_with_inputs(list(names), args, many=many), None)
    from jaxrisk.inference.methods.names import candidates
    from jaxrisk.parameters.inputs import takes_inputs

    built = [each.model for each in candidates(models, args.method or "mle", {})]
    if args.inputs and not takes_inputs(built):
        raise InputError("--input is for models of one series, and for fhs with such a margin")
    specs = args.weights or ["equal"]
    portfolios = {}
    for number, spec in enumerate(specs, 1):
        name, weights = _portfolio(spec)
        name = name or ("portfolio" if len(specs) == 1 else f"portfolio_{number}")
        if name in portfolios:
            raise InputError(f"two portfolios are called {name!r}")
        portfolios[name] = weights
    gaps = all(map(core.takes_gaps, built))
    return Data(*sources.read_assets(list(names), args, gaps=gaps), portfolios)


def largest(contributions: Any, keys: list[str]) -> Any:
    """The rows of the assets with the largest parts of ES, for each value of the keys."""
    groups = contributions.groupby(keys, sort=False)
    ranked = contributions.assign(group=groups.ngroup(), size=-contributions["es"].abs())
    kept = ranked.sort_values(["group", "size"]).groupby("group").head(_MOST_SHOWN)
    return kept[contributions.columns]


def _portfolio(spec: Any) -> tuple[str | None, Any]:
    if not isinstance(spec, str):
        return spec  # a (name, weights) pair from a sweep file
    if spec == "equal":
        return "equal", None
    if "=" not in spec or Path(spec).is_file():
        return Path(spec).stem, _weights_file(spec)
    weights: dict[str, float] = {}
    for item in spec.split(","):
        column, _, value = (part.strip() for part in item.rpartition("="))
        if column in weights:
            raise InputError(f"--weights names {column!r} twice")
        try:
            if not column:
                raise ValueError
            weights[column] = float(value)
        except ValueError:
            raise InputError(f"--weights must look like NAME=0.6,OTHER=0.4; got {item!r}") from None
    return None, weights


def _weights_file(path: str) -> Any:
    import pandas as pd

    from jaxrisk.data.tables.finding import read_table

    if not Path(path).is_file():
        raise InputError(f"--weights must be NAME=0.6,OTHER=0.4, 'equal' or a file; got {path!r}")
    table = read_table(path)
    if isinstance(table.index, pd.DatetimeIndex):
        return table
    rows = read_table(path, as_rows=True)
    names, numbers = rows.select_dtypes(exclude="number"), rows.select_dtypes("number")
    if names.shape[1] == numbers.shape[1] == 1:
        return numbers.iloc[:, 0].set_axis(names.iloc[:, 0])
    if len(table) != 1:
        raise InputError(
            f"{path} must have a column for each asset, with one row or a column of dates; or two "
            "columns, of names and of weights"
        )
    return table.iloc[0]
