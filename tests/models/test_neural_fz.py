"""The network that gives VaR and ES directly."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk.models import NeuralFZ, core
from jaxrisk.window import Window

LEVELS, HORIZONS = (0.001, 0.01, 0.02, 0.025, 0.05, 0.1, 0.2, 0.4), (1, 3, 10, 40)


@pytest.mark.parametrize("seed", range(3))
def test_levels_never_cross_whatever_the_weights(seed):
    rng, y = np.random.default_rng(seed), jaxrisk.load("sp500").to_numpy()[-200:]
    model = jax.tree.map(lambda a: a + 0.2 * rng.normal(size=a.shape), NeuralFZ(inputs=()))

    @eqx.filter_jit
    def risk(model, y):
        state = core.absorb(model, jaxrisk.Window.of(y))[0]
        return model.risk(state, LEVELS, HORIZONS), model.risk(state, (0.02,), (3,))

    (var, es), alone = jax.device_get(risk(model, y))
    assert (np.diff(var) > 0).all()
    assert (np.diff(es) > 0).all()
    assert (es < var).all()
    assert (var < 0).all()
    np.testing.assert_allclose(np.ravel(alone), [var[1, 2], es[1, 2]], rtol=1e-5)
    np.testing.assert_allclose(var[3], 2 * var[2], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["long", "short"])
def test_it_learns_the_tail_of_skewed_returns(side):
    rng, law = np.random.default_rng(0), stats.skewnorm(-4)
    panel = {str(k): (k + 1) * (law.rvs(2500, rng) - law.mean()) for k in range(8)}
    rows = jaxrisk.forecast("neural-fz@pooled", panel, levels=0.025, side=side)
    true = law.ppf(0.025 if side == "long" else 0.975) - law.mean()
    assert set(rows["status"]) == {"ok"}
    assert (rows["var"] / np.arange(1, 9)).mean() == pytest.approx(true, rel=0.08)


@pytest.mark.slow
def test_a_fit_forecasts_saves_and_reopens(tmp_path):
    fit = jaxrisk.fit("neural-fz@pooled", jaxrisk.load("sp500")[-800:])
    assert "neural-fz" in str(fit.summary())
    fit.save(tmp_path / "fit.json")
    again = jaxrisk.open_fit(tmp_path / "fit.json")
    np.testing.assert_allclose(*(each.forecast(0.025, (1, 10))["es"] for each in (fit, again)))


def test_a_quiet_spell_keeps_the_size_of_moves_and_an_ended_halt_leaves_no_flag(x64):
    rng = np.random.default_rng(0)
    y = 5.0 * rng.choice([-1, 1], 700) * (rng.random(700) < 0.2)
    y[100:200], y[-40:] = 0, 0
    model = jaxrisk.models.NeuralFZ(inputs=())
    state, status = core.absorb(model, Window.of(y))
    assert status == 0
    assert model.risk(state, [0.01], [1]).var.item() < -4


def test_a_huge_rise_raises_the_risk_whatever_the_weights(x64):
    y = np.append(np.random.default_rng(0).normal(0, 0.5, 699), 23.0)
    model = jaxrisk.models.NeuralFZ(inputs=())
    model = model._with(intercept=model.intercept - 1)
    assert model.risk(core.absorb(model, Window.of(y))[0], [0.01], [1]).var.item() < -5
