import jax
import numpy as np
import pandas as pd
import pytest
from copula_support import REFERENCE, case_id, correlated_returns, family_name, matrix_of
from scipy import integrate, optimize, stats
from support import once

import jaxrisk
from jaxrisk import InputError, Window
from jaxrisk.distributions import Mixture, Normal
from jaxrisk.distributions.copulas.archimedean import Clayton, Frank
from jaxrisk.distributions.copulas.family import CopulaLaw
from jaxrisk.distributions.copulas.joint import JointLaw
from jaxrisk.models import DCC, Copula
from jaxrisk.risk.systemic import conditional_risk

SIZE, RHO = 1500, 0.7


@pytest.fixture(scope="module")
def indices():
    return pd.DataFrame({name: jaxrisk.load(name) for name in ("sp500", "nasdaq")})


@pytest.mark.slow
@pytest.mark.parametrize("case", REFERENCE["fits"], ids=case_id)
def test_static_fits_on_ranks_match_vinecopula(case, indices):
    fit = jaxrisk.fit(f"copula-{family_name(case)}-hs", indices)
    assert fit.status == "ok"
    assert fit.dependence_loglik == pytest.approx(case["loglik"], abs=1e-4)
    estimates = [case[name] for name in ("par", "nu") if name in case]
    assert fit.params.tolist() == pytest.approx(estimates, abs=1e-4)
    errors = [case[name] for name in ("se", "nu_se") if name in case]
    assert fit.std_errors("hessian").tolist() == pytest.approx(errors, rel=0.01)


@pytest.fixture(scope="module")
def normal():
    """Normal margins with a Gaussian copula: a bivariate normal, of which all is known."""
    values = np.random.default_rng(0).multivariate_normal([0, 0], matrix_of([RHO]), SIZE)
    returns = pd.DataFrame(values * [1, 3] + [0.1, -0.2], columns=["X", "Y"])
    return jaxrisk.fit("copula-gaussian-normal", returns)


def test_two_steps_find_the_normal_maximum(normal):
    y = normal.returns
    assert normal.params["rho[X,Y]"] == pytest.approx(y["X"].corr(y["Y"]), abs=1e-5)
    assert normal.params["sigma[Y]"] == pytest.approx(y["Y"].std(ddof=0), rel=1e-5)
    law = stats.multivariate_normal(y.mean(), y.cov(ddof=0))
    assert normal.loglik == pytest.approx(law.logpdf(y).sum(), abs=1e-4)
    assert (normal.n_params, normal.status) == (5, "ok")


def test_standard_errors_include_the_margins_error(normal):
    """With known margins, a correlation's error is smaller by sqrt(1 + rho^2)."""
    z = ((normal.returns - normal.returns.mean()) / normal.returns.std(ddof=0)).to_numpy()
    rho = normal.params["rho[X,Y]"]
    influence = z.prod(axis=1) - rho * (z**2).mean(axis=1)
    assert normal.std_errors()["rho[X,Y]"] == pytest.approx(influence.std() / SIZE**0.5, rel=1e-3)
    known_margins = (1 - rho**2) / np.sqrt(SIZE * (1 + rho**2))
    assert normal.std_errors("hessian")["rho[X,Y]"] == pytest.approx(known_margins, rel=1e-3)
    assert "rho[X,Y]" in normal.summary()


