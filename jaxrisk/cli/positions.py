"""The returns, inputs and weights that a command's models need."""

import argparse
import os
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
    book: dict[str, Any]  # the arguments of the verbs for positions and delistings


def read_data(
    args: argparse.Namespace, names: Sequence[str], models: Sequence[str], many: bool
) -> Data:
    """Read the data for a command's models. The first model says if it is a portfolio's."""
    from jaxrisk.models import as_model, core
    from jaxrisk.parameters.inputs import takes_inputs
    from jaxrisk.rolling.recommending import is_recommended

    recommended = any(map(is_recommended, models))
    models = [name for name in models if not is_recommended(name)]
    readers = [as_model(name.partition("@")[0]) for name in models]
    readers = [model for model in readers if takes_inputs(model)]
    # `recommended` looks for ranges itself, unless they would change another model.
    wanted = args.inputs or ["range"] * (recommended and not readers)
    lenient = (
        wanted
        and (recommended or readers)
        and all(getattr(m, "inputs_may_be_absent", False) for m in readers)
    )
    holdings, by, delisted = (getattr(args, k, None) for k in ("positions", "by", "delisted"))
    if by and not holdings:
        raise InputError("--by names a column of --positions, which was not given")
    if holdings and args.weights:
        raise InputError("give either --weights or --positions, and not both")
    flags = {"--weights": args.weights, "--positions": holdings, "--delisted": delisted}
    models = models or ["fhs" if any(flags.values()) else "ewma"]
    if not core.has_assets(as_model(models[0].partition("@")[0])):
        for flag in filter(flags.get, flags):
            raise InputError(f"{flag} needs a portfolio model, such as dcc-gjr-std")
        if lenient:
            return Data(
                *sources.read_with_any_inputs(list(names), args, wanted, many=many), None, {}
            )
        return Data(*sources.read_with_inputs(list(names), args, many=many), None, {})
    from jaxrisk.inference.names import candidates

    built = [each.model for each in candidates(models, args.method or "mle", {})]
    if args.inputs and not (recommended or takes_inputs(built)):
        raise InputError("--input needs a margin that reads inputs, as in dcc-gjrx-std")
    gaps = args.keep_gaps or not any(map(core.has_likelihood, built))
    if holdings:
        # Dropping the dates that one price lacks would move the whole book's origin back.
        gaps = all(map(core.takes_gaps, built))
        args.column = args.column or (["all"] if all(map(os.path.isfile, names)) else None)
    returns, inputs, prices = sources.read_assets(list(names), args, gaps=gaps)
    dates = (spec.partition("=") for spec in delisted or ())
    book: dict[str, Any] = {"delisted": {name: date or None for name, _, date in dates} or None}
    if holdings:
        lines = _book(holdings, returns.columns, args)
        book |= {"positions": lines, "prices": prices if lines.in_shares else None}
        if prices is not None:
            book["compound"] = _percent(args.compound)
        return Data(returns, inputs, None, book)
    specs = args.weights or ["equal"]
    portfolios = {}
    for number, spec in enumerate(specs, 1):
        name, weights = _portfolio(spec, list(returns.columns), args.day_first)
        name = name or ("portfolio" if len(specs) == 1 else f"portfolio_{number}")
        if name in portfolios:
            raise InputError(f"two portfolios are called {name!r}")
        portfolios[name] = weights
    return Data(returns, inputs, portfolios, book)


def _book(path: str, assets: Sequence[str], args: argparse.Namespace) -> Any:
    from jaxrisk.data.options import ReadOptions
    from jaxrisk.data.reading_positions import read_book

    book = read_book(path, assets, args.by, ReadOptions(day_first=args.day_first))
    sources.tell(f"{path}: {book.note}")
    return book


def _percent(unit: str | None) -> str:
    if unit not in (None, "percent"):
        raise InputError(f"returns that are made from prices are in percent, and not {unit!r}")
    return "percent"


def largest(contributions: Any, keys: list[str]) -> Any:
    """The rows of the assets with the largest parts of ES, for each value of the keys."""
    groups = contributions.groupby(keys, sort=False)
    ranked = contributions.assign(group=groups.ngroup(), size=-contributions["es"].abs())
    kept = ranked.sort_values(["group", "size"]).groupby("group").head(_MOST_SHOWN)
    return kept[contributions.columns]


def _portfolio(
    spec: Any, assets: Sequence[str] = (), day_first: bool | None = None
) -> tuple[str | None, Any]:
    from jaxrisk.data.reading_weights import weight_of_text

    if not isinstance(spec, str):
        return spec  # a (name, weights) pair from a sweep file
    if spec == "equal":
        return "equal", None
    if "=" not in spec or Path(spec).is_file():
        return Path(spec).stem, _weights_file(spec, assets, day_first)
    weights: dict[str, float] = {}
    for item in spec.split(","):
        column, _, value = (part.strip() for part in item.rpartition("="))
        if column in weights:
            raise InputError(f"--weights names {column!r} twice")
        if not column or (weight := weight_of_text(value)) is None:
            raise InputError(f"--weights must look like NAME=0.6,OTHER=40%; got {item!r}")
        weights[column] = weight
    return None, weights


def _weights_file(path: str, assets: Sequence[str], day_first: bool | None) -> Any:
    from jaxrisk.data.options import ReadOptions
    from jaxrisk.data.reading_weights import read_weights

    if not Path(path).is_file():
        raise InputError(f"--weights must be NAME=0.6,OTHER=0.4, 'equal' or a file; got {path!r}")
    weights = read_weights(path, assets, ReadOptions(day_first=day_first))
    sources.tell(weights.attrs.pop("note"))
    return weights
