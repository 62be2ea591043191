"""Which forecaster is best: on returns alone, with the day's range, and across a panel?

The files need highs and lows, and may hold many series. Every other series serves to choose, on the
earlier years. The rest serve to confirm, on the later years.
"""

import pandas as pd
from common import Study

import jaxrisk
from jaxrisk.evaluation import compare, summarise

study = Study(__file__, __doc__, "prices of two or more series, with highs and lows; repeatable")
LEVELS, YEARS = [0.01, 0.025], {"choose": ("2012", "2017"), "confirm": ("2018", "2100")}
window, standard = (250, "ewma") if study.quick else (1000, "gjr-std+gpd")
series, ranges = study.series_with_ranges(window + 1, 2)

# What each forecaster needs, its days between refits, and whether it forecasts ten days ahead.
FORECASTERS = {
    "returns": [
        ([standard, "gjr-std", "gjr-sstd", "egarch-sstd", "gas-std+gpd", "ewma", "hs"], 1, True),
        (["ms2-gjr-std+gpd@map"], 5, True),
        (["caviar", "gas-fz", "garch-fz"], 63, False),
    ],
    "range": [(["gjrx-std+gpd", "realgarch-std+gpd", "har-std+gpd"], 1, True)],
    "panel": [(["gjr-std+gpd@pooled"], 1, True), (["neural@pooled"], 1, False)],
    "panel and range": [([standard, "gjrx-std+gpd", "neural@pooled"], 1, True)],
}
if study.quick:
    FORECASTERS = {"returns": [([standard, "hs"], 1, False)]}


def forecasts_of(half: str, names: list[str]) -> pd.DataFrame:
    first, last = YEARS[half]
    whole = {name: y for name in names if len(y := series[name][:last]) > window}
    # Only a pooled model learns from what precedes the first window that is judged.
    recent = {name: y[-window - len(y[first:]) :] for name, y in whole.items()}
    tables = []
    for needs, groups in FORECASTERS.items():
        for number, (models, refit_every, ten_days) in enumerate(groups):
            run = jaxrisk.backtest(
                models,
                whole if "panel" in needs else recent,
                window,
                refit_every,
                LEVELS,
                horizons=[1, 10] if ten_days else 1,
                paths=2000,
                inputs=ranges if "range" in needs else None,
                combine=["average", "minimum-score"] if needs == "panel and range" else [],
                out=study.out / "runs" / f"{half}-{needs.replace(' ', '-')}-{number}",
            )
            rows = run.forecasts.dropna(subset="realized").query("date >= @first")
            if needs == "panel and range":
                rows = rows[~rows["model"].isin(models[:2])]
            tables.append(rows.assign(model=needs + ": " + rows["model"]))
    return pd.concat(tables, ignore_index=True)


def judged(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Tests are on each date's mean loss over the series, which allows for their dependence."""
    keys, base = ["horizon", "model"], f"returns: {standard}"
    tests = summarise(forecasts)
    losses = tests.groupby([*keys, "series"])["fz0"].mean()
    gains = losses.xs(base, level="model") - losses
    contest = compare(forecasts, pooled=True)
    rivals = [name for name in forecasts["model"].unique() if name != base]
    duels = pd.concat(
        compare(forecasts[forecasts["model"].isin([base, name])], draws=0, pooled=True)
        .groupby(["horizon", "level"], as_index=False)["dm_p"]
        .min()
        .assign(model=name)
        for name in rivals
    )
    return pd.DataFrame(
        {
            "gain": gains.groupby(keys).mean(),
            "better_on": (gains > 0).groupby(keys).sum(),
            "of": gains.groupby(keys).count(),
            "p_against_standard": duels.groupby(keys)["dm_p"].max(),
            "mcs_p": contest.groupby(keys)["mcs_p"].min(),
            "hit_ratio": tests.groupby(keys)["violation_ratio"].mean(),
        }
    ).sort_values(["horizon", "gain"], ascending=[True, False])


results = {}
for offset, half in enumerate(YEARS):
    results[half] = judged(forecasts_of(half, list(series)[offset::2]))
    study.table(half, results[half])

gains = pd.DataFrame({half: table["gain"] for half, table in results.items()}).dropna()
horizons = gains.index.unique("horizon")
axes = study.panels(len(horizons))
axes[0, 0].figure.set_figheight(4.6 * len(horizons))
for horizon, (axis,) in zip(horizons, axes, strict=True):
    label = f"Gain in mean FZ0 over {standard}, {horizon} day(s) ahead"
    gains.loc[horizon].sort_values("choose").plot.barh(ax=axis, xlabel=label, ylabel="")
    axis.set_xlim(left=max(axis.get_xlim()[0], -0.1))  # the worst would dwarf the rest
study.figure("gains", axes)
study.done()