@pytest.mark.slow
def test_the_bootstrap_includes_the_margins_error(normal, tmp_path):
    fit = normal.bootstrap(600)
    rho, errors = normal.params["rho[X,Y]"], fit.std_errors()
    assert errors["rho[X,Y]"] == pytest.approx((1 - rho**2) / SIZE**0.5, rel=0.08)
    assert errors["sigma[Y]"] == pytest.approx(3 / np.sqrt(2 * SIZE), rel=0.1)
    row = fit.forecast(0.05, paths=4000).iloc[0]
    assert row["var_low"] < row["var"] < row["var_high"]
    fit.save(tmp_path / "fit.json")
    opened = jaxrisk.open_fit(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(opened.intervals(), fit.intervals())
    assert opened.dependence_loglik == pytest.approx(normal.dependence_loglik)


def test_covar_of_a_normal_pair(normal):
    mu, sigma, rho = normal.params[["mu[Y]", "sigma[Y]", "rho[X,Y]"]]
    distress, z, rest = stats.norm.ppf(0.1), stats.norm.ppf(0.05), np.sqrt(1 - rho**2)
    row = normal.covar("X", 0.05, 0.1, at=True, side="short").loc["Y"]
    expected = {
        "var": mu - sigma * z,
        "es": mu + sigma * stats.norm.pdf(z) / 0.05,
        "covar": mu - sigma * (rho * distress + rest * z),
        "coes": mu - sigma * (rho * distress - rest * stats.norm.pdf(z) / 0.05),
        "delta_covar": -sigma * rho * distress,
    }
    assert row.to_dict() == pytest.approx(expected, rel=2e-5)


def test_covar_beyond_the_var_of_a_mixture_of_copulas(x64):
    def copula(u, v):
        clayton = u - (u**-2.0 + (1 - v) ** -2.0 - 1) ** -0.5
        frank = -np.log1p(np.expm1(-4 * u) * np.expm1(-4 * v) / np.expm1(-4)) / 4
        return 0.3 * clayton + 0.7 * frank

    @once
    def risk(families):
        parts = tuple(CopulaLaw(family, family.coordinates) for family in families)
        law = JointLaw(Normal(), Mixture((0.3, 0.7), parts), 2)
        return conditional_risk(law, 1, 0.05, 0.1, False, False)

    def quantile(p):
        return stats.norm.ppf(optimize.brentq(lambda u: copula(u, 0.1) / 0.1 - p, 1e-13, 0.9))

    covar, coes = risk((Clayton(2.0, rotation=270), Frank(4.0)))
    assert covar[0] == pytest.approx(quantile(0.05), rel=2e-5)
    assert coes[0] == pytest.approx(integrate.quad(quantile, 1e-9, 0.05)[0] / 0.05, rel=2e-5)


def test_mistakes_are_named(normal):
    with pytest.raises(InputError, match="unknown column 'Z'"):
        normal.covar("Z")
    with pytest.raises(InputError, match="unknown tail"):
        normal.tail_dependence("left")
    with pytest.raises(InputError, match="regime must be at most 1"):
        normal.correlations(regime=2)
    with pytest.raises(InputError, match="needs at least 10,000 paths"):
        normal.forecast(0.001, paths=1000)
    with pytest.raises(InputError, match="no fixed design"):
        normal.bootstrap(design="fixed")


def switching_gaussian(size, seed):
    """A pair from two score-driven regimes, with the true regimes and correlations."""
    rng, transition = np.random.default_rng(seed), np.array([[0.99, 0.01], [0.02, 0.98]])
    level = np.arctanh([0.1, 0.85])
    f, regime, predicted, rows = level, 0, np.array([2, 1]) / 3, []
    for _ in range(size):
        regime, rho = rng.choice(2, p=transition[regime]), np.tanh(f)
        x, noise = rng.normal(size=2)
        y = rho[regime] * x + np.sqrt(1 - rho[regime] ** 2) * noise
        rows.append((x, y, regime, predicted @ rho))
        joint = predicted * stats.norm.pdf(y, rho * x, np.sqrt(1 - rho**2))
        score = rho + ((1 + rho**2) * x * y - rho * (x * x + y * y)) / (1 - rho**2)
        f = level + 0.95 * (f - level) + 0.05 * joint / joint.sum() * score
        predicted = joint / joint.sum() @ transition
    return pd.DataFrame(rows, columns=["X", "Y", "regime", "correlation"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "em"])
def test_a_switching_copulas_parameters_and_regimes_are_recovered(method):
    truth = switching_gaussian(5000, 0)
    model = Copula("gaussian", "hs", dynamic=True, regimes=2).share("a", "b")
    fit = jaxrisk.fit(model, truth[["X", "Y"]], method=method, starts=8)
    assert fit.status == "ok"
    expected = {"rho_1[X,Y]": (0.1, 0.1), "rho_2[X,Y]": (0.85, 0.04), "a": (0.05, 0.025)}
    expected |= {"b": (0.95, 0.05), "p_11": (0.99, 0.007), "p_22": (0.98, 0.015)}
    for name, (value, tolerance) in expected.items():
        assert fit.params[name] == pytest.approx(value, abs=tolerance), name
    assert (fit.regime_path - 1 == truth["regime"]).mean() > 0.88
    assert (fit.correlations()["X", "Y"] - truth["correlation"]).abs().mean() < 0.04
    assert (fit.correlations(2).mean() > fit.correlations(1).mean() + 0.6).all()


def simulated(model, size, seed):
    start = correlated_returns(500)
    with jax.enable_x64(True):
        draw = once(lambda m, y, key: m.sample_paths(m.init(Window.of(y)), key, size, 1))
        return np.asarray(draw(model, start.to_numpy(), jax.random.key(seed)))[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["t", "dcc"])
def test_margins_and_dependence_are_recovered_within_their_standard_errors(family):
    margin = jaxrisk.models.GARCH(jaxrisk.distributions.StudentT(6.0), 0.05, 0.08, 0.88)
    model = DCC(margin) if family == "dcc" else Copula("t", margin, dynamic=True)
    dependence = {"nu": 6.0, "a": 0.04, "b": 0.93}
    truth = model.fix(**dependence, **({} if family == "dcc" else {"rho": [0.6, 0.3, 0.4]}))
    fit = jaxrisk.fit(model, simulated(truth.for_assets(3), 4000, 1))
    expected = dependence | {"omega[0]": 0.05, "alpha[1]": 0.08, "beta[2]": 0.88, "nu[1]": 6.0}
    expected |= {} if family == "dcc" else {"rho[0,1]": 0.6, "rho[0,2]": 0.3, "rho[1,2]": 0.4}
    errors = fit.std_errors()[list(expected)]
    assert ((fit.params[list(expected)] - pd.Series(expected)).abs() < 3 * errors).all()
    assert (errors[["nu", "a", "b"]] < [0.7, 0.01, 0.02]).all()
    # Each date's tail dependence is that of a t copula with the date's correlation.
    rho, nu = fit.correlations(), fit.params["nu"]
    tail = 2 * stats.t.cdf(-np.sqrt((nu + 1) * (1 - rho) / (1 + rho)), nu + 1)
    np.testing.assert_allclose(fit.tail_dependence("upper"), tail, rtol=1e-8)
    assert all(stats.kstest(pit, "uniform").pvalue > 0.01 for _, pit in fit.pit.items())
    days = fit.simulate(1, 100_000).to_numpy().reshape(-1, 3)
    assert fit.forecast(0.05)["var"][0] == pytest.approx(np.quantile(days.mean(1), 0.05), rel=0.025)
    crisis = days[days[:, 0] < np.quantile(days[:, 0], 0.1), 1]
    assert fit.covar("0", 0.1)["covar"]["1"] == pytest.approx(np.quantile(crisis, 0.1), rel=0.04)


@pytest.mark.slow
def test_margins_with_tails_keep_their_likelihood_when_applied_or_reopened(indices, tmp_path):
    fit = jaxrisk.fit("dcc-ewma+gpd90", indices[-300:])
    fit.save(tmp_path / "fit.json")
    for other in (fit.apply(indices[-300:]), jaxrisk.open_fit(tmp_path / "fit.json")):
        assert other.loglik == pytest.approx(fit.loglik, abs=1e-4)
