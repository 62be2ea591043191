"""The tests on hits, against enumeration, SciPy and statsmodels."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import special, stats

from jaxrisk.errors import InputError
from jaxrisk.evaluation import basel_zone, capital_charge, evaluate
from jaxrisk.evaluation.coverage import coverage_tests, exact_laws
from jaxrisk.evaluation.durations import first_failure_test, weibull_fit
from jaxrisk.evaluation.dynamic_quantile import _centred_bases, _null_regression, dq_test
from jaxrisk.evaluation.nulls import Hits, null_hits
from jaxrisk.evaluation.sample import Samples, as_rows
from jaxrisk.segments import Segments

pytestmark = pytest.mark.filterwarnings("ignore::jaxrisk.errors.JaxriskWarning")


def sample_of(hit, level, var=-1.0):
    var = np.broadcast_to(var, len(hit))
    return Samples.of(level, np.where(hit, var - 1, var + 1), var)


def observed(hit, level):
    return Hits.observed(hit, level, Segments.of([hit]))


def dense(hits, sequence):
    return np.isin(np.arange(hits.n), hits.day[hits.sequence == sequence])


@pytest.mark.parametrize(("n", "level"), [(2, 0.3), (9, 0.2), (8, 0.5)])
def test_exact_p_values_equal_an_enumeration_of_all_sequences(n, level):
    sequences = np.array(list(itertools.product([False, True], repeat=n)))
    probability = np.where(sequences, level, 1 - level).prod(axis=1)
    samples = [sample_of(hit, level) for hit in sequences]
    rows = [as_rows(coverage_tests(sample) | first_failure_test(sample))[0] for sample in samples]
    for test in ("uc", "ind", "cc", "tuff"):
        statistic = np.array([row[f"{test}_stat"] for row in rows])
        expected = (statistic >= statistic[:, None] - 1e-9) @ probability
        assert [row[f"{test}_exact_p"] for row in rows] == approx(expected, abs=1e-12)


@pytest.mark.parametrize(("n", "level"), [(60, 0.01), (300, 0.01), (128, 0.07), (40, 0.5)])
def test_the_first_failure_p_value_is_the_sum_over_days(n, level):
    hit = np.tri(n + 1, n, -1, bool)[::-1, ::-1]  # first on each day, and then never
    days = Segments.of(hit)
    found = first_failure_test(
        Samples.of(level, np.where(hit, -2.0, 0).ravel(), -np.ones(hit.size), days=days)
    )
    chance = np.append(stats.geom.pmf(np.arange(1, n + 1), level), (1 - level) ** n)
    statistic = found["tuff_stat"]
    expected = (statistic >= statistic[:, None] - 1e-8) @ chance
    assert found["tuff_exact_p"] == approx(expected, rel=1e-10)


@pytest.mark.parametrize(("n", "level"), [(250, 0.01), (4000, 0.05), (700, 0.5)])
def test_the_truncated_enumeration_loses_no_probability(n, level):
    assert exact_laws(n, level)["cc"].p_value(0.0) == approx(1, abs=1e-9)


@pytest.mark.parametrize(("n", "level"), [(150, 0.02), (271, 0.05), (287, 0.01)])
def test_lengths_that_share_their_classes_keep_exact_p_values(n, level):
    # The chance of each first day, number of hits, number of consecutive hits and latest day.
    chance = np.zeros((2, 60, 30, 2))
    chance[0, 0, 0, 0], chance[1, 1, 0, 1] = 1 - level, level
    for _ in range(n - 1):
        before, chance = chance, np.zeros_like(chance)
        chance[..., 0] = (1 - level) * before.sum(axis=-1)
        chance[:, 1:, :, 1] = level * before[:, :-1, :, 0]
        chance[:, 1:, 1:, 1] += level * before[:, :-1, :-1, 1]
    first, hits, n11, last = np.nonzero(chance)
    n01, n10 = hits - n11 - first, hits - n11 - last
    table = np.array([[n - 1 - n01 - n10 - n11, n01], [n10, n11]])
    independent = table.sum(axis=0) * table.sum(axis=1)[:, None] / (n - 1)
    ind = 2 * special.rel_entr(table, independent).sum(axis=(0, 1))
    uc = 2 * special.rel_entr([hits, n - hits], [[n * level], [n - n * level]]).sum(axis=0)
    for test, values in {"ind": ind, "cc": ind + uc}.items():
        for statistic in (0.1, 2.0, 6.0, 25.0):
            expected = chance[chance > 0][values >= statistic].sum()
            assert exact_laws(n, level)[test].p_value(statistic) == approx(expected, abs=1e-12)


def test_kupiec_at_a_year_rejects_no_hits_and_seven_or_more():
    law = stats.binom(250, 0.01)
    assert coverage_tests(sample_of([False] * 250, 0.01))["uc_size"] == approx(
        law.pmf(0) + law.sf(6)
    )


@given(st.lists(st.booleans(), min_size=20, max_size=20))
def test_independence_is_the_g_test_of_the_transitions(hit):
    transitions = np.zeros((2, 2))
    np.add.at(transitions, (np.array(hit[:-1], int), np.array(hit[1:], int)), 1)
    expected = 0.0
    if transitions.sum(axis=0).all() and transitions.sum(axis=1).all():
        expected = stats.chi2_contingency(transitions, False, "log-likelihood").statistic
    assert coverage_tests(sample_of(hit, 0.1))["ind_stat"] == approx(expected, abs=1e-10)


@pytest.mark.parametrize(("realized", "chance"), [(0.0, 0.99), (-9.0, 0.01)])
def test_no_hits_and_all_hits(realized, chance):
    n = 300
    result = evaluate(np.full(n, realized), -np.linspace(1, 2, n), -3.0, full=True)
    assert result["uc_stat"] == approx(-2 * n * np.log(chance))
    assert (result["ind_stat"], result["ind_p"]) == approx((0, 1), abs=1e-5)
    assert result["cc_p"] == approx(chance**n)
    assert result["dq_stat"] == approx((n - 4) * (1 - chance) / chance)
    assert result["basel_zone"] == ("red" if realized else "green")


def test_no_consecutive_hits():
    result = evaluate(np.where(np.arange(101) % 20 == 10, -2.0, 0.0), -1.0, level=0.05)
    markov, independent = 5 * np.log(5 / 95) + 90 * np.log(90 / 95), 5 * np.log(0.05)
    assert result["ind_stat"] == approx(2 * (markov - independent - 95 * np.log(0.95)))
    assert result["first_hit"] == 11
    assert result["duration_shape"] == 10


@given(st.integers(0, 1000), st.integers(1, 5), st.sampled_from([1e-6, 1.0, 1e9]))
def test_dq_is_the_explained_sum_of_squares_in_any_units(seed, lags, unit):
    rng = np.random.default_rng(seed)
    y, var = rng.normal(size=200), rng.uniform(-1.6, -1, 200)
    h = (y <= var) - 0.1
    design = [np.ones(200), var, np.roll(y, 1) ** 2] + [np.roll(h, k + 1) for k in range(lags)]
    fitted = sm.OLS(h[lags:], np.transpose(design)[lags:]).fit().fittedvalues
    result = dq_test(Samples.of(0.1, unit * y, unit * var), lags, squared_return=True)
    assert result["dq_stat"] == approx(fitted @ fitted / 0.09)
    assert result["dq_p"] == approx(stats.chi2.sf(result["dq_stat"], lags + 3))


@pytest.mark.parametrize(("var", "degrees"), [(-1.3, 5), (-np.linspace(1, 2, 200), 6)])
def test_a_constant_var_is_no_regressor(var, degrees):
    result = dq_test(sample_of(np.random.default_rng(0).random(200) < 0.1, 0.1, var))
    assert result["dq_p"] == approx(stats.chi2.sf(result["dq_stat"], degrees))


@pytest.mark.parametrize("extra", [0, 1, 2])
@pytest.mark.parametrize("level", [0.01, 0.2])
def test_the_simulated_dq_statistics_equal_plain_regressions(extra, level):
    n, regressors = 60, list(np.random.default_rng(0).normal(size=(extra, 56)))
    basis, _ = _centred_bases(regressors, Segments(np.array([56])))
    explained = _null_regression(n, level, 4).explained_with(basis)
    for sequence in range(60):
        h = dense(null_hits(n, level), sequence) - level
        design = np.transpose([np.ones(56), *regressors, *(h[4 - k : -k] for k in range(1, 5))])
        fitted = design @ np.linalg.lstsq(design, h[4:], rcond=1e-10)[0]
        assert explained[sequence] == approx(fitted @ fitted, rel=1e-7)


def test_simulated_hits_are_binomial():
    counts = null_hits(250, 0.05).total()
    assert counts.mean() == approx(12.5, abs=0.3)
    assert counts.var() == approx(12.5 * 0.95, rel=0.12)


@pytest.mark.parametrize("days", [[3, 4, 9, 30, 33], [0, 2, 3, 20], [5, 6, 20, 39], [0, 1, 9, 39]])
def test_the_duration_fit_matches_scipy_with_censoring(days):
    censored = [days[0] + 1] * (days[0] > 0) + [39 - days[-1]] * (days[-1] < 39)
    spells = stats.CensoredData(np.diff(days), right=censored)
    shape, _ = weibull_fit(observed(np.isin(np.arange(40), days), 0.1))
    assert shape[0] == approx(stats.weibull_min.fit(spells, floc=0)[0], rel=1e-3)


def test_duration_fits_in_a_batch_equal_single_ones():
    hits = null_hits(60, 0.05)
    single = [weibull_fit(observed(dense(hits, s), 0.05))[1][0] for s in range(40)]
    np.testing.assert_allclose(weibull_fit(hits)[1][:40], single, atol=1e-8)


@pytest.mark.parametrize(
    ("hits", "multiplier"), list(enumerate([3, 3, 3, 3, 3, 3.4, 3.5, 3.65, 3.75, 3.85, 4, 4]))
)
def test_the_multiplier_follows_the_basel_table(hits, multiplier):
    result = evaluate(np.where(np.arange(250) < hits, -3.0, 0.0), -2.0)
    assert result["basel_multiplier"] == multiplier
    assert result["capital_charge"] == approx(2 * multiplier)


def test_capital_is_the_larger_of_the_last_var_and_the_multiplied_mean():
    realized, var = np.where(np.arange(260) < 6, -3.0, 0.0), np.append(np.full(259, -1.0), -31)
    charge = capital_charge(realized, var)
    assert charge["hits"].tolist() == [6, 5, 4, 3, 2, 1, 0, 0, 0, 0, 0]
    assert charge["zone"].tolist()[:3] == ["yellow", "yellow", "green"]
    assert charge["capital_charge"].tolist() == approx([3.5, 3.4, *[3] * 8, 31])
    assert charge.equals(capital_charge(-realized, -var, side="short"))
    assert evaluate(realized, var)["capital_charge"] == 31
    with pytest.raises(InputError, match="at least 250 days"):
        capital_charge(realized[:100], var[:100])


def test_no_hits_in_a_few_days_is_green():
    assert basel_zone(0, 3) == "green"
