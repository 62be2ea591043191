"""Realised GARCH and HAR, against loops by hand and simulations by NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import once

import jaxrisk
from jaxrisk.distributions import Skewed, StudentT
from jaxrisk.models import (
    GARCH,
    HAR,
    Constant,
    Prefiltered,
    RealGARCH,
    Switching,
    WithMean,
    WithTail,
    as_model,
    core,
)
from jaxrisk.parameters.inputs import for_inputs, input_names
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.window import Window

VALUES = {"omega": 0.06, "xi": -0.2, "phi": 1.02, "tau1": -0.1, "tau2": 0.06, "sigma_u": 0.7}
BETA, GAMMA = [0.55, 0.1], [0.45, -0.15]
MODEL = RealGARCH(beta=BETA, gamma=GAMMA, inputs=["range"], **VALUES)


@pytest.fixture(scope="module")
def data(sp500, ranges):
    y = sp500[-200:]
    x = ranges["range"][y.index].to_numpy().copy()
    x[50] = 0  # a day without a measure
    return y.to_numpy(), x


def by_hand(y, x, omega, xi, phi, tau1, tau2, sigma_u):
    """Each date's log-density of the return, and of the measure."""
    levels = [np.log(np.mean(y**2))] * 2
    measures, terms = [xi + phi * levels[0]], []
    for value, measure in zip(y, x, strict=True):
        deviation = np.exp(levels[-1] / 2)
        z = value / deviation
        mean = xi + phi * levels[-1] + tau1 * z + tau2 * (z * z - 1)
        measures.append(np.log(measure) if measure else mean)
        of_measure = stats.norm.logpdf(measures[-1], mean, sigma_u) if measure else 0
        terms.append((stats.norm.logpdf(value, 0, deviation), of_measure))
        levels.append(omega + np.dot(BETA, levels[:-3:-1]) + np.dot(GAMMA, measures[:-3:-1]))
    return np.array(terms)


@once
def both_likelihoods(model, y, x):
    window = Window.of(y, inputs={"range": x})
    return model.loglik(window), core.returns_loglik(model, window)


def test_the_likelihood_and_its_comparable_part_match_a_loop(data, x64):
    terms = by_hand(data[0] - 0.1, data[1], **VALUES)
    found = both_likelihoods(WithMean(Constant(0.1), MODEL), *data)
    np.testing.assert_allclose(found, [terms.sum(), terms[:, 0].sum()], rtol=1e-11)


def test_regimes_are_weighed_by_the_measure_too(data, x64):
    other, p = VALUES | {"xi": -0.8, "sigma_u": 1.2}, np.array([[0.9, 0.1], [0.2, 0.8]])
    terms = np.stack([by_hand(*data, **values) for values in (VALUES, other)], axis=1)
    predicted, expected = np.array([2 / 3, 1 / 3]), np.zeros(2)
    for row in terms:
        joint = predicted * np.exp(row.sum(axis=1))
        expected += np.log([joint.sum(), predicted @ np.exp(row[:, 0])])
        predicted = joint / joint.sum() @ p
    model = Switching([MODEL, RealGARCH(beta=BETA, gamma=GAMMA, inputs=["range"], **other)], p)
    np.testing.assert_allclose(both_likelihoods(model, *data), expected, rtol=1e-11)


def test_har_matches_rolling_means(data, x64):
    y, x = data
    padded = pd.Series(np.concatenate([np.full(21, x.mean()), x]))
    weights = {1: 0.2, 5: 0.5, 22: 0.4}
    variance = 0.1 + sum(w * padded.rolling(days).mean()[21:-1] for days, w in weights.items())
    expected = stats.norm.logpdf(y, 0, np.sqrt([np.mean(y**2), *variance])).sum()
    model = HAR(omega=0.1, daily=0.2, weekly=0.5, monthly=0.4, inputs=["range"])
    np.testing.assert_allclose(both_likelihoods(model, y, x), expected, rtol=1e-11)


WILD = RealGARCH(beta=[0.1], gamma=[0.8], omega=0.0, xi=0.0, tau2=0.0, sigma_u=1.2, inputs="range")
TAME = WILD._with(sigma_u=np.array(0.1))


