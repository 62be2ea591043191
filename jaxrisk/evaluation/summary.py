"""Backtests of one series of forecasts, or of a whole table of them."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxrisk.data.indexes import to_dates
from jaxrisk.errors import InputError, JaxriskWarning, check_choice, check_count, check_level
from jaxrisk.evaluation.basel import NO_LIGHT, latest_lights, with_unforecast_days
from jaxrisk.evaluation.battery import Battery
from jaxrisk.evaluation.inputs import (
    aligned,
    as_floats,
    group_rows,
    note_of_gaps,
    out_of_sample,
    refuse_infinite,
    require_columns,
)
from jaxrisk.evaluation.losses import qlike_loss
from jaxrisk.evaluation.nulls import CACHED_SIZES
from jaxrisk.evaluation.plausibility import check_pit, doubts
from jaxrisk.evaluation.sample import SIDES, Columns, Row, Samples, as_rows
from jaxrisk.evaluation.verdict import short_sample_note
from jaxrisk.segments import Segments

KEYS = ["series", "model", "horizon", "level"]
NUMBERS = ["realized", "var", "es", "mean", "volatility", "pit", "log_score"]
_DEFAULT_BATTERY = Battery()
# Backtests are tested together, up to so many lengths that their null laws all stay cached, and up
# to so many days that their temporary arrays stay small.
_MOST_LENGTHS, _MOST_DAYS = CACHED_SIZES - 8, 2**18


class Backtest(NamedTuple):
    """One series, model, horizon and level.

    Attributes:
        columns: Arrays of float64: `realized`, `var`, and any others of `NUMBERS` and the CRPS
            columns. There may also be `flagged`: whether a status is not ok.
        rows, dates: Which of the columns' rows are its own, in date order, and their dates.
    """

    keys: Row
    columns: Columns
    rows: np.ndarray | slice
    dates: pd.Index | np.ndarray


def crps_columns(table: pd.DataFrame | Iterable[str]) -> list[str]:
    return [name for name in table if name == "crps" or str(name).startswith("crps_")]


def _samples(columns: Columns, days: Segments, level: float, side: str) -> Samples:
    es, volatility, pit = (columns.get(name) for name in ("es", "volatility", "pit"))
    return Samples.of(level, columns["realized"], columns["var"], es, volatility, pit, side, days)


@np.errstate(invalid="ignore")  # scores of both infinities have no mean
def _scores(columns: Columns, days: Segments) -> Columns:
    """Mean scores of the whole predictive law, over the days that have a realized value."""
    realized, blank = columns["realized"], np.full(len(days), np.nan)
    known = np.isfinite(realized)
    scores = {"missing": days.count(known & ~np.isfinite(columns["var"])), "qlike": blank}
    if "volatility" in columns:
        squared = (realized - columns.get("mean", 0.0)) ** 2
        scores["qlike"] = days.mean(qlike_loss(squared, columns["volatility"] ** 2))
    scored = days.where(known)
    for name in ("log_score", *crps_columns(columns)):
        scores[name] = scored.mean(columns[name][known]) if name in columns else blank
    return scores


def evaluate(
    realized: ArrayLike,
    var: ArrayLike,
    es: ArrayLike | None = None,
    level: float = 0.01,
    *,
    horizon: int = 1,
    side: str = "long",
    volatility: ArrayLike | None = None,
    pit: ArrayLike | None = None,
    full: bool = False,
    dq_lags: int = 4,
    dq_squared_return: bool = False,
    seed: int = 0,
) -> pd.Series:
    """Backtest one series of VaR and ES forecasts. docs/reference/evaluation.md defines each entry.

    A `JaxriskWarning` says if the sample is too short for a p-value, or the forecasts seem to have
    the other sign.

    Args:
        realized, var, es: Returns, in the same units; VaR and ES are negative for a long position.
            A hit is `realized <= var`. Series are paired by label and arrays by position. Days
            without a realized value or a VaR are left out, except that `basel_light` counts a day
            without a VaR as a hit.
        level: The tail probability.
        horizon: The days that each return spans, if the forecasts are daily and so overlap. Tests
            then run on each of `horizon` subsamples that do not overlap, and are joined by
            Bonferroni's bound.
        side: "short" takes the right tail: VaR and ES are positive, and a hit is `realized >= var`.
        volatility, pit: The forecast standard deviation, and the forecast CDF at the realized
            value. Tests that need them are NaN without them.
        full, seed: Add the McNeil-Frey bootstrap, with this seed, Nolde-Ziegel and Bayer-
            Dimitriadis.
        dq_lags, dq_squared_return: The DQ test's lagged hits, and whether it adds yesterday's
            squared return, as R's GAS does.

    Returns:
        A Series of counts, losses, statistics and p-values, with the `verdict` and its `reason`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=1000)
        >>> evaluate(y, -1.0, level=0.05)[["verdict", "reason"]].tolist()
        ['fail', 'too many hits']
    """
    battery = Battery(full, dq_lags, dq_squared_return, seed)
    level, horizon = check_level(level), check_count("horizon", horizon)
    check_choice("side", side, SIDES)
    if realized is None or var is None:
        raise InputError("realized and var must hold numbers; got None")
    table = aligned(realized=realized, var=var, es=es, volatility=volatility, pit=pit)
    refuse_infinite(table, ["realized", "var"])
    labelled = all(isinstance(given, pd.Series | pd.DataFrame) for given in (realized, var))
    days = {name: table[name].to_numpy() for name in table.columns}
    if pit is not None:
        check_pit(days["pit"])
    sample = _samples(days, whole := Segments.of([table]), level, side)
    if not sample.n.item():
        raise InputError("no day has both a realized value and a VaR")
    row = battery.rows(sample, horizon)[0] | as_rows(_scores(days, whole))[0] | NO_LIGHT
    del row["log_score"]
    if horizon == 1:
        # Paired again, since a day that lacks only an ES or a volatility still has its VaR.
        paired = (
            with_unforecast_days(aligned(realized=realized, var=var), realized)
            if labelled
            else table
        )
        y, q = (paired[name].to_numpy() for name in ("realized", "var"))
        row |= latest_lights(y, q, [paired.index], level, side)[0]
    gaps = note_of_gaps(table, ["realized", "var"]) if horizon == 1 else None
    for note in (gaps, *doubts(sample, side), short_sample_note(pd.DataFrame([row]))):
        if note:
            warnings.warn(note, JaxriskWarning, stacklevel=2)
    return pd.Series(row)


def summarise(
    forecasts: pd.DataFrame,
    side: str = "long",
    *,
    full: bool = False,
    dq_lags: int = 4,
    dq_squared_return: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Backtest a table of forecasts: a row for each series, model, horizon and level.

    Nothing is warned of: see the columns `short_sample`, `unreliable` and `flagged`.

    Args:
        forecasts: A table with those four columns, `realized` and `var`. It may have date, es,
            mean, volatility, pit, log_score, status, and scores named crps or crps_*. Without
            dates, the rows of a group must be in order of time.
        side, full, dq_lags, dq_squared_return, seed: As for `evaluate`.

    Returns:
        The entries of `evaluate` as columns. Rows come in order of first appearance, and each
        depends on its own group alone.

    Example:
        >>> y = np.random.default_rng(0).normal(size=500)
        >>> days = pd.DataFrame({"date": range(500), "realized": y, "series": "a", "horizon": 1})
        >>> models = {"right": -1.645, "mild": -0.5}
        >>> table = pd.concat(days.assign(model=m, level=0.05, var=v) for m, v in models.items())
        >>> summarise(table)["verdict"].tolist()
        ['pass', 'fail']
    """
    battery = Battery(full, dq_lags, dq_squared_return, seed)
    check_choice("side", side, SIDES)
    require_columns(forecasts, [*KEYS, "realized", "var"])
    forecasts, crps = out_of_sample(forecasts), crps_columns(forecasts)
    columns = {
        name: as_floats(name, forecasts[name]) for name in (*NUMBERS, *crps) if name in forecasts
    }
    if "status" in forecasts:
        columns["flagged"] = (forecasts["status"] != "ok").to_numpy(bool, na_value=True)
    dates = pd.Index(forecasts["date"]) if "date" in forecasts else forecasts.index
    labels = dates.to_numpy() if isinstance(dates.dtype, np.dtype) else dates
    times = _times(dates) if "date" in forecasts else None
    groups = group_rows(forecasts, KEYS)
    keys = forecasts[KEYS].iloc[[rows[0] for rows in groups]].to_dict("records")
    backtests = [
        Backtest(key, columns, rows, labels[rows])
        for key, rows in zip(keys, (_in_time_order(each, times) for each in groups), strict=True)
    ]
    return summary_table(summary_rows(backtests, side, battery), battery, crps)


