import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit
from support import once, reference, simulated, window_of

import jaxrisk
from jaxrisk.distributions import Law, Normal, Skewed, StudentT
from jaxrisk.models import GAS, Constant, Switching, WithMean, core
from jaxrisk.models.score import gradients as score
from jaxrisk.parameters import Interval, param

REFERENCE = reference("gas_models")
LAWS = {"norm": Normal(), "std": StudentT(), "sstd": Skewed(StudentT())}
loglik = once(lambda model, window: model.loglik(window))


def translated(case):
    """R's GAS moves the log of the variance, of the squared scale or of the deviation, by law."""
    kappa, a, b = (np.array(case[name], float) for name in ("kappa", "a", "b"))
    level = kappa / (1 - b)
    nu = 4 + 46 * expit(level[-1])
    law, sigma, gain = {
        "norm": (Normal(), np.exp(level[1] / 2), 1),
        "std": (StudentT(nu), np.exp(level[1] / 2) * np.sqrt(nu / (nu - 2)), 1),
        "sstd": (Skewed(StudentT(nu), 0.5 + expit(level[-2])), np.exp(level[1]), 4),
    }[case["dist"]]
    values = {"sigma": sigma, "a_scale": gain * a[1], "b_scale": b[1]}
    if "location" in case["time_varying"]:
        values |= {"a_location": a[0], "b_location": b[0]}
    return WithMean(Constant(level[0]), GAS(law, case["time_varying"], **values))


@pytest.mark.parametrize("case", REFERENCE["fixed"] + REFERENCE["fits"])
def test_filter_matches_r_gas(case, sp500, x64):
    @once
    def results(model, window):
        law = model.predict(core.absorb(model, window)[0])
        return model.loglik(window), law.quantile(jnp.array([0.01, 0.05]))

    value, quantiles = results(translated(case), window_of(sp500[-2500:], "unconditional"))
    assert value == pytest.approx(case["loglik"], abs=1e-6)
    np.testing.assert_allclose(quantiles, case["quantile_next"], atol=1e-6)


