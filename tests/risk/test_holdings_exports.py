"""Columns of a desk's export that change what is held, and trades and replays in other units."""

import numpy as np
import pandas as pd
import pytest
from invariance_support import command
from panel_support import dcc_returns

import jaxrisk
from jaxrisk import InputError, JaxriskWarning
from jaxrisk.data.reading_weights import weights_of_table
from jaxrisk.risk.money import held_in
from jaxrisk.risk.request import Request
from jaxrisk.risk.stand_in import stand_in
from jaxrisk.risk.weights import weight_vector

RETURNS = dcc_returns(3, 300).set_axis(["A", "B", "C"], axis=1)
PRICES = 50 * np.exp(RETURNS.cumsum() / 100)
LAST, SIZES = PRICES.iloc[-1].to_numpy(), np.array([2000.0, -1000.0, 500.0])


def book(**columns):
    return pd.DataFrame(
        {"Ticker": list("ABC")} | {k.replace("_", " "): v for k, v in columns.items()}
    )


def values(positions, prices=None):
    held = held_in(RETURNS, positions=positions, prices=prices)
    return held.values(weight_vector(held.whole, RETURNS))


@pytest.mark.parametrize("heading", ["Number of shares", "No. of shares", "Net Qty", "Share count"])
def test_other_headings_of_shares_are_valued(heading):
    np.testing.assert_allclose(values(book(**{heading: SIZES}), PRICES), SIZES * LAST)


@pytest.mark.parametrize("sides", [["Long", "Short", "Long"], ["BUY", "SELL", "BUY"], list("LSL")])
@pytest.mark.parametrize("sizes", [SIZES, np.abs(SIZES)])
def test_a_side_gives_the_sign(sides, sizes):
    np.testing.assert_allclose(values(book(Side=sides, Amount=sizes)), SIZES)
    np.testing.assert_allclose(weights_of_table(book(Side=sides, Weight=sizes / 1e4)), SIZES / 1e4)


def test_contracts_have_their_multiplier():
    found = values(book(Contracts=SIZES, Multiplier=[50, 1, 10]), PRICES)
    np.testing.assert_allclose(found, SIZES * LAST * [50, 1, 10])


DAYS = RETURNS.index[-3:]


@pytest.mark.parametrize(
    ("positions", "prices", "cause"),
    [
        (book(Position=SIZES), PRICES, "money or shares"),
        (book(Cost_basis=SIZES), None, "money or shares"),
        (book(Amount=SIZES, Side=["Long"] * 3), None, "side of a position is unclear .*'B'"),
        (book(Amount=SIZES, Trade_Date=DAYS), None, "dates .* of single lines"),
        (book(Amount=SIZES, Price_Date=DAYS[[2, 1, 2]]), None, "dates .* of single lines"),
        (book(Shares=SIZES), PRICES[:200], "prices of A end on"),
    ],
)
def test_a_book_that_could_be_misread_is_refused(positions, prices, cause):
    with pytest.raises(InputError, match=cause):
        values(positions, prices)


@pytest.mark.parametrize(
    ("positions", "prices", "note"),
    [
        (book(Amount=SIZES), PRICES, "prices is not used"),
        (book(Contracts=SIZES), PRICES, "counts as one share"),
        (book(Amount=SIZES, Local_Currency=["USD", "EUR", "USD"]), None, "several currencies"),
        (
            pd.concat(
                [book(Amount=SIZES, Date=d) for d in (DAYS[0], DAYS[2] + pd.Timedelta("9D"))]
            ),
            None,
            "dated after the last return",
        ),
    ],
)
def test_what_is_passed_over_is_named(positions, prices, note):
    with pytest.warns(JaxriskWarning, match=note):
        values(positions, prices)


@pytest.fixture(scope="module")
def fit():
    return jaxrisk.fit("fhs-ewma", RETURNS)


def test_trades_are_in_the_unit_of_the_book(fit):
    right = fit.what_if({"A": -SIZES[0] * LAST[0]}, 0.05, positions=book(Amount=SIZES * LAST))
    for shares, prices in ((book(Shares=SIZES), PRICES), (book(Shares=SIZES, Price=LAST), None)):
        found = fit.what_if({"A": -SIZES[0]}, 0.05, positions=shares, prices=prices)
        assert found["es"].item() == pytest.approx(right["es"].item())
    with pytest.raises(InputError, match="trades are in EUR, and the positions in USD"):
        fit.what_if(book(**{"Value (EUR)": SIZES}), positions=book(**{"Value (USD)": SIZES}))


def test_a_replay_names_missing_days_and_another_unit(fit):
    period, holes = (RETURNS.index[100], RETURNS.index[120]), RETURNS.copy()
    holes.iloc[105:110, 1] = np.nan
    with pytest.warns(JaxriskWarning, match=r"lacks days of B \(5\)"):
        fit.stress(replay=period, history=holes, weights=SIZES / 1e4)
    with pytest.raises(InputError, match=r"0\.01 times the size"):
        fit.stress(replay=period, history=RETURNS / 100, weights=SIZES / 1e4)


def test_the_stand_in_does_not_blow_up_a_squeeze():
    returns = RETURNS.to_numpy().copy()
    returns[-1, 0] = 70
    request = Request.checked(0.025, 1, "long", 1000, "percent")
    _, es = stand_in(returns, 300, np.array([-0.01, 0, 0]), request).sum(axis=-1).ravel()
    assert -np.expm1(0.7) < es < -0.3


def test_the_results_overwrite_no_file_that_is_read(tmp_path):
    PRICES.to_csv(prices := tmp_path / "p.csv")
    book(Amount=SIZES).to_csv(held := tmp_path / "b.csv", index=False)
    for out in (prices, held):
        code, _, notes = command("forecast", prices, "--positions", held, "--out", out)
        assert code == 2
        assert "would overwrite" in notes
