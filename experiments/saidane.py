"""Saidane (2022): the factorial hidden Markov volatility model and its rivals, on five currencies.

The ECB does not quote the Tunisian dinar, so by default the currencies are priced in rand. Your own
table takes the paper's weights if it has the same five columns and years, and equal ones otherwise.
"""

import numpy as np
import pandas as pd
from common import Study, currencies

import jaxrisk
from jaxrisk import report
from jaxrisk.evaluation import compare, coverage_error

# Shares of Tunisia's foreign debt in 2010, 2011 and 2012, each held through its year.
DEBT = pd.DataFrame(
    [[61.3, 14.3, 16.1, 2.4, 5.9], [56.8, 20.1, 15.3, 2.2, 5.6], [59.6, 18.9, 13.8, 2.6, 5.1]],
    pd.to_datetime(["2007-01-01", "2010-12-31", "2011-12-31"]),
    ["EUR", "USD", "JPY", "CHF", "GBP"],
)

study = Study(__file__, __doc__, "a table of two or more assets")
window = 100 if study.quick else 750
if study.own_data:
    returns = pd.DataFrame(study.series(2 * window, 2, align=True))[-2 * window :]
else:
    returns = currencies(DEBT.columns, "ZAR")[:"2012-12-30"][-2 * window :]
later = returns[-window:]
same = set(returns) == set(DEBT) and str(later.index[-1]).startswith("2012")
description = jaxrisk.describe(later, sweeps=0)
study.table("statistics", description.statistics)
study.table("tests", description.tests["p"].unstack(0))

candidates = [f"ms{k}-{kind}{q}" for kind in ("fhmv", "factor") for k in (1, 2, 3) for q in (1, 2)]
favourite = "factor1" if study.quick else "ms2-fhmv2"
study.table(
    "selection", jaxrisk.select([favourite] if study.quick else candidates, later, "bic", "em")
)
fit = jaxrisk.fit(favourite, later, "em")
study.table("estimates", fit.params)
study.table("regimes", fit.regimes)
study.table("variance_shares", fit.variance_shares())
axes = study.panels(3)
report.plot_regimes(fit, ax=axes[0, 0])
report.plot_variance_shares(fit.variance_shares(), ax=axes[1, 0])
report.plot_correlations(fit.implied_correlations(), ax=axes[2, 0])
study.figure("structure", axes)

# The paper's four, and its favourite forecast from the mixture of all regimes.
rivals = ["ms2-fhmv2-likeliest", "ms2-factor2-mix2", "fhmv2", "mvnormal"]
models = ["mvnormal"] if study.quick else [*(f"{name}-mc25000" for name in rivals), favourite]
levels = np.arange(1, 21) / 200
run = jaxrisk.backtest(
    models, returns, window, levels=levels, weights=DEBT / 100 if same else None, method="em"
)
summary = run.summary()
shown = ["model", "level", "n", "hits", "first_hit", "uc_p", "ind_p", "cc_p", "flagged"]
study.table("backtests", summary[shown])
passed = (summary[["uc_p", "ind_p", "cc_p"]] > 0.05).all(axis=1).groupby(summary["model"]).sum()
errors = coverage_error(summary).droplevel(["series", "horizon"])
study.table("coverage", pd.DataFrame({"S": errors, "levels_passed": passed}))
tails = run.forecasts[run.forecasts["level"].isin([0.01, 0.05])]
study.table("losses", compare(tails)[["level", "model", "loss", "mcs_p"]])
axes = study.panels(2)
report.plot_hit_rates(run, ax=axes[0, 0])
report.plot_var(run, model=models[0], level=0.01, ax=axes[1, 0])
study.figure("backtests", axes)
study.done()