def maxima():
    for case in REFERENCE["fits"]:
        quick = case["dist"] == "std" and case["time_varying"] == ["scale"]
        yield pytest.param(case, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize("case", list(maxima()))
def test_maximum_matches_r_gas(case, sp500):
    model = WithMean(Constant(), GAS(LAWS[case["dist"]], case["time_varying"]))
    fit = jaxrisk.fit(model, sp500[-2500:], init="unconditional")
    # With a moving location, R's single start ends on the bound where it stands still, which is
    # only a local maximum.
    most = 1.0 if "location" in case["time_varying"] else 2e-3
    assert -2e-3 < fit.loglik - case["loglik"] < most


def test_inverse_scaling_and_leverage_match_a_loop_by_hand(sp500, x64):
    y, nu = sp500[-300:].to_numpy(), 6.0
    values = {"a_location": 0.03, "b_location": 0.4, "a_scale": 0.07, "b_scale": 0.95}
    model = GAS(StudentT(nu), ["location", "scale"], "inverse", 0.04, **values)
    location = log_variance = expected = 0.0
    for value in y:
        square = np.exp(log_variance) * (nu - 2) / nu
        e = value - location
        expected += stats.t.logpdf(e, nu, scale=np.sqrt(square))
        weight = (nu + 1) / (nu + e * e / square)
        scale_score = 0.5 * (weight * e * e / square - 1)
        location = 0.03 * weight * e * (nu + 3) / (nu + 1) + 0.4 * location
        news = 0.07 * scale_score * 2 * (nu + 3) / nu - 0.04 * np.sign(e) * (scale_score + 0.5)
        log_variance = news + 0.95 * log_variance
    assert loglik(model, window_of(y, "unconditional")) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_root_scaling_gives_scores_of_unit_covariance(x64):
    law, still = (
        Skewed(StudentT(6.0), 0.8),
        dict.fromkeys(("location", "scale", "skew", "shape"), 0.0),
    )
    z = np.sinh(np.linspace(-9, 9, 20_001))

    @once
    def whitened(z):
        deviations = {name: jnp.zeros(()) for name in still}
        plain = eqx.filter_vmap(lambda z: list(score.standard_score(law, deviations, z).values()))(
            z
        )
        return jnp.stack(score.divided(score.information(law, deviations), plain, False)), law.pdf(
            z
        )

    scores, density = map(np.asarray, whitened(z))
    np.testing.assert_allclose(integrate.trapezoid(scores * density, z), 0, atol=1e-4)
    covariance = integrate.trapezoid(scores[:, None] * scores * density, z)
    np.testing.assert_allclose(covariance, np.eye(4), atol=1e-3)


class Logistic(Law):
    """A user's law, with a parameter that it ignores."""

    spare: float = param(1.0, Interval(0.0, 2.0))

    def logpdf(self, x):
        rate = np.pi / np.sqrt(3)
        return jnp.log(rate / 4) - 2 * jnp.log(jnp.cosh(rate * x / 2))


def test_a_users_law_gets_its_score_by_autodiff(sp500, x64):
    y, rate, level, expected = sp500[-200:].to_numpy(), np.pi / np.sqrt(3), 0.0, 0.0
    for value in y:
        expected += stats.logistic.logpdf(value, scale=np.exp(level / 2) / rate)
        x = rate * value * np.exp(-level / 2)
        level = 0.2 * 0.5 * (x * np.tanh(x / 2) - 1) + 0.97 * level
    assert loglik(GAS(Logistic()), window_of(y, "unconditional")) == pytest.approx(
        expected, abs=1e-9
    )


def test_one_regime_is_plain_gas(sp500, x64):
    window, model = window_of(sp500[-500:]), GAS(StudentT(5.0))
    assert loglik(Switching([model]), window) == pytest.approx(
        float(loglik(model, window)), abs=1e-9
    )


def test_each_regimes_score_is_weighted_by_its_filtered_probability(sp500, x64):
    y, sigma, p = sp500[-200:].to_numpy(), np.array([0.6, 1.5]), np.array([[0.9, 0.1], [0.2, 0.8]])
    levels, predicted, expected = np.zeros(2), np.array([2 / 3, 1 / 3]), 0.0
    for value in y:
        deviation = sigma * np.exp(levels / 2)
        joint = predicted * stats.norm.pdf(value, scale=deviation)
        expected, filtered = expected + np.log(joint.sum()), joint / joint.sum()
        levels = 0.2 * filtered * 0.5 * ((value / deviation) ** 2 - 1) + 0.97 * levels
        predicted = filtered @ p
    model = Switching([GAS(sigma=s) for s in sigma], p)
    assert loglik(model, window_of(y, "unconditional")) == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "em"])
def test_switching_gas_recovers_simulated_parameters(method):
    regimes = [GAS(sigma=0.5, a_scale=0.1, b_scale=0.9), GAS(sigma=2.0, a_scale=0.15, b_scale=0.8)]
    y = simulated(Switching(regimes, [[0.99, 0.01], [0.02, 0.98]]), 4000, seed=1)[:, 0]
    fit = jaxrisk.fit("zero-ms2-gas-norm", y, method=method, starts=48)
    truth = {
        "sigma_1": (0.5, 0.04),
        "sigma_2": (2.0, 0.2),
        "p_11": (0.99, 0.006),
        "p_22": (0.98, 0.012),
    }
    truth |= {
        "a_scale_1": (0.1, 0.07),
        "a_scale_2": (0.15, 0.1),
        "b_scale_1": (0.9, 0.1),
        "b_scale_2": (0.8, 0.2),
    }
    for name, (value, margin) in truth.items():
        assert fit.params[name] == pytest.approx(value, abs=margin), name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"varying": ["shape"]}, "no shape parameter"),
        ({"varying": ["sacle"]}, "did you mean 'scale'"),
        ({"scaling": "fisher"}, "unknown scaling"),
        ({"varying": "location", "leverage": True}, "leverage acts on the scale"),
        ({"a_location": 0.1}, "unknown parameter"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(jaxrisk.InputError, match=message):
        GAS(Normal(), **arguments)