def summary_rows(
    backtests: Sequence[Backtest], side: str = "long", battery: Battery = _DEFAULT_BATTERY
) -> list[Row]:
    """Each backtest's row of the summary. Threads may call this at the same time."""
    rows: list[Row] = [{}] * len(backtests)
    # The same series' levels follow each other, so that they can share the tests of the whole law.
    for (level, horizon, _), places in sorted(_together(backtests), key=lambda batch: batch[1][0]):
        found = _rows([backtests[k] for k in places], level, horizon, side, battery)
        for place, row in zip(places, found, strict=True):
            rows[place] = backtests[place].keys | row
    return rows


def _together(backtests: Sequence[Backtest]) -> Iterator[tuple[tuple, list[int]]]:
    """Deal the backtests into batches of one kind, and of like lengths, which share null laws."""
    kinds = [
        (check_level(keys["level"]), check_count("horizon", keys["horizon"]), tuple(columns))
        for keys, columns, *_ in backtests
    ]
    sizes = [len(each.dates) for each in backtests]
    ordered = sorted(range(len(kinds)), key=lambda k: (kinds[k], sizes[k]))
    for kind, places in itertools.groupby(ordered, kinds.__getitem__):
        batch: list[int] = []
        most = _MOST_LENGTHS // min(kind[1], 2)  # a longer horizon's subsamples have two lengths
        for place in places:
            if len(batch) == most or len(batch) * sizes[place] > _MOST_DAYS:
                yield kind, batch
                batch = []
            batch.append(place)
        yield kind, batch


