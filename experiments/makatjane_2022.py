"""Makatjane (2022): SARIMA-GAS-GEV beside its parts, and bootstrap return levels.

The default is the S&P 500 on the paper's dates, tested from 6 April 2020. Your own series is split
in the same proportions.
"""

import pandas as pd
from common import Study, stocks

import jaxrisk
from jaxrisk import report
from jaxrisk.evaluation import compare, extreme_day_calls, summarise
from jaxrisk.models import as_model

study = Study(__file__, __doc__, "one series")
y = stocks()["SP500"]["2010-01-04":"2021-06-30"] if not study.own_data else None
y = next(iter(study.series(700).values())) if y is None else y
y = y[-700:] if study.quick else y
training = y[: round(len(y) * 2581 / 2893)]
description = jaxrisk.describe(training, sweeps=0, trend=True)
study.table("statistics", description.statistics)
study.table("tests", description.tests[["stat", "p"]])

mean = "sarima100.100.240"
hybrid = "gev" if study.quick else f"{mean}-gas-gev"
sarima = as_model(f"{mean}-garch-norm").fix(alpha=0.0, beta=0.0).named(mean)
models = ["ewma", hybrid] if study.quick else [sarima, "gas-sstd", "gev", hybrid]

fit = jaxrisk.fit(hybrid, training)
study.table("estimates", fit.summary().table)
if not study.quick:
    posterior = jaxrisk.fit(hybrid, training, "ram")
    study.table("posterior", posterior.diagnostics)
    study.figure("traces", report.plot_traces(posterior))

# Return levels of the last training day's law, and of a law that does not move.
levels = {hybrid: fit.bootstrap(50 if study.quick else 1500, interval=0.99).return_levels()}
if not study.quick:
    gas = jaxrisk.fit("gas-sstd", training).bootstrap(1500, "fixed", interval=0.99)
    static = jaxrisk.fit("gev", training).bootstrap(1500, interval=0.99)
    levels |= {"gas-sstd": gas.return_levels(), "gev": static.return_levels()}
study.table("return_levels", pd.concat(levels, names=["model", "row"]).droplevel("row"))
study.figure("return_levels", report.plot_return_levels(levels[hybrid]))

# Daily refits on all earlier returns. The later half of the sample is forecast, for the folds.
run = jaxrisk.backtest(models, y, len(y) // 2 + 32, expanding=True, crps=True)
forecasts = run.forecasts.dropna(subset="realized")
test = forecasts[forecasts["date"] > training.index[-1]]
periods = pd.concat([test.assign(series="test"), forecasts.assign(series="later half")])
shown = ["series", "level", "model", "n", "hits", "dq_sim_p", "tail_risk_sim_p", "fz0", "flagged"]
study.table("backtests", summarise(periods)[shown].sort_values(shown[:2], kind="stable"))

scores = [name for name in periods if name.startswith("crps")]
days = periods[periods["level"] == 0.01]
contests = pd.concat(
    {score: compare(days, score, draws=0) for score in scores}, names=["score", ""]
)
contests = contests.reset_index("score")
for name, value in (("crps", "loss"), ("crps_p", "dm_p")):
    study.table(name, contests.pivot(index=["series", "score"], columns="model", values=value))

at_5 = forecasts[forecasts["level"] == 0.05].set_index("date").groupby("model")
folds = at_5.apply(lambda rows: extreme_day_calls(rows["realized"], rows["var"], folds=10))
study.table("folds", folds)
study.table("cross_validation", folds.loc[:, "precision":].groupby("model").mean())
study.figure("var", report.plot_var(run, model=hybrid, level=0.01))
study.done()
