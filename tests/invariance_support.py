"""The models, verbs and data over which tests/invariances/ ranges.

A new family of models joins every invariance by a line in `FAMILIES`, and a new verb by one in
`VERBS`. All data has one shape, so that few programs are compiled.
"""

import contextlib
import functools
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings

import jaxrisk
from jaxrisk.cli import main

WINDOW, DAYS, PATHS = 250, 262, 2000
ASSETS = ["sp500", "nasdaq"]
WEIGHTS = {"sp500": 0.7, "nasdaq": 0.3}
KEYS = ["series", "model", "step", "horizon", "level"]


class Family(NamedTuple):
    """A model that stands for its family. The `quick` verbs run without `-m slow`."""

    model: str
    quick: tuple[str, ...] = ()
    portfolio: bool = False
    inputs: bool = False
    pooled: bool = False
    precision: float = 2e-3  # of its optimiser, or of its sampler


FAMILIES = [
    Family("ewma", quick=("fit", "apply", "forecast", "backtest")),
    Family("hs", quick=("forecast",)),
    Family("garchx-norm", quick=("fit", "apply"), inputs=True),
    Family("dcc-ewma", quick=("fit",), portfolio=True),
    Family("garch-norm"),
    Family("ar1-gjr-std+gpd"),
    Family("gas-std"),
    Family("ms2-garch-norm", precision=0.02),
    Family("har-norm", inputs=True),
    Family("gpd"),
    Family("root-thin-ewma", quick=("forecast",)),
    Family("thin-garch-norm+gpd"),
    Family("neural-fz@pooled", pooled=True, precision=0.02),
    Family("caviar-sav", precision=0.05),
    Family("garch-norm@ram", precision=0.1),
    Family("garch-norm@pooled", pooled=True),
    Family("neural@pooled", pooled=True, precision=0.02),
    Family("recommended", pooled=True, precision=0.02),
    Family("copula-gaussian-ewma", portfolio=True),
    Family("dcc-ewma@composite", portfolio=True),
    Family("fhs-ewma", portfolio=True),
    Family("adcc-ewma", portfolio=True),
    Family("virtual", portfolio=True),
    Family("virtual-dcc", portfolio=True),
    Family("factor1", portfolio=True),
]


