"""CAViaR and the FZ0 models, against loops by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from support import once

import jaxrisk
from jaxrisk.evaluation.losses import fz0_loss
from jaxrisk.models import GARCHFZ, GASFZ, CAViaR, as_model, core
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.window import Window

LEVEL = 0.05
STEPS = {
    "as": lambda q, y, s: 0.08 + (0.15 + 0.1 * (y < 0)) * abs(y) + 0.88 * q,
    "sav": lambda q, y, s: 0.08 + 0.15 * abs(y) + 0.88 * q,
    "ig": lambda q, y, s: np.sqrt(0.08 + 0.15 * y * y + 0.88 * q * q),
    "adaptive": lambda q, y, s: q + 0.5 * (expit(-10 * (y + q) / s) - LEVEL),
}


@pytest.fixture(scope="module")
def y(sp500):
    return sp500[-800:].to_numpy()


@once
def loss_and_forecast(model, y):
    """On a padded window, as in an expanding backtest."""
    window = Window.of(jnp.concatenate([y, np.full(20, -9.0)]), count=len(y))
    return -model.loglik(window), model.predict(core.absorb(model, window)[0])


def sizes(step, y):
    path = [-np.sort(y[:300])[14]]
    for value in y:
        path.append(step(path[-1], value, y.std()))
    return np.array(path[:-1]), path[-1]


@pytest.mark.parametrize("form", STEPS)
def test_caviar_matches_a_loop(form, y, x64):
    q, last = sizes(STEPS[form], y)
    loss, (var, es) = loss_and_forecast(CAViaR(form, level=LEVEL), y)
    assert loss == pytest.approx(((LEVEL - (y < -q)) * (y + q)).sum(), rel=1e-11)
    assert var == pytest.approx(-last, rel=1e-11)
    # The start counts as one more day, whose ES is 1.2 times its VaR.
    excess = (np.maximum(-q - y, 0).sum() / LEVEL + 0.2 * q[0]) / (q.sum() + q[0])
    assert es == pytest.approx(-last * (1 + excess), rel=1e-11)


def test_the_fz0_models_match_loops(y, x64):
    q, _ = sizes(lambda q, y, s: np.sqrt(0.1 + 0.3 * y * y + 0.9 * q * q), y)
    found = loss_and_forecast(GARCHFZ(level=LEVEL), y)[0]
    assert found == pytest.approx(fz0_loss(y, -q, -1.35 * q, LEVEL).sum(), rel=1e-11)
    factor, path = 0.0, []
    for value in y:
        path.append((var := -1.2 * np.exp(factor), es := -1.8 * np.exp(factor)))
        factor = 0.98 * factor + 0.005 * ((value <= var) * value / LEVEL - es) / es
    found = loss_and_forecast(GASFZ(a=-1.2, b=-1.8, level=LEVEL), y)[0]
    assert found == pytest.approx(fz0_loss(y, *np.array(path).T, LEVEL).sum(), rel=1e-11)


@pytest.mark.parametrize(
    "name",
    [
        "caviar",
        "gas-fz",
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in ("caviar-ig", "caviar-adaptive", "garch-fz")
        ),
    ],
)
def test_any_parameters_give_an_ordered_forecast_that_scales_with_the_unit(name, y, x64):
    assert as_model(name).default_name() == name
    space = ParameterSpace(as_model(name)._with(level=np.array(LEVEL)))

    @once
    def forecast(u, y):
        window = Window.of(y)
        model = space.decode(u, window)
        return model.predict(core.absorb(model, window)[0])

    for u in np.random.default_rng(0).random((20, space.size)):
        var, es = forecast(u, y[:100])
        assert es < var < 0
        np.testing.assert_allclose(forecast(u, y[:100] / 128), [var / 128, es / 128], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["caviar-ig", "garch-fz"])
def test_the_var_and_es_of_a_simulated_garch_are_recovered(name):
    rng, variance, y = np.random.default_rng(0), 1.0, []
    for z in rng.normal(size=20_000):
        y.append(variance**0.5 * z)
        variance = 0.05 + 0.1 * y[-1] ** 2 + 0.85 * variance
    row = jaxrisk.fit(name, np.array(y)).forecast(0.05).iloc[0]
    np.testing.assert_allclose(
        [row["var"], row["es"]], np.array([-1.645, -2.063]) * variance**0.5, rtol=0.05
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [("caviar-std", "CAViaR form"), ("ar1-caviar", "no mean"), ("caviar+gpd", "no law")],
)
def test_what_a_loss_cannot_take_is_refused(name, message):
    with pytest.raises(jaxrisk.InputError, match=message):
        as_model(name)
