"""`constrain` and `unconstrain`, as a researcher's own loop uses them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk
from jaxrisk.models import as_model
from jaxrisk.parameters import constrain, unconstrain
from jaxrisk.parameters.leaves import parameter_values

Y = np.random.default_rng(0).standard_t(6, 200)


def test_a_round_trip_keeps_the_model_and_its_restrictions(x64):
    model = as_model("ms2-garch-std").fix(alpha_1=0.02).share("nu")
    free = jax.jit(lambda y: unconstrain(model, y))(Y)
    assert sorted(free.values) == [
        "alpha_2",
        "beta_1",
        "beta_2",
        "mu",
        "nu",
        "omega_1",
        "omega_2",
        "p",
    ]
    assert len(jax.tree.leaves(free)) == 8
    back = jax.jit(constrain)(free, Y)
    assert parameter_values(back) == pytest.approx(parameter_values(model), abs=1e-12)


def test_defaults_serve_for_returns_in_any_unit(x64):
    percent, decimal = (
        jax.jit(unconstrain)(as_model("gjr-std"), Y / Y.std() / s) for s in (1, 100)
    )
    assert decimal.values["omega"] == pytest.approx(percent.values["omega"])


@jax.jit
def _moved(z):
    free = unconstrain(as_model("zero-gjr-std"), Y)
    model = constrain(jax.tree.unflatten(jax.tree.structure(free), list(z)), Y)
    return model, model.loglik(Y)


@given(st.lists(st.floats(-1e3, 1e3), min_size=5, max_size=5))
def test_any_numbers_give_an_admissible_model(z):
    with jax.enable_x64(True):
        model, loglik = _moved(jnp.array(z))
        assert model.persistence < 1
        assert min(model.omega, model.alpha, model.alpha + model.gamma, model.beta) >= -1e-12
        assert -np.inf < loglik < 0


def test_gradients_over_a_batch_of_series_match_differences(x64):
    series, model = np.stack([Y, 2 * Y[::-1]]), as_model("gjr-norm")

    def loglik(free, y):
        return constrain(free, y).loglik(y)

    free = jax.jit(jax.vmap(lambda y: unconstrain(model, y)))(series)
    slopes = jax.jit(jax.vmap(jax.grad(loglik)))(free, series)
    each = jax.jit(jax.vmap(loglik))
    up, down = (each(jax.tree.map(lambda z, h=h: z + h, free), series) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(sum(slopes.values.values()), (up - down) / 2e-6, rtol=1e-5)


def test_mistakes_are_named():
    with pytest.raises(jaxrisk.InputError, match="as_model"):
        unconstrain("gjr-std", Y)
    with pytest.raises(jaxrisk.InputError, match="fixed parameters cannot be traced"):
        jax.jit(unconstrain)(as_model("garch-norm").fix(mu=0.0), Y)
