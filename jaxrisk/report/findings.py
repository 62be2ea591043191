"""The verdict in words: which models pass, which forecast best, what comes next, what to doubt."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from jaxrisk.data.series.checks import label
from jaxrisk.report import cells
from jaxrisk.report.evidence import Evidence
from jaxrisk.report.tables import (
    LOSS_NAMES,
    MOST_CONTESTS,
    by_contest,
    contest_name,
    next_forecasts,
)
from jaxrisk.risk.money import TOTAL

MOST_NAMES = 5
MCS_SIZE = 0.1


class Finding(NamedTuple):
    question: str
    answer: str
    details: list[str]
    tone: str = ""


def findings(evidence: Evidence, ranking: pd.DataFrame, unit: str | None) -> list[Finding]:
    """The four answers. `unit` is that of a book in money."""
    return [
        _passing(evidence.results),
        _best(evidence, ranking),
        _next(evidence, unit),
        _doubtful(evidence),
    ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1 and not noun.endswith('s'))}"


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    rest = len(names) - MOST_NAMES
    return ", ".join(names[:MOST_NAMES]) + f" and {rest:,} more" * (rest > 0)


def _passing(results: pd.DataFrame) -> Finding:
    question, passed = "Which models pass?", results["verdict"] == "pass"
    failed = results["verdict"] == "fail"
    if not (passed | failed).any():
        scored = f"The longest backtest has {counted(results['n'].max(), 'day')}."
        return Finding(question, "Too few days to judge.", [scored])
    details = []
    if results["series"].nunique() == 1:
        for key, rows in by_contest(results)[:MOST_CONTESTS]:
            names = rows[rows["verdict"] == "pass"].sort_values("rank")["model"]
            none = "none" if (rows["verdict"] == "fail").all() else "too few days to pass any"
            details.append(f"At {contest_name(*key)}: {_listed(names) or none}.")
    else:
        details.append(
            f"{passed.sum():,} of {len(results):,} backtests pass, {failed.sum():,} fail."
        )
    reasons = results.loc[failed, "reason"].str.split(", ").explode().value_counts()
    if len(reasons):
        details.append(f"Failures: {_listed(f'{why} ({n:,})' for why, n in reasons.items())}.")
    if short := int((~passed & ~failed).sum()):
        details.append(f"Too short to judge: {counted(short, 'backtest')}.")
    passes = passed.groupby(results["model"], sort=False).sum()
    each, leaders = len(results) // len(passes), passes.index[passes == passes.max()]
    if passes.max() == 0:
        return Finding(question, "No model passes.", details, "bad")
    if passes.max() == each:
        return Finding(question, f"Passing every backtest: {_listed(leaders)}.", details, "good")
    most = f"Most passes, {passes.max():,} of {each:,}: {_listed(leaders)}."
    return Finding(question, f"No model passes every backtest. {most}", details, "warn")


def _best(evidence: Evidence, ranking: pd.DataFrame) -> Finding:
    question, results = "Which forecast best?", evidence.results
    if results["model"].nunique() == 1:
        return Finding(question, "There is only one model, so nothing to compare.", [])
    if ranking.empty:
        return Finding(question, "No forecast has been scored yet.", [])
    count, details = results["series"].nunique(), []
    for (horizon, level), models in by_contest(ranking)[:MOST_CONTESTS]:
        leader = models.iloc[0]
        if count > 1:
            remark = (
                f"{leader['model']}, with mean rank {leader['mean_rank']:.1f}; "
                f"first on {leader['wins']:,} of {count:,} series."
            )
        else:
            remark = _contest(
                results[(results["horizon"] == horizon) & (results["level"] == level)]
            )
        details.append(f"At {contest_name(horizon, level)}: {remark}")
    overall = ranking.groupby("model", sort=False)["mean_rank"].mean()
    leaders = _listed(overall.index[overall == overall.min()])
    return Finding(question, f"Best overall by {LOSS_NAMES[evidence.loss]}: {leaders}.", details)


def _contest(rows: pd.DataFrame) -> str:
    rows = rows.sort_values("rank", kind="stable")
    best, others = rows.iloc[0], rows.iloc[1:]
    name = best["model"] + ", which fails its backtest" * (best["verdict"] == "fail")
    if others["mcs_p"].isna().all():
        return f"{name}."
    if rivals := _listed(others.loc[others["mcs_p"] > MCS_SIZE, "model"]):
        return f"{name}; not clearly better than {rivals}."
    return f"{name}; alone in the 90% model confidence set."


def _next(evidence: Evidence, unit: str | None) -> Finding:
    question, forecasts = "What are the next VaR and ES?", next_forecasts(evidence)
    first = forecasts.sort_values(["horizon", "level"], kind="stable").iloc[0]
    contest = contest_name(first["horizon"], first["level"])
    alike = forecasts[forecasts[["horizon", "level"]].eq(first[["horizon", "level"]]).all(axis=1)]
    known = alike.dropna(subset="var")
    if known.empty:
        return Finding(question, "The last origin has no forecast.", [], "bad")
    whole_book = known[(known["series"] == TOTAL) & bool(unit)]
    row = whole_book.iloc[0] if len(whole_book) else known.iloc[known["var"].abs().argmax()]
    es = "none" if pd.isna(row["es"]) else cells.number(row["es"]).text
    answer = f"VaR {cells.number(row['var']).text}, ES {es} at {contest}"
    answer += f", in {unit}." if unit else "."
    details = [f"From {row['model']}, with the data up to {label(row['origin'])}."]
    if len(alike) > 1:
        subject = "The whole book" if len(whole_book) else f"The largest is {row['series']}"
        answer = f"{subject}: {answer}"
        details.append(f"The table below has {len(alike):,} series.")
    if row["verdict"] == "fail":
        details.append("This model fails its backtest.")
    if row["status"] != "ok":
        details.append(f"Its last fit is doubtful: {row['status']}.")
    doubtful = row["verdict"] == "fail" or row["status"] != "ok"
    return Finding(question, answer, details, "warn" if doubtful else "")


def _doubtful(evidence: Evidence) -> Finding:
    question = "Which fits were doubtful?"
    origins = evidence.results.groupby(["series", "model"], sort=False)["flagged"].max()
    if not origins.any():
        return Finding(question, "None: every fit and forecast has the status ok.", [], "good")
    by_model = origins[origins > 0].groupby("model").sum().sort_values(ascending=False)
    by_status = evidence.doubts.groupby("status")["days"].sum().sort_values(ascending=False)
    details = [f"By model: {_listed(f'{name} ({n:,})' for name, n in by_model.items())}."]
    if by_status.sum() == origins.sum():
        details.append(f"By status: {_listed(f'{name} ({n:,})' for name, n in by_status.items())}.")
    answer = f"{counted(len(by_model), 'model')}, at {counted(origins.sum(), 'origin')} in all."
    return Finding(question, answer, details, "warn")
