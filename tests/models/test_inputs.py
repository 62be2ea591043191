"""Inputs: their dating, their units, and the models that read them."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import once
from user_models import RangeSmoother

import jaxrisk
from jaxrisk import InputError, JaxriskWarning, Window
from jaxrisk.cli import main
from jaxrisk.data.series.inputs import matched
from jaxrisk.models import as_model
from jaxrisk.parameters.inputs import for_inputs
from jaxrisk.risk import outlook


@pytest.fixture(scope="module")
def y(sp500):
    return sp500[-1000:]


@pytest.fixture(scope="module")
def fit(y, ranges):
    return jaxrisk.fit("zero-garchx-norm", y, inputs=ranges)


def test_likelihoods_match_a_loop_by_hand(y, ranges, x64):
    r, x = y[:200].to_numpy(), ranges["range"][y.index[:200]].to_numpy()
    values = {"mu": 0.1, "ar": [0.2], "slope_range": -0.03, "omega": 0.02, "alpha": 0.03}
    model = as_model("arx1-gjrx-norm").fix(**values, gamma=0.1, beta=0.7, delta_range=0.2)
    mean = 0.1 - 0.03 * x.mean()
    variance, error, expected = np.mean((r - mean) ** 2), 0.0, 0.0
    for today, known in zip(r, x, strict=True):
        e = today - mean - 0.2 * error
        expected += stats.norm.logpdf(e, scale=np.sqrt(variance))
        variance = 0.02 + (0.03 + 0.1 * (e < 0)) * e**2 + 0.7 * variance + 0.2 * known
        error, mean = today - mean, 0.1 - 0.03 * known
    assert once(model.loglik)(Window.of(r, inputs={"range": x})) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["garch", "gjr", "egarch"])
@pytest.mark.parametrize("init", ["sample", "unconditional"])
def test_with_a_zero_coefficient_the_input_drops_out(name, init, y, x64):
    window = Window.of(y[:100], init, inputs={"v": y[:100] ** 2})
    with_input, plain = as_model(f"{name}x-std").fix(delta_v=0.0), as_model(f"{name}-std")
    np.testing.assert_allclose(*(once(m.loglik)(window) for m in (with_input, plain)), rtol=1e-13)


def test_garchx_recovers_simulated_parameters():
    rng, truth = np.random.default_rng(0), np.array([0.05, 0.06, 0.75, 0.15])
    estimates = []
    for _ in range(12):
        x, returns, variance = rng.lognormal(-0.5, 1.2, 1000), np.zeros(1000), 1.0
        for t in range(1000):
            returns[t] = np.sqrt(variance) * rng.normal()
            variance = truth @ [1, returns[t] ** 2, variance, x[t]]
        found = jaxrisk.fit("zero-garchx-norm", returns, inputs=pd.DataFrame({"range": x})).params
        estimates.append(found[["omega", "alpha", "beta", "delta_range"]])
    assert (np.abs(np.mean(estimates, axis=0) - truth) < 3 * stats.sem(estimates)).all()
    assert (stats.sem(estimates) < 0.02).all()


def test_a_fit_does_not_depend_on_the_unit_of_an_input(fit, y, ranges):
    other = jaxrisk.fit("zero-garchx-norm", y, inputs=ranges * 1e-4)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert other.params["delta_range"] == pytest.approx(1e4 * fit.params["delta_range"], rel=1e-3)
    np.testing.assert_allclose(
        *(f.forecast(horizons=[1, 5], paths=2000)["var"] for f in (fit, other)), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("zero-garchx-norm", {"refit_every": 4, "horizons": [1, 3], "paths": 1000}),
        pytest.param("ms2-gjrx-norm+gpd", {}, marks=pytest.mark.slow),
        pytest.param("x-egarchx-norm", {"expanding": True}, marks=pytest.mark.slow),
        pytest.param(RangeSmoother(), {}, marks=pytest.mark.slow),
    ],
)
def test_an_input_moves_the_forecast_of_its_date_and_no_earlier_one(model, options, y, ranges):
    date, changed = y.index[505], ranges.copy()
    changed.loc[date] += 5
    before, after = (
        jaxrisk.backtest(model, y[:512], window=500, inputs=x, **options).forecasts
        for x in (ranges, changed)
    )
    earlier, same_day = before["origin"] < date, before["origin"] == date
    pd.testing.assert_frame_equal(before[earlier], after[earlier], check_exact=True)
    change = (before["var"] - after["var"])[same_day]
    # In the mean, an input may move the VaR either way.
    assert ((change.abs() if str(model).startswith("x-") else change) > 0.01).all()


def test_a_saved_fit_keeps_its_inputs(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    opened = jaxrisk.open_fit(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(opened.inputs, fit.inputs, check_freq=False)
    pd.testing.assert_frame_equal(*(f.forecast(horizons=[1, 5], paths=2000) for f in (fit, opened)))


def test_a_run_with_inputs_takes_new_days_and_refuses_other_inputs(y, ranges, tmp_path):
    def run(days, x, out=tmp_path):
        settings = {"window": 500, "refit_every": 4, "horizons": [1, 3], "paths": 1000}
        return jaxrisk.backtest("zero-garchx-norm", y[:days], inputs=x, out=out, **settings)

    run(506, ranges[: y.index[505]])
    pd.testing.assert_frame_equal(
        run(512, {"sp500": ranges}).forecasts, run(512, ranges, None).forecasts
    )
    with pytest.raises(InputError, match="returns and inputs"):
        run(512, 2 * ranges)


def test_a_scenario_replaces_the_expected_inputs(fit):
    def var(**settings):
        return fit.forecast(0.01, [1, 5], paths=2000, **settings)["var"].to_numpy()

    calm, usual, wild = var(scenario={"range": 0}), var(), var(scenario={"range": [9, 30]})
    assert calm[0] == usual[0] == wild[0]
    assert wild[1] < usual[1] < calm[1]
    for scenario, message in [({"rang": 1}, "did you mean 'range'"), ({"range": -1}, "negative")]:
        with pytest.raises(InputError, match=message):
            var(scenario=scenario)


def test_the_outlook_is_the_kalman_forecast_of_a_level_plus_noise(x64):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    rng, level = np.random.default_rng(0), np.zeros(40_000)
    for t in range(1, len(level)):
        level[t] = 0.95 * level[t - 1] + 0.3 * rng.normal()
    x = level + rng.normal(size=len(level))
    x[-5:] += 3
    exact = SARIMAX(x, order=(1, 0, 0), measurement_error=True).filter([0.95, 1.0, 0.09])
    found = jax.jit(lambda w: outlook.expected(outlook.outlooks(w), 10))(
        Window.of(x, inputs={"x": 7 + x})
    )
    np.testing.assert_allclose(found["x"] - 7, exact.forecast(10), atol=0.12)


DAYS = pd.bdate_range("2024-01-01", periods=60)
RETURNS = pd.Series(1.0, DAYS, name="y")
COUNTER = pd.DataFrame({"v": np.arange(60.0)}, DAYS)


def as_matched(table, returns=RETURNS):
    return matched(table, returns, ["v"], ["v"])["v"]


def test_inputs_of_lower_frequency_are_carried_forward_quietly():
    monthly = pd.DataFrame({"v": [1.0, 2, 3, 4]}, pd.period_range("2023-12", periods=4, freq="M"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = as_matched(monthly)
        pd.testing.assert_series_equal(as_matched(COUNTER[::-1]), COUNTER["v"])
    assert found[["2024-01-30", "2024-01-31", "2024-02-28", "2024-03-01"]].tolist() == [1, 2, 2, 3]


def test_a_daily_input_reaches_intraday_returns_the_next_day():
    hours = pd.Series(1.0, pd.date_range("2024-01-02 09:00", periods=30, freq="h"), name="y")
    assert as_matched(COUNTER, hours).tolist() == [0] * 15 + [1] * 15


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (COUNTER.drop(DAYS[7]), "'v' of y has no row at 2024-01-10"),
        (COUNTER.mask(COUNTER == 7), "'v' of y is NaN at 2024-01-10"),
        (COUNTER[:7], "'v' of y has no row at 2024-01-10"),
    ],
)
def test_a_gap_is_named_and_filled_from_the_past(table, message):
    with pytest.warns(JaxriskWarning, match=message):
        assert as_matched(table).iloc[7] == 6


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (COUNTER[1:], "'v' of y begins at 2024-01-02, so it is unknown at 2024-01-01"),
        (COUNTER.mask(COUNTER == 7, -1), "'v' of y is -1 at 2024-01-10"),
        (COUNTER.mask(COUNTER == 7, np.inf), "'v' of y is infinite at 2024-01-10"),
        (0 * COUNTER, "'v' of y is constant at 0 from 2024-01-01"),
        (COUNTER.reset_index(drop=True), "indexed by date"),
        (pd.concat([COUNTER, COUNTER[3:4]]), "more than one row at 2024-01-04"),
        (COUNTER.assign(v="a"), "must hold numbers"),
    ],
)
def test_an_unusable_input_is_named(table, message):
    with pytest.raises(InputError, match=message):
        as_matched(table)


def test_a_model_needs_the_inputs_that_it_reads_and_ignores_the_rest(y):
    with pytest.raises(InputError, match="gjrx-std reads inputs, and none was given"):
        jaxrisk.fit("gjrx-std", y)
    with pytest.raises(InputError, match="did you mean 'range'"):
        for_inputs(as_model("gjrx-std").fix(delta_rang=0.1), ["range"], "")
    assert jaxrisk.fit("ewma", y, inputs=-COUNTER).inputs is None


def test_the_command_takes_a_column_or_a_file(fit, y, ranges, tmp_path, capsys):
    y.to_frame("return").join(ranges).to_csv(tmp_path / "both.csv")
    y.to_frame("return").to_csv(tmp_path / "returns.csv")
    ranges.to_csv(tmp_path / "inputs.csv")
    for source, given in (("both.csv", "range"), ("returns.csv", tmp_path / "inputs.csv")):
        arguments = [tmp_path / source, "--input", given, "--model", "zero-garchx-norm"]
        assert main(["fit", *map(str, arguments)]) == 0
        assert f"{fit.loglik:.4f}" in capsys.readouterr().out
    assert main(["fit", "sp500", "--input", "volum", "--model", "gjrx-std"]) == 2
    assert "did you mean 'Volume'" in capsys.readouterr().err
