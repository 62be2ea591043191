"""The report's tables."""

from typing import Any

import pandas as pd

from jaxrisk.evaluation.basel import YEAR
from jaxrisk.evaluation.comparison import CONTEST, rank_models
from jaxrisk.evaluation.summary import KEYS
from jaxrisk.report import cells
from jaxrisk.report.canvas import percent
from jaxrisk.report.cells import Cell, Column, Table, tabulated
from jaxrisk.report.evidence import Evidence, chosen_models
from jaxrisk.status import MEANINGS

MOST_MODELS = 100
MOST_ROWS = 300
MOST_CONTESTS = 6
# Shared among the series, whose tables are most of a large page.
MOST_DETAIL_ROWS = 4000
IN_SUMMARY, IN_FORECASTS = "summary.csv has them all", "forecasts.parquet has them all"
LOSS_NAMES = {"fz0": "FZ0 loss", "quantile_loss": "quantile loss"}
MARKS = {"pass": "\N{CHECK MARK}", "fail": "\N{MULTIPLICATION SIGN}"}

_SERIES = {"series": Column("Series", cells.text)}
_MODEL = {"model": Column("Model", cells.text)}
_VERDICT = {"verdict": Column("Verdict", cells.toned)}
_RISK = {"var": Column("VaR", cells.number), "es": Column("ES", cells.number)}
_BANDS = {
    f"{name}_{end}": Column(f"{column.heading} {end}", cells.number)
    for name, column in _RISK.items()
    for end in ("low", "high")
}
_STATUS = {"status": Column("Status", cells.status)}
_TESTS = {
    "reason": Column("Reason", cells.prose),
    "n": Column("Days", cells.count),
    "hits": Column("Hits", cells.count),
    "violation_ratio": Column("Hits / expected", cells.ratio),
    "uc_exact_p": Column("UC p", cells.probability),
    "cc_exact_p": Column("CC p", cells.probability),
    "dq_sim_p": Column("DQ p", cells.probability),
    "z1_p": Column("ES p", cells.probability),
    "verdict_p": Column("Joint p", cells.p_value),
    "basel_light": Column("Basel", cells.toned),
}


def contest_name(horizon: int, level: float) -> str:
    return f"{percent(level)}, {horizon} day{'s' * int(horizon != 1)}"