def _rows(
    backtests: Sequence[Backtest], level: float, horizon: int, side: str, battery: Battery
) -> list[Row]:
    columns = {
        name: np.concatenate([each.columns[name][each.rows] for each in backtests])
        for name in backtests[0].columns
    }
    dates = [each.dates for each in backtests]
    days = Segments.of(dates)
    flagged = columns.get("flagged", np.zeros(len(columns["var"]), bool))
    scores = as_rows(_scores(columns, days) | {"flagged": days.count(flagged)})
    lights = [NO_LIGHT] * len(days)
    if horizon == 1:
        lights = latest_lights(columns["realized"], columns["var"], dates, level, side, flagged)
    tests = battery.rows(_samples(columns, days, level, side), horizon)
    return [a | b | NO_LIGHT | c for a, b, c in zip(tests, scores, lights, strict=True)]


def summary_table(
    rows: Iterable[Row], battery: Battery = _DEFAULT_BATTERY, crps: Iterable[str] = ()
) -> pd.DataFrame:
    """The table of rows from `summary_rows`.

    `crps` names CRPS columns that the table has even if no row does.
    """
    rows = list(rows)
    scores = crps_columns(dict.fromkeys(itertools.chain(crps, *rows)))
    names = [*KEYS, *battery.blank_row(), "missing", "qlike", "log_score", *scores, "flagged"]
    return pd.DataFrame(rows, columns=[*names, *NO_LIGHT])


def _times(dates: pd.Index) -> np.ndarray | None:
    """Values that sort as the dates do, or None if these are neither dates nor numbers."""
    if isinstance(dates, pd.DatetimeIndex):
        return (dates.tz_convert(None) if dates.tz else dates).to_numpy()
    if dates.dtype.kind in "iuf":
        return dates.to_numpy(float, na_value=np.nan)
    codes, distinct = dates.factorize(use_na_sentinel=False)
    parsed = to_dates(pd.Index(distinct.tolist()))
    return None if parsed is None else _times(parsed.take(codes))


def _in_time_order(rows: np.ndarray, times: np.ndarray | None) -> np.ndarray | slice:
    """The rows by date, as a slice if they lie together."""
    own = rows if times is None else times[rows]
    if (own[1:] < own[:-1]).any():
        return rows[np.argsort(own, kind="stable")]
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


def coverage_error(summary: pd.DataFrame) -> pd.Series:
    """Saidane's (2022) S: the sum over levels of ((hit rate - level) / level)^2.

    Args:
        summary: The result of `summarise` or of `Run.summary`.

    Returns:
        One value for each series, model and horizon; lower is better.

    Example:
        >>> rows = pd.DataFrame({"level": [0.01, 0.05], "violation_ratio": [1.5, 0.5]})
        >>> coverage_error(rows.assign(series="a", model="m", horizon=1)).item()
        0.5
    """
    require_columns(summary, [*KEYS, "violation_ratio"])
    squared = summary.assign(coverage_error=(summary["violation_ratio"] - 1) ** 2)
    by_model = squared.groupby(KEYS[:3], sort=False, observed=True)["coverage_error"]
    return by_model.agg(lambda errors: errors.sum(skipna=False))
