"""A mean for each regime, and transitions that follow inputs, against every path of the chain."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit
from support import once

import jaxrisk
from jaxrisk.models import GARCH, Constant, SwitchingX, WithMean, core
from jaxrisk.window import Window

MEANS, DEVIATIONS, SLOPES = np.array([[0.3, -0.5], [0.7, 2.0], [-1.5, 0.8]])
P = np.array([[0.8, 0.2], [0.3, 0.7]])


def driven_model():
    regimes = [
        WithMean(Constant(mu), GARCH(omega=s**2, alpha=0.0, beta=0.0))
        for mu, s in zip(MEANS, DEVIATIONS, strict=True)
    ]
    return SwitchingX(regimes, P, inputs=["x"]).fix(stay_x_1=SLOPES[0], stay_x_2=SLOPES[1])


def transition(deviation):
    first, second = expit(logit(np.diag(P)) + SLOPES * deviation)
    return np.array([[first, 1 - first], [1 - second, second]])


@once
def results(model, y, x):
    window = Window.of(y, "unconditional", inputs={"x": x})
    swapped = model.permuted(np.array([1, 0]))
    return model.loglik(window), swapped.loglik(window), core.regime_paths(model, window)


@pytest.mark.parametrize("seed", range(8))
def test_likelihood_smoother_and_viterbi_match_the_enumeration(seed, x64):
    y, x = np.random.default_rng(seed).normal(0, 1.5, (2, 9))
    moves = np.array([transition(value - x.mean()) for value in x[:-1]])
    paths = np.array(list(itertools.product([0, 1], repeat=8)))
    chances = (np.array([0.6, 0.4]) @ moves[0])[paths[:, 0]]  # the first return is only a seed
    chances *= moves[np.arange(1, 8), paths[:, :-1], paths[:, 1:]].prod(axis=1)
    chances *= stats.norm.pdf(y[1:], MEANS[paths], DEVIATIONS[paths]).prod(axis=1)
    loglik, swapped, (_, smoothed, path) = results(driven_model(), y, x)
    np.testing.assert_allclose([loglik, swapped], np.log(chances.sum()), rtol=1e-12)
    np.testing.assert_allclose(smoothed[:, 1], chances @ paths / chances.sum(), rtol=1e-10)
    assert path.tolist() == paths[chances.argmax()].tolist()


@pytest.mark.slow
def test_means_and_slopes_are_recovered():
    rng, regime, y = np.random.default_rng(0), 0, []
    x = rng.normal(size=6000)
    for value in x:
        y.append(rng.normal(MEANS[regime], DEVIATIONS[regime]))
        regime = int(rng.random() < transition(value)[regime, 1])
    model = jaxrisk.models.as_model("msx2-const-garch-norm").fix(alpha=0.0, beta=0.0)
    fit = jaxrisk.fit(model, np.array(y), inputs=pd.DataFrame({"x": x}), starts=16)
    true = pd.Series([*MEANS, *SLOPES], ["mu_1", "mu_2", "stay_x_1", "stay_x_2"])
    assert ((fit.params[true.index] - true).abs() < 3.5 * fit.std_errors()[true.index]).all()
