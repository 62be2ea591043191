"""Makatjane: a switching GAS model with six tails at 5 and 30 days, and the copula on a pair.

The first series takes the place of the Botswana index, and the second makes the pair. The default
is the S&P 500 and JPMorgan, from 2010 to 2022.
"""

import pandas as pd
from common import Study, stocks

import jaxrisk
from jaxrisk import report
from jaxrisk.evaluation import compare, forecast_errors, summarise

study = Study(__file__, __doc__, "two series, in one file or in two")
least = 300 if study.quick else 1000
pair = pd.DataFrame(study.series(least, 2, align=True)) if study.own_data else None
pair = stocks()[["SP500", "JPM"]]["2010":] if pair is None else pair.iloc[:, :2]
pair = pair[-least:] if study.quick else pair
y = pair.iloc[:, 0]

description = jaxrisk.describe(y, sweeps=0)
study.table("statistics", description.statistics)
study.table("tests", description.tests[["stat", "p"]])

base, tails = "ms2-gas-sstd", ["gev", "glo", "gpd", "lp3", "biexp", "wakeby"]
if study.quick:
    base, tails = "ewma", ["gpd"]
else:
    study.table("regime_test", jaxrisk.regime_test(base, y, replicates=39))
    fit = jaxrisk.fit(base, y, "em")
    study.table("estimates", fit.summary().table)
    study.table("regimes", fit.regimes)
    study.table("residuals", jaxrisk.describe(fit.std_residuals, sweeps=0).statistics)
    study.figure("regimes", report.plot_regimes(fit))

# The last 5% of days are judged. The combination learns its weights on 280 days before them.
judged, learning = len(y) // 20 + 30, 0 if study.quick else 280
run = jaxrisk.backtest(
    [base, *(f"{base}+{tail}" for tail in tails)],
    y,
    window=len(y) - judged - learning,
    horizons=[5, 30],
    paths=1000 if study.quick else 10_000,
    combine=["average", "minimum-score"],
)
forecasts = run.forecasts.dropna(subset="realized")
forecasts = forecasts[forecasts["date"] >= y.index[30 - judged]]
keys = ["horizon", "level", "model"]
shown = ["n", "hits", "uc_exact_p", "cc_exact_p", "dq_sim_p", "basel_zone", "verdict", "flagged"]
losses = compare(forecasts)[[*keys, "loss", "mcs_p"]]
study.table("backtests", pd.merge(summarise(forecasts)[keys + shown], losses).sort_values(keys))
errors = forecasts.groupby(keys).apply(lambda f: forecast_errors(f["realized"], f["var"]))
study.table("errors", errors.drop(columns="qlike"))
axes = study.panels(2)
for ax, horizon in zip(axes.flat, (5, 30), strict=True):
    report.plot_var(run, model=f"{base}+gpd", horizon=horizon, level=0.05, ax=ax)
study.figure("var", axes)

copulas = ["copula-t", "gas-copula-t", "ms2-gas-copula-t"]
copulas = ["copula-gaussian-ewma"] if study.quick else copulas
study.table("copulas", jaxrisk.select(copulas, pair, "bic", "em"))
fit = jaxrisk.fit(copulas[-1], pair, "em")
study.table("copula_estimates", fit.params)
study.table("copula_regimes", fit.regimes)
study.table("covar", fit.covar(pair.columns[1], level=0.05))
axes = study.panels(3)
report.plot_correlations(fit.correlations(), ax=axes[0, 0])
fit.tail_dependence().plot(ax=axes[1, 0], title="Lower tail dependence", legend=False, lw=0.8)
report.plot_regimes(fit, ax=axes[2, 0])
study.figure("copula", axes)
study.done()
