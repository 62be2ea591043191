"""What results say of a model that explains its measure, or whose chain follows inputs."""

import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk.models import core


def test_what_would_mislead_is_refused(sp500, ranges):
    y = sp500[-300:]
    with pytest.raises(jaxrisk.InputError, match="loglik_returns"):
        jaxrisk.select(["realgarch-std", "gjr-std"], y, inputs=ranges)
    with pytest.raises(jaxrisk.InputError, match="inputs as given"):
        jaxrisk.regime_test("ms2-realgarch-std", y, inputs=ranges)
    for name in ("msx2-garch-norm", "ms2-realgarch-norm"):
        with pytest.raises(jaxrisk.InputError, match="and EM"):
            jaxrisk.fit(name, y, "em", inputs=ranges)


@pytest.mark.slow
def test_the_comparable_likelihood_is_shown(sp500, ranges):
    fit = jaxrisk.fit("zero-realgarch-norm", sp500[-300:], inputs=ranges)
    expected = stats.norm.logpdf(fit.returns, 0, fit.volatility).sum()
    assert fit.loglik_returns == pytest.approx(expected)
    assert f"{expected:.4f}" in fit.summary()
    with pytest.raises(jaxrisk.InputError, match="a scenario"):
        fit.forecast(horizons=5, scenario={"range": 3.0})


@pytest.mark.slow
def test_a_fit_smooths_with_each_date_s_transitions(sp500, ranges, x64):
    fit = jaxrisk.fit("zero-msx2-garch-norm", sp500[-500:], inputs=ranges, starts=4)
    expected = core.regime_paths(fit.model, fit.sample.window)[1]
    np.testing.assert_allclose(fit.smoothed_probabilities, expected, atol=1e-10)
