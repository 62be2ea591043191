"""`jaxrisk fit`."""

import argparse
import contextlib
import gc
import json
from collections.abc import Iterator
from typing import Any

from jaxrisk.cli import options
from jaxrisk.cli.positions import largest, read_data
from jaxrisk.cli.sources import add_source_arguments
from jaxrisk.cli.text import records, table, without_nan

_KEYS = ["portfolio", "horizon", "level"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="a file, or sp500, nasdaq or wti"
    )
    parser.add_argument(
        "--model", default="gjr-std", metavar="M", help="see `jaxrisk models` (default gjr-std)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    parser.add_argument("--save", metavar="FILE", help="write the fit, for jaxrisk.open_fit")
    parser.add_argument("--dtype", metavar="D", help="of the search: float64 (default) or float32")
    options.add_contribution_argument(parser)
    options.add_forecast_arguments(parser)
    options.add_estimation_arguments(parser)
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> None:
    # Starting up takes longer than most fits, so programs load while the imports go on.
    with contextlib.ExitStack() as whole_run:
        with _without_collection():
            options.start_jax(args.devices)
            from jaxrisk.runtime.program_store import loading_ahead

            whole_run.enter_context(loading_ahead(f"fit {args.model} {args.sources}"))
            import jaxrisk.inference.fitting  # noqa: F401
        _fit_and_print(args)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause garbage collection during imports, and exempt their lasting objects from it."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if collecting:
            gc.enable()


def _fit_and_print(args: argparse.Namespace) -> None:
    import pandas as pd

    from jaxrisk.inference.fitting import fit
    from jaxrisk.risk.request import Request

    wanted = options.given(args, "levels", "horizons", "side", "paths", "compound")
    usual: dict[str, Any] = {"levels": 0.01, "horizons": 1, "side": "long", "paths": 100_000}
    # Before the wait for the fit.
    request = Request.checked(**usual | wanted, contributions=args.contributions)
    returns, inputs, portfolios, _ = read_data(args, args.sources, [args.model], many=False)
    if portfolios is None:
        request.check_for_one_series()
    settings = options.estimation_settings(args) | options.given(args, "dtype")
    result = fit(args.model, returns, inputs=inputs, **settings)
    if args.save:
        result.save(args.save)
    if portfolios is None:
        forecast = result.forecast(**wanted)
    else:
        each = {name: result.forecast(weights=w, **wanted) for name, w in portfolios.items()}
        forecast = pd.concat(each, names=["portfolio"]).reset_index(level=0)
    parts = _contributions(result, portfolios, forecast, wanted) if args.contributions else None
    if args.json:
        record = result.record() | {"forecast": records(forecast)}
        record |= {} if parts is None else {"contributions": parts.to_dict("records")}
        print(json.dumps(without_nan(record), indent=1))
    else:
        print(result.summary(), "Forecast from the last date", sep="\n\n")
        print(table(forecast))
        if parts is not None:
            print("\nLargest contributions to ES; --json gives all")
            print(table(largest(parts, _KEYS)))


def _contributions(result: Any, portfolios: Any, forecast: Any, wanted: dict[str, Any]) -> Any:
    """The contributions to each row of the forecast."""
    import pandas as pd

    settings = {name: wanted[name] for name in wanted.keys() - {"levels", "horizons"}}
    each = {
        (name, days, level): result.contributions(level, days, weights=portfolios[name], **settings)
        for name, days, level in forecast[_KEYS].itertuples(index=False)
    }
    return pd.concat(each, names=_KEYS).reset_index()