def by_contest(table: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    """Each (horizon, level) with its rows, lowest first."""
    return list(table.groupby(["horizon", "level"]))


def next_forecasts(evidence: Evidence) -> pd.DataFrame:
    """The chosen models' latest forecasts, with the range of VaR over all models."""
    spread = evidence.latest.groupby(CONTEST)["var"].agg(lowest="min", highest="max")
    chosen = chosen_models(evidence.results)[[*KEYS, "verdict"]]
    return chosen.merge(evidence.latest, on=KEYS).join(spread, on=CONTEST)


def next_table(evidence: Evidence) -> Table:
    columns = _SERIES | {
        "date": Column("For", cells.date),
        "horizon": Column("Horizon", cells.count),
        "level": Column("Level", cells.level),
    }
    columns |= _RISK | _BANDS | _MODEL | _VERDICT | _STATUS
    caption = "Next VaR and ES"
    if evidence.results["model"].nunique() > 1:
        best = "the best model that passes, or the best of all where none does"
        caption += f", from {evidence.lead or best}"
        columns["lowest"] = Column("Lowest VaR of any model", cells.number)
        columns["highest"] = Column("Highest", cells.number)
    return tabulated(caption, next_forecasts(evidence), columns, MOST_ROWS, IN_FORECASTS)


def attention_table(evidence: Evidence) -> Table | None:
    if (rows := evidence.attention) is None:
        return None
    shown = ("reason", "violation_ratio", "basel_light")
    columns = _SERIES | _MODEL | _STATUS | _VERDICT | {k: _TESTS[k] for k in shown} | _RISK
    caption = (
        f"{len(rows):,} of {evidence.results['series'].nunique():,} series have a doubtful next "
        "forecast, a failed verdict or a light that is not green"
    )
    return tabulated(caption, rows, columns, MOST_MODELS, IN_SUMMARY)


def doubts_table(evidence: Evidence) -> Table:
    doubts = evidence.doubts.sort_values("days", ascending=False, kind="stable")
    columns = _SERIES | _MODEL | _STATUS
    columns |= {
        "days": Column("Origins", cells.count),
        "first": Column("First", cells.date),
        "last": Column("Last", cells.date),
        "meaning": Column("Meaning", cells.prose),
    }
    doubts = doubts.assign(meaning=doubts["status"].map(MEANINGS))
    return tabulated("Doubtful fits", doubts, columns, MOST_ROWS, IN_FORECASTS)


def standings(results: pd.DataFrame) -> pd.DataFrame:
    """Rank the models, and count the series on which each passes."""
    keys = ["horizon", "level", "model"]
    passes = results.assign(passes=results["verdict"] == "pass").groupby(keys)["passes"].sum()
    ranking = rank_models(results)
    return ranking.join(passes, on=keys) if len(ranking) else ranking.assign(passes=0)


def grids(evidence: Evidence, ranking: pd.DataFrame) -> list[Table]:
    """For each horizon and level, models by series: a cell has the rank and the verdict."""
    tables = []
    shown = evidence.results[evidence.results["series"].isin(evidence.series)]
    columns = _MODEL | {
        "mean_rank": Column("Mean rank", cells.ratio),
        "wins": Column("Wins", cells.count),
        "passes": Column("Passes", cells.count),
        "wilcoxon_p": Column("Wilcoxon p", cells.p_value),
    }
    for (horizon, level), models in by_contest(ranking)[:MOST_CONTESTS]:
        table = tabulated(contest_name(horizon, level), models, columns, MOST_MODELS, IN_SUMMARY)
        contest = shown[(shown["horizon"] == horizon) & (shown["level"] == level)]
        by_key = {(row.model, row.series): _grid_cell(row) for row in contest.itertuples()}
        table.headings.extend(Cell(name, "upright", name) for name in evidence.series)
        for row, model in zip(table.rows, models["model"], strict=False):
            row.extend(by_key[model, name] for name in evidence.series)
        tables.append(table)
    return tables


def _grid_cell(row: Any) -> Cell:
    rank = cells.MISSING if pd.isna(row.rank) else f"{row.rank:.0f}"
    hint = f"{row.series}: {row.verdict}" + f" ({row.reason})" * bool(row.reason)
    style = f"tile {cells.TONES.get(row.verdict, '')}" + " winner" * (row.rank == 1)
    return Cell(rank + MARKS.get(row.verdict, ""), style, hint)


def basel_table(evidence: Evidence, series: str) -> Table:
    """The hits behind each of a series' traffic lights, with their dates."""
    results = evidence.results
    rows = results[(results["series"] == series) & (results["basel_light"] != "")]
    rows = rows.assign(basel_missing=rows["basel_missing"].where(rows["basel_missing"] > 0))
    columns = {"level": Column("Level", cells.level)} | _MODEL
    columns |= {
        "basel_light": Column("Light", cells.toned),
        "basel_days": Column("Days", cells.count),
        "basel_hits": Column("Hits", cells.count),
        "basel_missing": Column("Of which without a VaR", cells.count),
        "basel_hit_dates": Column("Dates of the hits", cells.dates),
    }
    most_rows = min(max(MOST_DETAIL_ROWS // 4 // len(evidence.series), 3), MOST_MODELS)
    rows = rows.sort_values(["level", "rank"], kind="stable")
    caption = f"Basel's traffic light, from the last {YEAR} days"
    return tabulated(caption, rows, columns, most_rows, IN_SUMMARY)


def series_tables(evidence: Evidence, series: str) -> list[Table]:
    """A table for each horizon and level, with the best model first."""
    results = evidence.results[evidence.results["series"] == series]
    latest = evidence.latest[[*KEYS, *(name for name in _RISK if name in evidence.latest)]]
    contests = by_contest(results.merge(latest, on=KEYS, how="left"))
    allowed = MOST_DETAIL_ROWS // len(evidence.series)
    most_rows = min(max(allowed // len(contests), 3), MOST_MODELS)
    columns = {"rank": Column("Rank", cells.count)} | _MODEL | _VERDICT | _TESTS
    columns |= {
        "loss": Column(LOSS_NAMES[evidence.loss], cells.number),
        "dm_p": Column("DM p", cells.p_value),
        "mcs_p": Column("MCS p", cells.probability),
        "var": Column("Next VaR", cells.number),
        "es": Column("Next ES", cells.number),
    }
    return [
        tabulated(
            contest_name(*key),
            rows.sort_values("rank", kind="stable"),
            columns,
            most_rows,
            IN_SUMMARY,
        )
        for key, rows in contests[: allowed // most_rows]
    ]
