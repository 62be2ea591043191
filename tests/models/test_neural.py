"""The network that ships as a model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk
from jaxrisk.distributions import Normal
from jaxrisk.models import Neural, as_model
from jaxrisk.models.core.filtering import pointwise_loglik
from jaxrisk.models.volatility.neural import HALF_LIVES


def test_the_likelihood_is_that_of_the_filter_in_any_unit(x64, sp500, ranges):
    y = sp500[-100:]
    x = {"range": ranges["range"][y.index].to_numpy(), "rate": np.linspace(-1, 2, len(y))}
    model = Neural(Normal(), inputs=list(x))
    window = jaxrisk.Window.of(y.to_numpy(), inputs=x)
    small = jaxrisk.Window.of(y.to_numpy() / 100, inputs={k: v / 1e4 for k, v in x.items()})
    expected = float(pointwise_loglik(model, window).sum())
    assert float(model.loglik(small)) - len(y) * np.log(100) == pytest.approx(expected)


def test_without_weights_it_is_an_exponential_mean(x64, sp500):
    y = sp500[-100:].to_numpy()
    model = Neural(Normal()).fix(drift=0.0, direct=np.zeros((1, 22)), output=np.zeros((1, 4)))
    squares = pd.Series(np.r_[[np.mean(y**2)] * 2, y**2])
    variance = squares.ewm(halflife=HALF_LIVES[-1]).mean().to_numpy()[1:-1]
    expected = stats.norm.logpdf(y, scale=np.sqrt(variance)).sum()
    assert float(model.loglik(y)) == pytest.approx(expected, rel=5e-5)  # the floor


def test_names():
    assert [as_model(name).default_name() for name in ("neural", "neural-std")] == [
        "neural",
        "neural-std",
    ]
    for name, cause in (("ar1-neural", "no prefix"), ("neural-stable", "have a variance")):
        with pytest.raises(jaxrisk.InputError, match=cause):
            as_model(name)


@pytest.mark.slow
def test_a_fit_can_be_saved_and_simulated(sp500, ranges, tmp_path):
    fit = jaxrisk.fit("neural", sp500[-1000:], inputs=ranges)
    assert fit.status == "ok"
    fit.save(tmp_path / "fit.json")
    one, ten = jaxrisk.open_fit(tmp_path / "fit.json").forecast(0.01, [1, 10], paths=2000)["var"]
    assert one == pytest.approx(fit.forecast(0.01)["var"].item())
    assert 2 < ten / one < 5


@pytest.mark.slow
def test_pooled_forecasts_are_near_the_true_quantiles():
    shocks = np.random.default_rng(0).standard_t(6, (1500, 8)) / np.sqrt(1.5)
    volatility, h = np.empty_like(shocks), np.ones(8)
    for day, z in enumerate(shocks):
        volatility[day] = np.sqrt(h)
        h = 0.02 + h * (0.9 + (0.03 + 0.1 * (z < 0)) * z**2)
    run = jaxrisk.backtest("neural@pooled", volatility * shocks, levels=0.025, pool_every=1000)
    rows = run.forecasts.dropna(subset="realized")
    true_scale = volatility[1000:].T.ravel() / np.sqrt(1.5)
    chances = stats.t.cdf(rows["var"] / true_scale, 6)
    assert chances.mean() == pytest.approx(0.025, rel=0.15)
    assert np.corrcoef(rows["var"], true_scale)[0, 1] < -0.9
