"""Korkpoe (2020): one regime or two in Bayesian GARCH models, market by market.

Each market is cut to its last 1,548 returns, the thesis's length, so all share their compilation.
The default market is the S&P 500 up to 2017.
"""

import pandas as pd
from common import Study, stocks

import jaxrisk
from jaxrisk import report
from jaxrisk.models import model_grid

study = Study(__file__, __doc__, "a market's index; repeatable")
days, window = (300, 250) if study.quick else (1548, 1000)
markets = study.series(days) if study.own_data else {"SP500": stocks()["SP500"][:"2017"]}
markets = {name: y[-days:] - y[-days:].mean() for name, y in markets.items()}

description = jaxrisk.describe(markets, sweeps=20 if study.quick else 500)
study.table("statistics", description.statistics)
study.table("tests", description.tests["p"].unstack(0))
study.table("correlations", description.correlations)
study.table("monthly_volatility", description.monthly_volatility["volatility"].unstack(0))

parts = {"dynamics": ["garch"], "laws": ["norm"]} if study.quick else {}
models = model_grid(regimes=[1, 2], means=["zero"], **parts)
particles = {"particles": 128} if study.quick else {}
rankings = {name: jaxrisk.select(models, y, "evidence", **particles) for name, y in markets.items()}
ranking = pd.concat(rankings, names=["market", "rank"]).reset_index()
study.table("dic", ranking.pivot(index="model", columns="market", values="dic"))
study.table("evidence", ranking.pivot(index="model", columns="market", values="log_evidence"))
study.table("sampling", ranking[["market", "model", "status", "log_evidence_se", "ess_min"]])

ranking["regimes"] = 1 + ranking["model"].str.contains("ms2")
best = ranking.groupby(["market", "regimes"]).head(1)
study.table("best", best[["market", "regimes", "model", "status", "log_evidence", "dic"]])
by_regimes = {"probability": "sum", "dic": "min"}
study.table("regimes", ranking.groupby(["market", "regimes"]).agg(by_regimes))


def examine(name: str) -> tuple:
    """The posterior of the market's best switching model, and backtests of its two best."""
    pair = best[best["market"] == name].sort_values("regimes")["model"].tolist()
    fit = jaxrisk.fit(pair[1], markets[name], "smc", devices=1, **particles)
    rivals = [*([] if study.quick else pair), "normal", "hs"]
    options = {"refit_every": 5, "method": "map", "devices": 1}
    run = jaxrisk.backtest(rivals, {name: markets[name]}, window, **options)
    return name, fit, fit.regimes, rivals, run


summaries = []
for number, (name, fit, regimes, rivals, run) in enumerate(study.each(examine, markets), 1):
    study.table(f"posterior_{number}", fit.diagnostics.assign(market=name, model=fit.model.name))
    study.table(f"regimes_{number}", regimes.assign(acceptance=fit.acceptance_rate))
    summaries.append(run.summary())
    axes = study.panels(3, 2)
    description.change_points[name].dropna().plot(ax=axes[0, 0], title="Probability of a change")
    report.plot_qq(markets[name], ax=axes[0, 1])
    report.plot_volatility(fit, ax=axes[1, 0])
    report.plot_regimes(fit, ax=axes[1, 1])
    for model, ax in zip(rivals, axes[2], strict=False):
        report.plot_var(run, model=model, level=0.05, ax=ax)
    study.figure(f"market_{number}", axes)
shown = ["series", "model", "level", "n", "hits", "dq_p", "dq_sim_p", "fz0", "flagged"]
study.table("backtests", pd.concat(summaries, ignore_index=True)[shown])
study.done()
