"""One regime or two, the highest maximum or a sticky one, a GPD tail or none, daily or monthly?

Twelve ways of forecasting are ranked by FZ0 on every other series, and the winner is then judged on
the rest. The default is 20 series, forecast on their last 1,260 days up to 2022.
"""

import pandas as pd
from common import Study, currencies, stocks

import jaxrisk
from jaxrisk.evaluation import compare, summarise

study = Study(__file__, __doc__, "two or more series; repeatable")
window, days = (250, 60) if study.quick else (1000, 1260)
if study.own_data:
    series = study.series(window + days, 2)
else:
    rates = currencies(["USD", "JPY", "GBP", "CHF", "ZAR"], "EUR")[:"2022"]
    series = dict(stocks().iloc[:, :15].items()) | dict(rates.items())
series = {name: y[-window - days :] for name, y in series.items()}
halves = {"choose": list(series)[::2], "confirm": list(series)[1::2]}

ways = {"one": ("gjr-std", "mle"), "two": ("ms2-gjr-std", "mle"), "sticky": ("ms2-gjr-std", "map")}
spacings = {"daily": 1, "monthly": 21}
if study.quick:
    ways, spacings = {"one": ("ewma", "mle")}, {"daily": 1}
tables, maxima = [], {}
for way, (model, method) in ways.items():
    for spacing, every in spacings.items():
        names = {model: f"{way} {spacing}", f"{model}+gpd": f"{way}+gpd {spacing}"}
        out = study.out / "runs" / f"{way}-{spacing}"  # the same command again resumes
        run = jaxrisk.backtest(
            list(names), series, window, every, [0.01, 0.025], method=method, out=out
        )
        tables.append(run.forecasts.assign(model=run.forecasts["model"].map(names)))
        fits = run.fits[run.fits["model"] == model]
        estimates = pd.DataFrame(fits["parameters"].tolist())
        briefest = 1 / (1 - estimates.reindex(columns=["p_11", "p_22"]).min(axis=1))
        maxima[names[model]] = {
            "mean_loglik": fits["loglik"].mean(),
            "median_days_in_briefer_regime": briefest.median(),
            "share_under_two_days": (briefest < 2).mean(),
            "share_ok": (fits["status"] == "ok").mean(),
        }
study.table("maxima", pd.DataFrame(maxima).T)
forecasts = pd.concat(tables, ignore_index=True)

results = {}
for half, names in halves.items():
    rows = forecasts[forecasts["series"].isin(names)]
    pooled, each, tests = compare(rows, pooled=True), compare(rows), summarise(rows)
    keys = ["level", "model"]
    results[half] = pooled.set_index(keys)[["loss", "dm_p", "mcs_p"]].assign(
        series_in_set=each.assign(kept=each["mcs_p"] > 0.1).groupby(keys)["kept"].sum(),
        series_passed=tests.assign(ok=tests["verdict"] == "pass").groupby(keys)["ok"].sum(),
        hit_ratio=tests.groupby(keys)["violation_ratio"].mean(),
    )
    study.table(half, results[half])

loss = pd.DataFrame({half: t["loss"].groupby("model").mean() for half, t in results.items()})
loss = (loss - loss.min()).sort_values("choose", ascending=False)
study.table("ranking", loss[::-1].assign(confirmed_rank=loss["confirm"].rank()))
axes = study.panels(1)
axes[0, 0].figure.set_figheight(5)
loss.plot.barh(ax=axes[0, 0], xlabel="Mean FZ0 above the best, at 1% and 2.5%", ylabel="")
study.figure("ranking", axes)
study.done()