def examples(count):
    """Seeded, and without shrinking, since each example runs a model."""
    return settings(
        max_examples=count, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


@functools.cache
def _history():
    table = pd.DataFrame({name: jaxrisk.load(name) for name in ASSETS})
    return table, jaxrisk.read_inputs("sp500").loc[table.index]


def market(days=DAYS):
    return _history()[0][-days:].copy()


def ranges(days=DAYS + 20):
    return _history()[1][-days:].copy()


def riskmetrics(returns):
    """An outside forecast of the 5% VaR, made with pandas alone."""
    return (-1.645 * (returns**2).ewm(alpha=0.06).mean() ** 0.5).shift().bfill().rename("var")


def data_for(family):
    """The returns, and the verbs' other arguments."""
    several = family.portfolio or family.pooled
    options = {"inputs": ranges()} if family.inputs else {}
    options |= {"weights": WEIGHTS} if family.portfolio else {}
    return market() if several else market()["sp500"], options


def command(*words):
    """The exit code, and what was printed as output and as notes."""
    out, notes = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(notes):
        try:
            code = main(list(map(str, words)))
        except SystemExit as stop:
            code = stop.code
    return code or 0, out.getvalue(), notes.getvalue()


def _fit(model, returns, inputs=None, weights=None, **request):
    held = {} if weights is None else {"weights": weights}
    return jaxrisk.fit(model, returns, inputs=inputs).forecast(paths=PATHS, **held, **request)


@functools.cache
def _trained(model):
    returns, options = data_for(next(each for each in FAMILIES if each.model == model))
    return jaxrisk.fit(model, returns, inputs=options.get("inputs"))


def _apply(model, returns, inputs=None, weights=None, **request):
    held = {} if weights is None else {"weights": weights}
    return _trained(model).apply(returns, inputs=inputs).forecast(paths=PATHS, **held, **request)


def _forecast(model, returns, **options):
    return jaxrisk.forecast(model, returns, WINDOW, paths=PATHS, **options)


def _backtest(model, returns, **options):
    return jaxrisk.backtest(model, returns, WINDOW, paths=PATHS, **options).forecasts


def _command(model, returns, inputs=None, weights=None, levels=(), horizons=()):
    """`jaxrisk backtest` on files. Its notes become warnings, and its refusal an error."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.DataFrame(returns).rename_axis("Date").to_csv(folder / "returns.csv")
        words = [folder / "returns.csv", "--returns", "--all-columns", "--out", folder / "run"]
        words += ["--window", WINDOW, "--paths", PATHS]
        models = [model] if isinstance(model, str) else model
        for flag, values in (("--model", models), ("--level", levels), ("--horizon", horizons)):
            words += [word for value in values for word in (flag, value)]
        if inputs is not None:
            inputs.rename_axis("Date").to_csv(folder / "inputs.csv")
            words += ["--input", folder / "inputs.csv"]
        if weights is not None:
            words += ["--weights", ",".join(f"{asset}={w}" for asset, w in weights.items())]
        code, _, notes = command("backtest", *words)
        if code:
            raise jaxrisk.InputError(notes)
        warnings.warn(notes, jaxrisk.JaxriskWarning, stacklevel=1)
        return jaxrisk.open_run(folder / "run").forecasts


VERBS = {
    "fit": _fit,
    "apply": _apply,
    "forecast": _forecast,
    "backtest": _backtest,
    "command": _command,
}
TURNS = [("fit", "backtest"), ("apply", "command"), ("fit", "forecast")]


def _verbs_of(family, verbs):
    """All the verbs for a cheap family. The others take turns, as each pair compiles programs."""
    # A pool is applied to one series at a time, and a mean of forecasts has no fit.
    lacking = {"apply": family.pooled, "fit": family.model == "recommended"}
    verbs = [verb for verb in verbs if not lacking.get(verb)]
    if family.quick or family.model == "recommended":
        return verbs
    turn = TURNS[FAMILIES.index(family) % len(TURNS)]
    return [verb for verb in verbs if verb in turn] or verbs[:1]


def cases(verbs=tuple(VERBS), only=lambda family: True, command=False):
    """Each family with its verbs. With `command`, that is quick wherever a backtest is."""
    like = {"command": "backtest"} if command else {}
    return [
        pytest.param(
            family,
            verb,
            id=f"{family.model}-{verb}",
            marks=[pytest.mark.slow] * (like.get(verb, verb) not in family.quick),
        )
        for family in filter(only, FAMILIES)
        for verb in _verbs_of(family, verbs)
    ]


def rows(verb, model, returns, levels=(0.01, 0.05), horizons=(1,), **options):
    """A verb's forecasts by `KEYS`. `step` counts the origins, whatever their labels are."""
    table = VERBS[verb](model, returns, levels=list(levels), horizons=list(horizons), **options)
    table = table.assign(**{key: "" for key in ("series", "model") if key not in table})
    table = table.astype({"series": str, "model": str, "status": str})
    step = table.groupby(["series", "model", "horizon", "level"]).cumcount()
    return table.assign(step=step).set_index(KEYS).sort_index()


@functools.cache
def usual_rows(family, verb):
    returns, options = data_for(family)
    return rows(verb, family.model, returns, **options)


def assert_same(found, expected, precision=1e-9, factor=1.0):
    assert len(found) == len(expected) > 0
    assert list(found["status"]) == list(expected["status"])
    assert np.isfinite(expected["var"]).all()
    columns = ["var", "es"]
    np.testing.assert_allclose(found[columns], factor * expected[columns], precision)


def assert_kept(more, fewer, precision=1e-9):
    assert_same(more.loc[fewer.index], fewer, precision)


def told(call):
    """The result, or None after a refusal; and the text of that refusal and of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, refusal = call(), ""
        except jaxrisk.InputError as error:
            result, refusal = None, str(error)
    own = [str(each.message) for each in caught if each.category is jaxrisk.JaxriskWarning]
    return result, "\n".join([*own, refusal])


def assert_names(text, cause):
    assert re.search(cause, text), f"{text!r} does not name {cause!r}"
