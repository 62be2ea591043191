"""`jaxrisk models`."""

import argparse

_CATALOGUE = """\
If in doubt, give backtest or forecast the name recommended: it chooses from your data.

A model of one series is named [mean-][msK-]dynamics-law[+tail], as in ar1-ms2-gjr-sstd+gpd.

mean       (none)             a constant, common to all regimes
           zero               no mean
           ar1 ma1 arma11     any orders; above nine, as in arma12.1
           arima011           with differencing
           sarima101.011.5    seasonal: pdq.PDQ.season
           x arx1 armax11     with the inputs of --input as regressors
           inmean varinmean   plus a premium on volatility or variance, as in ar1-inmean

regimes    ms2 ms3            Markov switching; each regime runs its own recursion (Haas et al.)
           gray2 klaassen2    recursions that start each day from an average variance
           msx2               transition probabilities that follow the inputs of --input
           ms2-const ms2-ar1  a mean for each regime

dynamics   garch              variance from squared returns
           gjr                with a leverage term
           egarch             log variance, from standardised returns
           tgarch             standard deviation, from absolute returns
           garch21 gjr22      other orders: lags of news, then of variance; also egarch, tgarch
           aparch             an estimated power of the volatility, with leverage
           igarch figarch     integrated, and fractionally integrated
           cgarch             a slow trend and a fast component
           realgarch har      from the input rv, or else range; realgarch12 for other orders
           garchx gjrx        with the inputs of --input in the variance
           egarchx            with them in the log variance
           gas gaslev         score-driven scale, without and with leverage

law        norm snorm         normal, and skewed
           std sstd           Student's t, and skewed
           ged sged           generalised error, and skewed
           skewt jsu          Hansen's skewed t, Johnson's SU
           stable             alpha-stable

tail       gpd gev glo        generalised Pareto, extreme value and logistic
           lp3 biexp wakeby   log-Pearson III, bi-exponential, Wakeby
           fhs                the residuals themselves
           gpd90 gev21        with a threshold in percent, or a block size

before all thin-              days without a move as an atom at zero, as in thin-gjr-std+gpd
           root-              beyond one day by the root of time, not by simulation

baselines  hs normal ewma     historical simulation, constant normal, RiskMetrics
network    neural neural-std  running means of returns and any inputs; best as neural@pooled
           neural-fz          VaR and ES at any horizon, by the FZ0 loss; as neural-fz@pooled
extremes   gev gpd gas-gev    static laws of losses, and a score-driven GEV (which takes a mean)
by a loss  caviar             VaR by the quantile loss, with an ES; an asymmetric slope
           caviar-sav         or a symmetric one; also caviar-ig and caviar-adaptive
           gas-fz garch-fz    VaR and ES by the FZ0 loss

A portfolio model takes several columns, and --weights. MARGIN is any name above (default gjr-std).

copulas    [msK-][gas-]copula-FAMILY[-MARGIN]   gaussian t clayton gumbel frank
                                                or rotated, as in clayton180
           dcc[-MARGIN]                         dynamic conditional correlation
           dcc@composite                        the same for hundreds of assets, with gaps
           adcc[-MARGIN]                        asymmetric DCC: joint falls count for more
virtual    virtual virtualx                     one series, from today's weights; x reads inputs
           virtual-dcc virtualx-dcc             its mean with dcc@composite
history    fhs[-MARGIN]                         filtered historical simulation, likewise
factors    [msK-]fhmvQ                          Q latent factors with GQARCH variances
           [msK-]factorQ[-mixM]                 constant variances, with M mixture components
           mvnormal                             a constant normal law
           -likeliest -mc25000                  suffixes: one regime only; VaR by simulation

MODEL@METHOD gives one model a method of its own, as in ms2-gjr-std@map.
MODEL@pooled estimates one set of parameters for all the series.

Examples: gjr-std  zero-ms2-egarch-sged  ms2-gas-sstd+gpd  ms2-gas-copula-t  ms2-fhmv2"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add nothing, as this command takes no arguments."""


def run(args: argparse.Namespace) -> None:
    print(_CATALOGUE)
