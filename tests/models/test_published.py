"""Published estimates, on the files in the folder JAXRISK_PUBLISHED_DATA."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal
from support import once, published

import jaxrisk
from jaxrisk.models import APARCH, GARCH, GASFZ, CAViaR, Constant, RealGARCH, WithMean, core

pytestmark = pytest.mark.slow


class FromPublishedStart(RealGARCH):
    """log h is given on the first scored day. The measure before it is still due at its lag."""

    __init__ = RealGARCH.__init__

    def init(self, window):
        before = np.log(100 * published("spy_realised")["SPY_RK"].iloc[2])
        level = jnp.full_like(window.mean, -0.28921)
        return super().init(window)._replace(level=level, due=(self.gamma[1] * before,))


def test_realised_garch_of_hansen_huang_and_shek(x64):
    table = 100 * published("spy_realised")[3:1495]
    y, x = table["SPY_OC"], table["SPY_RK"].to_frame("rv")
    fit = jaxrisk.fit(FromPublishedStart(gamma=2), y, inputs=x)
    of_returns = once(core.returns_loglik)(fit.model, fit.sample.window)
    print(fit.loglik, of_returns, fit.params.to_dict())
    expected = [0.70121, 0.45068, -0.17604, 1.03749, 0.04125, -0.17999, -0.06781, 0.07016]
    np.testing.assert_allclose(fit.params, [*expected, 0.14537**0.5], atol=5e-4)
    np.testing.assert_allclose([fit.loglik, of_returns], [-2388.75, -1710.34], atol=0.02)
    usual = jaxrisk.fit("zero-realgarch12-norm", y, inputs=x)
    assert usual.loglik == pytest.approx(-2388.75, abs=0.05)


@pytest.mark.parametrize(
    ("form", "level", "losses"),
    [
        ("as", 0.01, {"GM": 169.22, "IBM": 179.40, "SP500": 105.82}),
        ("as", 0.05, {"GM": 548.31, "IBM": 515.58, "SP500": 300.82}),
        ("sav", 0.01, {"GM": 172.04, "SP500": 109.68}),
    ],
)
def test_caviar_of_engle_and_manganelli(form, level, losses):
    table = published("caviar")[:2892]
    for name, loss in losses.items():
        fit = jaxrisk.fit(CAViaR(form, level=level), table[name].to_numpy())
        assert 2892 * fit.loss.item() < loss + 0.01  # the table's last digit


def test_ibm_s_symmetric_caviar_reaches_the_least_loss_there_is():
    """The published 182.32 is below it. For a given beta, the problem is a linear programme."""
    y = published("caviar")["IBM"][:2892].to_numpy()

    def least(beta):
        columns = signal.lfilter([0, 1], [1, -beta], [np.ones_like(y), np.abs(y)])
        target = y - np.sort(y[:300])[2] * beta ** np.arange(len(y))
        return -optimize.linprog(-target, A_eq=columns, b_eq=[0, 0], bounds=(-0.99, 0.01)).fun

    exact = min(map(least, 1 - np.geomspace(0.001, 1, 40)))
    assert exact - 0.05 < 2892 * jaxrisk.fit(CAViaR("sav", level=0.01), y).loss.item() <= exact


def test_the_one_factor_model_of_patton_ziegel_and_chen():
    y = published("pzc_sp500")["ret"]
    fit = jaxrisk.fit(GASFZ(level=0.05), y[:"1999"])
    assert fit.loss.item() <= 0.603


class GARCHFromPresample(GARCH):
    """The benchmarks put the day before the sample, and not its first day, at the mean."""

    def init(self, window):
        state = super().init(window)
        return state._replace(level=self.omega + self.persistence * state.level)


class APARCHFromPresample(APARCH):
    def init(self, window):
        state = super().init(window)
        return state._replace(level=self.next_level(state.level, window.values).mean())


FIORENTINI = [-0.00619041, 0.0107613, 0.153134, 0.805974]
LAURENT = [0.04016, 0.04028, 0.15189, 0.46892, 0.84713, 1.33403]


@pytest.mark.parametrize(
    ("model", "name", "expected", "tolerance"),
    [
        (GARCHFromPresample(), "dem2gbp", FIORENTINI, 1e-5),
        (GARCH(), "dem2gbp", FIORENTINI, 1e-3),
        (APARCHFromPresample(), "nikkei", LAURENT, 1e-4),
        (APARCH(), "nikkei", LAURENT, 1e-2),
    ],
)
def test_the_benchmarks_of_garch_and_aparch(model, name, expected, tolerance):
    fit = jaxrisk.fit(WithMean(Constant(), model), published(name)["ret"].to_numpy())
    print(name, np.abs(fit.params - expected).max(), fit.params.to_dict())
    np.testing.assert_allclose(fit.params, expected, atol=tolerance, rtol=0)