@pytest.mark.parametrize(
    ("model", "noises"),
    [
        pytest.param(WithMean(Constant(0.0), WILD), [1.2], marks=pytest.mark.slow),
        (WithTail(WithMean(Constant(0.0), WILD), "fhs"), [1.2]),
        pytest.param(Prefiltered(Constant(), WILD), [1.2], marks=pytest.mark.slow),
        pytest.param(Switching([WILD, TAME]), [1.2, 0.1], marks=pytest.mark.slow),
    ],
    ids=["mean", "tail", "prefilter", "regimes"],
)
def test_the_measurement_equation_drives_paths(model, noises, x64):
    """The second day's log square gains the variance of gamma (tau1 z + sigma_u u)."""
    rng = np.random.default_rng(0)
    y = rng.permutation(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))

    @once
    def paths(model):
        window = Window.of(y, inputs={"range": np.ones(2000)})
        model = core.completed(model, core.first_stage(model), window)
        given = {"range": np.full(2, 1e6)}  # would show, if it were used
        return core.sample_paths(model, model.init(window), jax.random.key(1), 2, 100_000, given)

    first, second = np.log(np.abs(paths(model)) ** 2)
    expected = 0.8**2 * (0.07**2 + np.mean(np.square(noises)))
    assert second.var() - first.var() == pytest.approx(expected, abs=0.15)
    assert second.mean() == pytest.approx(first.mean(), abs=0.05)


@pytest.mark.parametrize(
    "name", ["realgarch21-norm", pytest.param("har-std", marks=pytest.mark.slow)]
)
def test_coordinates_mean_the_same_in_any_unit(name, data, x64):
    space = ParameterSpace(for_inputs(as_model(name), ["range"], name))

    @once
    def loglik(u, y, x):
        window = Window.of(y, inputs={"range": x})
        return space.decode(u, window).loglik(window)

    for u in np.random.default_rng(0).uniform(0.4, 0.6, (5, space.size)):
        scaled = loglik(u, data[0] / 100, data[1] / 7) - 200 * np.log(100)
        assert scaled == pytest.approx(float(loglik(u, *data)), rel=1e-9)


def test_rv_is_preferred_to_the_range_and_other_inputs_are_refused():
    for kind in (RealGARCH, HAR):
        assert input_names(for_inputs(kind(), ["vix", "range", "rv"], "")) == ("rv",)
        assert input_names(for_inputs(kind(), ["vix", "range"], "")) == ("range",)
        assert input_names(for_inputs(kind(inputs="vix"), ["vix", "rv"], "")) == ("vix",)
        with pytest.raises(jaxrisk.InputError, match="'rv' or 'range', and got vix"):
            for_inputs(kind(), ["vix"], "")
        with pytest.raises(jaxrisk.InputError, match="reads one input"):
            kind(inputs=["rv", "range"])
    with pytest.raises(jaxrisk.InputError, match="cannot be weighed"):
        Switching([RealGARCH(), GARCH()])
    assert {"xi", "xi_u"} <= set(ParameterSpace(RealGARCH(Skewed(StudentT()))).names)


@pytest.mark.slow
def test_simulated_parameters_are_recovered():
    rng, level, rows = np.random.default_rng(0), 0.0, []
    for z, u in rng.normal(size=(5000, 2)):
        measure = -0.2 + level - 0.1 * z + 0.06 * (z * z - 1) + 0.4 * u
        rows.append((np.exp(level / 2) * z, np.exp(measure)))
        level = 0.08 + 0.55 * level + 0.4 * measure
    y, x = np.array(rows).T
    fit = jaxrisk.fit("zero-realgarch-norm", y, inputs=pd.DataFrame({"rv": x}))
    true = pd.Series([0.55, 0.4, 1.0, 0.08, -0.2, -0.1, 0.06, 0.4], fit.params.index)
    assert fit.status == "ok"
    assert ((fit.params - true).abs() < 3.5 * fit.std_errors()).all()
    with pytest.raises(jaxrisk.InputError, match="takes inputs as given"):
        fit.bootstrap(20)
