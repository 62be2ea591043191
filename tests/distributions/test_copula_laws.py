import jax
import numpy as np
import pytest
from copula_support import REFERENCE, case_id, family_of, matrix_of, t_copula_logpdf
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import special, stats
from support import once

import jaxrisk
from jaxrisk.distributions import Empirical, StudentT
from jaxrisk.distributions.copulas import margins
from jaxrisk.distributions.copulas.archimedean import Clayton, Frank, Gumbel
from jaxrisk.distributions.copulas.elliptical import GaussianCopula, TCopula

POINTS = special.ndtri(REFERENCE["points"])


@once
def at_points(family, z):
    f = family.coordinates
    density, score = jax.vmap(lambda z: family.evaluate(f, z))(z)
    return density, score, family.conditional(f, 0, 1, z[:, 0], z[:, 1]), family.association(f)


@pytest.mark.parametrize("case", REFERENCE["densities"], ids=case_id)
def test_densities_match_vinecopula(case, x64):
    density, _, conditional, association = at_points(family_of(case), POINTS)
    np.testing.assert_allclose(density, case["logpdf"], atol=1e-8, rtol=0)
    np.testing.assert_allclose(conditional, case["h_v_given_u"], atol=1e-9, rtol=0)
    expected = [np.sin(np.pi / 2 * case["tau"]), case["tail_lower"], case["tail_upper"]]
    np.testing.assert_allclose(np.ravel(association), expected, atol=1e-10, rtol=0)


@pytest.fixture(scope="module")
def ranks():
    """Normal scores of the ranks, padded to batches of the shape that is compiled already."""
    returns = np.column_stack([jaxrisk.load(name) for name in ("sp500", "nasdaq")])
    scores = special.ndtri(stats.rankdata(returns, axis=0) / 5031)
    return np.resize(scores, (719, *POINTS.shape))


@pytest.mark.parametrize("case", REFERENCE["fits"], ids=case_id)
def test_vinecopulas_estimates_maximise_this_likelihood(case, ranks, x64):
    family = family_of(case)
    batches = [at_points(family, points)[:2] for points in ranks]
    density, score = (np.ravel(values)[:5030] for values in zip(*batches, strict=True))
    assert density.sum() == pytest.approx(case["loglik"], abs=1e-4)
    assert abs(score.sum() / (score @ score)) < 2e-5  # a Newton step


@pytest.mark.parametrize(
    ("family", "link"),
    [
        (lambda p: Clayton(p), np.exp),
        (lambda p: Gumbel(p), lambda f: 1 + np.exp(f)),
        (lambda p: Frank(p), lambda f: 6 * np.sinh(f)),
        (lambda p: TCopula([p], 5.0), np.tanh),
    ],
)
@given(f=st.floats(-2, 2))
def test_the_score_is_the_slope_of_the_density(family, link, f):
    assume(abs(abs(f) - 1e-4) > 3e-6)  # Frank's density is read a little off theta = 0
    with jax.enable_x64(True):
        score = np.ravel(at_points(family(float(link(f))), POINTS)[1])
        high, low = (at_points(family(float(link(f + h))), POINTS)[0] for h in (1e-4, -1e-4))
        np.testing.assert_allclose(score, (high - low) / 2e-4, rtol=1e-4, atol=1e-4)


def test_a_quarter_turn_mirrors_one_margin(x64):
    mirrored = at_points(Clayton(2.0), POINTS * [-1, 1])
    turned = at_points(Clayton(2.0, rotation=90), POINTS)
    np.testing.assert_allclose(turned[0], mirrored[0])
    np.testing.assert_allclose(turned[2], mirrored[2])
    assert np.ravel(turned[3]) == pytest.approx([-np.sin(np.pi / 4), 0, 0])


def test_densities_survive_the_corners_at_the_parameters_bounds(x64):
    corners = 7.0 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1], [0, 0], [0, 1], [-1, 0]])
    families = [Clayton(1e-4), Clayton(50), Gumbel(1.0001), Gumbel(50), Frank(0), Frank(-50)]
    for family in [*families, TCopula([0.9999], 2.1), GaussianCopula([-0.9999])]:
        assert all(np.isfinite(a).all() for a in at_points(family, corners)[:3]), family


def test_the_t_copula_of_four_series_matches_scipy(x64):
    rho, z = [0.5, -0.2, 0.3, 0.1, 0.6, -0.3], np.random.default_rng(0).normal(0, 1.5, (20, 4))
    density = once(lambda c: jax.vmap(lambda z: c.evaluate(c.coordinates, z)[0])(z))
    np.testing.assert_allclose(density(TCopula(rho, 3.7)), t_copula_logpdf(z, rho, 3.7), atol=1e-7)
    normal = stats.multivariate_normal(cov=matrix_of(rho)).logpdf(z) - stats.norm.logpdf(z).sum(1)
    np.testing.assert_allclose(density(GaussianCopula(rho)), normal, atol=1e-11)


@pytest.mark.parametrize(
    "family",
    [TCopula([0.6], 3.0), Clayton(2.0, rotation=270), Gumbel(2.5), Frank(-7.0)],
    ids=lambda family: family.name,
)
def test_draws_pass_rosenblatts_transform(family, x64):
    """U and P(V <= v | U) are independent uniforms exactly if the draws have this copula."""

    @once
    def transformed(family):
        f, keys = family.coordinates, jax.random.split(jax.random.key(0), 20_000)
        z = jax.vmap(lambda key: family.sample(f, key))(keys)
        return z[:, 0], family.conditional(f, 0, 1, z[:, 0], z[:, 1])

    z, w = transformed(family)
    cells = np.histogram2d(special.ndtr(np.asarray(z)), w, 8, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(cells.ravel()).pvalue > 0.005


def test_tabled_quantiles_are_close_to_scipys(x64):
    z = np.linspace(-5, 5, 2001)
    tabled = once(lambda law: margins.look_up(margins.quantile_table(law), z))
    for nu, tolerance in ((3.0, 1e-4), (6.0, 2e-5)):
        exact = stats.t.ppf(special.ndtr(z), nu) * np.sqrt(1 - 2 / nu)
        np.testing.assert_allclose(tabled(StudentT(nu)), exact, rtol=tolerance, atol=tolerance)


def test_a_samples_own_law_gives_average_ranks(x64):
    values = np.random.default_rng(0).integers(0, 20, 50).astype(float)
    found = once(margins.probability)(Empirical(values), values)
    np.testing.assert_allclose(found, stats.rankdata(values) / 51)
