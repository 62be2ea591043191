"""Write report.html."""

import os
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from jaxrisk.atomic import written_atomically
from jaxrisk.errors import InputError, check_choice
from jaxrisk.report import tables
from jaxrisk.report.contributions import largest_contributions
from jaxrisk.report.evidence import Evidence, gather, in_money
from jaxrisk.report.figures import MOST_SERIES_DRAWN, series_images
from jaxrisk.report.findings import counted, findings
from jaxrisk.risk.money import TOTAL
from jaxrisk.rolling.recipe import Recipe
from jaxrisk.rolling.run import Run

REPORT = "report.html"


def write_report(
    run: Run, path: str | os.PathLike | None = None, *, lead: str | None = None
) -> Path:
    """Write a run's report as one HTML file that needs no network.

    Args:
        run: From `jaxrisk.backtest` or `jaxrisk.open_run`.
        path: A file or a directory; by default report.html in the run's directory.
        lead: The model whose next forecasts, plots and verdicts lead the page; by default the best
            that passes on each series.

    Returns:
        The path of the file.

    Example:
        >>> run = jaxrisk.backtest("ewma", jaxrisk.load("sp500")[-1040:])
        >>> write_report(run, "ewma.html").name
        'ewma.html'
    """
    if not isinstance(run, Run):
        raise InputError(
            f"expected a Run, from jaxrisk.backtest or jaxrisk.open_run; got {type(run).__name__}"
        )
    if lead is not None:
        check_choice("model", lead, run.models)
    if path is None and run.path is None:
        raise InputError("this run has no directory; give a path for its report")
    target = Path(path if path is not None else str(run.path))
    if target.is_dir():
        target /= REPORT
    # Opened first, so that a path that cannot be written fails before the work.
    with (
        written_atomically(target) as temporary,
        open(temporary, "w", encoding="utf-8", errors="replace") as file,
    ):
        file.writelines(_template().generate(_content(run, lead)))
    return target


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = resources.files("jaxrisk.report").joinpath("template.html").read_text("utf-8")
    return environment.from_string(source)


def _content(run: Run, lead: str | None) -> dict[str, Any]:
    evidence = gather(run, lead)
    ranking = tables.standings(evidence.results)
    several = len(run.series) > 1
    subject = counted(len(run.series), "series") if several else run.series[0]
    return {
        "title": f"Backtest of {counted(len(run.models), 'model')} on {subject}",
        "subtitle": _subtitle(run),
        "attention": tables.attention_table(evidence),
        "findings": findings(evidence, ranking, run.settings["unit"] if in_money(run) else None),
        "next_table": tables.next_table(evidence),
        "contributions": largest_contributions(run, evidence),
        "doubts": tables.doubts_table(evidence),
        "grids": tables.grids(evidence, ranking) if several else [],
        "sections": [_section(run, evidence, name) for name in evidence.series],
        "limits": _limits(run, evidence),
        "loss": tables.LOSS_NAMES[evidence.loss],
        "facts": _facts(run.manifest),
    }


def _section(run: Run, evidence: Evidence, series: str) -> dict[str, Any]:
    verdicts: pd.Series = evidence.results.loc[evidence.results["series"] == series, "verdict"]
    return {
        "name": series,
        "tally": f"{(verdicts == 'pass').sum():,} of {counted(len(verdicts), 'backtest')} passed",
        "tables": [*tables.series_tables(evidence, series), tables.basel_table(evidence, series)],
        "images": series_images(run, evidence, series),
    }


def _subtitle(run: Run) -> str:
    settings, sentences = run.settings, []
    if "window" in settings:
        window = "An expanding window from" if settings["expanding"] else "A moving window of"
        every = (
            "daily" if settings["refit_every"] == 1 else f"every {settings['refit_every']:,} days"
        )
        sentences.append(f"{window} {settings['window']:,} returns, refitted {every}.")
    else:
        sentences.append("Forecasts from several sources, on the dates that all of them have.")
    held, tail = _held(run), "left" if settings["side"] == "long" else "right"
    if in_money(run):
        sentences.append(
            f"{held}: VaR and ES are profits in the {tail} tail, in {settings['unit']}."
        )
    else:
        sentences.append(
            f"{held}: VaR and ES are returns in the {tail} tail, in the units of the data."
        )
        sentences += ["They are simple returns, compounded exactly."] * bool(
            settings.get("compound")
        )
    if recipe := Recipe.of(run.manifest):
        sentences.append(
            f"recommended is a mean of the usable forecasts of {' and '.join(recipe.members)}."
        )
    return " ".join(sentences)


def _held(run: Run) -> str:
    """Say what is held. Groups of one book take the kind of the whole."""
    side, books = run.settings["side"], run.manifest.get("books") or {}
    if TOTAL in books and in_money(run):
        books = {TOTAL: books[TOTAL]}
    kinds = sorted({book["kind"] for book in books.values()})
    if kinds in ([], ["long"]):
        return f"A {side} position"
    held = f"The {kinds[0]} book" if len(books) == 1 else f"The books ({', '.join(kinds)})"
    return held + ", reversed" * (side == "short")


def _limits(run: Run, evidence: Evidence) -> list[str]:
    """What the page leaves out, so that nobody takes it for the whole run."""
    limits, shown = [], len(evidence.series)
    if shown < len(run.series):
        limits.append(
            f"Verdicts and mean ranks count all {len(run.series):,} series. The next forecasts and "
            f"the tables show the {'first ' * (evidence.attention is None)}{shown:,}"
            f"{' that most need attention' * (evidence.attention is not None)}; summary.csv has "
            "every backtest."
        )
    if shown > MOST_SERIES_DRAWN:
        limits.append(f"The first {MOST_SERIES_DRAWN} series have plots.")
    contests = len(run.settings["horizons"]) * len(run.settings["levels"])
    if contests > tables.MOST_CONTESTS:
        limits.append(
            f"Of {contests:,} pairs of horizon and level, the page may show only the lowest; "
            "summary.csv has them all."
        )
    return limits


def _facts(manifest: dict[str, Any]) -> dict[str, str]:
    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(
                f"{key} {shown(item)}".removeprefix("name ") for key, item in value.items()
            )
        return ", ".join(map(shown, value)) if isinstance(value, list) else str(value)

    provenance = {name: manifest.get(name, "") for name in ("data_hash", "versions", "devices")}
    return {k: text for k, v in (manifest["settings"] | provenance).items() if (text := shown(v))}
