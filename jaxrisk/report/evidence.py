"""Read from a run what the report shows, within fixed limits on time and memory."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxrisk.evaluation.comparison import CONTEST, compare
from jaxrisk.evaluation.summary import KEYS
from jaxrisk.rolling.run import Run

MOST_SERIES = 60
# Nobody reads so many series in turn, so the page then opens with those that need attention.
MANY_SERIES = 100
# Limits in rows of the forecasts table.
MOST_ROWS_READ = 12_000_000
MOST_ROWS_AT_ONCE = 1_000_000
MOST_ROWS_BOOTSTRAPPED = 600_000
# Each bootstrap also has a fixed cost, as if it had this many more rows.
BOOTSTRAP_OVERHEAD = 20_000
BOOTSTRAP_DRAWS = 500
# The confidence set's time grows with the cube of the models; beyond this many, that dominates.
BOOTSTRAP_MODELS = 50


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What the findings, tables and figures are made from.

    Attributes:
        results: The summary, with each model's `loss`, `rank`, `dm_p` and `mcs_p`.
        loss: The summary's column that ranks the models.
        series: Those whose forecasts were read. `latest` and `doubts` cover only them.
        latest: The forecasts from each series' last origin.
        doubts: For each series, model and status but "ok", its `days`, `first` and `last` origin.
        lead: The model that the user chose to lead the page.
        attention: For a run of many series, those whose leading model is in trouble, worst first.
    """

    results: pd.DataFrame
    loss: str
    series: list[str]
    latest: pd.DataFrame
    doubts: pd.DataFrame
    lead: str | None = None
    attention: pd.DataFrame | None = None


def in_money(run: Run) -> bool:
    return bool(run.settings.get("unit"))


def chosen_models(results: pd.DataFrame) -> pd.DataFrame:
    """For each series, horizon and level: the lead, or the best model that passes, or the best."""
    order = results.assign(failed=results["verdict"] != "pass", unscored=results["n"] == 0)
    order = order.sort_values(["follows", "failed", "rank", "unscored"], kind="stable")
    contests = results[CONTEST].drop_duplicates()
    return contests.merge(order.drop_duplicates(CONTEST), on=CONTEST)


def _needing_attention(run: Run, results: pd.DataFrame) -> pd.DataFrame:
    """List the series that need attention, at the lowest horizon and level.

    A doubtful next forecast comes first, then a red light.
    """
    lowest = results[["horizon", "level"]].eq(results[["horizon", "level"]].min()).all(axis=1)
    latest = run.latest().reindex(columns=[*KEYS, "var", "es", "status"])
    rows = chosen_models(results[lowest]).merge(latest, on=KEYS, how="left")
    light = rows["basel_light"]
    gravity = 8 * (rows["status"] != "ok") + 4 * (light == "red")
    gravity += 2 * (rows["verdict"] == "fail") + (light == "yellow")
    rows = rows.assign(gravity=gravity)[gravity > 0]
    return rows.sort_values(["gravity", "violation_ratio"], ascending=False, kind="stable")


def gather(run: Run, lead: str | None = None) -> Evidence:
    summary, sizes, attention = run.summary(), _sizes(run), None
    summary["follows"] = summary["model"] != lead
    loss = _choose_loss(summary)
    if len(run.series) >= MANY_SERIES:
        attention = _needing_attention(run, _ranked(summary, loss, []))
        sizes = sizes[list(dict.fromkeys([*attention["series"], *run.series]))]
    affordable = int((sizes.cumsum() <= MOST_ROWS_READ).sum())
    shown = list(sizes.index[: min(max(affordable, 1), MOST_SERIES)])
    contests = len(run.settings["horizons"]) * len(run.settings["levels"])
    crowding = max(1, len(run.models) / BOOTSTRAP_MODELS) ** 2
    bootstrap_cost = (sizes * crowding + contests * BOOTSTRAP_OVERHEAD).cumsum()
    latest, doubts, comparisons = [], [], []
    for name in shown:
        for rows in _pieces(run, name, sizes[name]):
            latest.append(rows[rows["origin"] == rows["origin"].max()])
            doubts.append(_doubts(rows))
            draws = BOOTSTRAP_DRAWS if bootstrap_cost[name] <= MOST_ROWS_BOOTSTRAPPED else 0
            own = summary[summary["series"] == name]
            if rows["model"].nunique() > 1 and own["n"].any() and (draws or _days_differ(own)):
                comparisons.append(compare(rows, loss, side=run.settings["side"], draws=draws))
    results = _ranked(summary, loss, comparisons)
    return Evidence(results, loss, shown, pd.concat(latest), pd.concat(doubts), lead, attention)


def _sizes(run: Run) -> pd.Series:
    """Each series' rows in the forecasts table."""
    settings = run.settings
    each = len(run.models) * len(settings["horizons"]) * len(settings["levels"])
    return pd.Series(
        {
            position: (source["length"] - settings.get("window", 1) + 1) * each
            for source in run.manifest["series"]
            for position in source["positions"]
        }
    )


def _pieces(run: Run, series: str, size: int) -> Iterator[pd.DataFrame]:
    for model in [None] if size <= MOST_ROWS_AT_ONCE else run.models:
        yield run.select(series, model)


def _choose_loss(summary: pd.DataFrame) -> str:
    """Choose the FZ0 loss, unless an ES is infinite or a gain; then the quantile loss."""
    scored = summary[summary["n"] > 0]
    return "fz0" if np.isfinite(scored["fz0"]).all() else "quantile_loss"


def _days_differ(summary: pd.DataFrame) -> bool:
    """Whether the summary's mean losses are over different days, and so cannot be compared."""
    return bool((summary.groupby(CONTEST)[["n", "es_n"]].nunique() > 1).any(axis=None))


def _doubts(rows: pd.DataFrame) -> pd.DataFrame:
    flagged = rows.loc[
        ~rows["status"].isin(["ok", "in_sample"]), ["series", "model", "status", "origin"]
    ]
    origins = flagged.groupby(["series", "model", "status"], sort=False, observed=True)["origin"]
    return origins.agg(days="nunique", first="min", last="max").reset_index()


def _ranked(summary: pd.DataFrame, loss: str, comparisons: list[pd.DataFrame]) -> pd.DataFrame:
    results = summary.assign(loss=summary[loss], dm_p=np.nan, mcs_p=np.nan).set_index(KEYS)
    if comparisons:
        compared = pd.concat(comparisons).set_index(KEYS)
        columns = ["loss", "dm_p", "mcs_p"]
        results.loc[compared.index, columns] = compared[columns].astype(float)
    results["rank"] = results.groupby(CONTEST)["loss"].rank(method="min")
    return results.reset_index()
