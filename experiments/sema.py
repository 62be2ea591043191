"""Sema, Konte and Diongue (2021): twelve models of the S&P 500, before and during COVID-19.

Each posterior is sampled once for each period, from all earlier returns, and then filters the
period. Your own series is split in the paper's proportions.
"""

import numpy as np
import pandas as pd
from common import Study, stocks

import jaxrisk
from jaxrisk import report
from jaxrisk.evaluation import compare, summarise

study = Study(__file__, __doc__, "one series")
y = stocks()["SP500"]["2012-01-19":"2020-12-29"] if not study.own_data else None
y = next(iter(study.series(300).values())) if y is None else y
y = (y[-300:] if study.quick else y) / np.log(10)  # the paper's logarithms are to base 10
study.table("statistics", jaxrisk.describe(y, sweeps=0).statistics)

first, second = round(len(y) * 1490 / 2251), round(len(y) * 1999 / 2251)
laws = ("norm", "std", "ged", "stable")
models = [f"zero-{kind}-{law}" for kind in ("gray2-gjr", "gjr", "garch") for law in laws]
models = ["zero-garch-norm"] if study.quick else models
favourite, single = (models[0], models[0]) if study.quick else (models[3], models[7])
sampling = {"method": "smc"} | ({"particles": 128} if study.quick else {})
ranking = jaxrisk.select(models, y[:first], "evidence", **sampling)
study.table("evidence", ranking[["model", "status", "log_evidence", "log_evidence_se", "dic"]])
run = jaxrisk.backtest(models, y, first, second - first, 0.05, expanding=True, **sampling)
study.table("statuses", run.fits.groupby("status").size().rename("fits"))

forecasts = run.forecasts.dropna(subset="realized")
during = forecasts["date"] >= y.index[second]
forecasts = forecasts.assign(series=np.where(during, "during COVID-19", "before COVID-19"))
shown = ["hits", "violation_ratio", "var_volatility", "uc_p", "ind_p", "cc_p", "flagged"]
keys = ["series", "model"]
losses = compare(forecasts, "quantile_loss")[[*keys, "loss", "mcs_p"]]
study.table("backtests", pd.merge(summarise(forecasts)[[*keys, "n", *shown]], losses))

axes = study.panels(2, 2)
for row, (_, rows) in zip(axes, forecasts.groupby("series"), strict=True):
    for ax, model in zip(row, (favourite, single), strict=True):
        report.plot_var(rows[rows["model"] == model], level=0.05, ax=ax)
study.figure("var", axes)

if not study.quick:
    fit = jaxrisk.fit(favourite, y, "smc")
    study.table("posterior", fit.diagnostics)
    study.table("regimes", fit.regimes)
    study.figure("regimes", report.plot_regimes(fit))
study.done()
