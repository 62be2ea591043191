"""A neural volatility model: a GRU with skewed t shocks, trained by Adam and backtested.

    python examples/gru.py [--quick]

It is an ordinary model, so the driver that refits `gjr-std` refits it too.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, Float, Scalar

import jaxrisk
from jaxrisk.distributions import Law, LocationScale, Skewed, StudentT
from jaxrisk.evaluation import compare
from jaxrisk.models import Constant, Model, Search, WithMean

# The hidden units, and the window's standard deviation, which frees the network of the data's unit.
State = tuple[Float[Array, " unit"], Scalar]


class GRUVolatility(Model):
    """The log volatility is a linear function of a GRU that reads each return and its size."""

    cell: eqx.nn.GRUCell
    head: eqx.nn.Linear
    law: Law

    def __init__(self, units: int = 4, seed: int = 0) -> None:
        cell_key, head_key = jax.random.split(jax.random.key(seed))
        layers = (
            eqx.nn.GRUCell(2, units, key=cell_key),
            eqx.nn.Linear(units, "scalar", key=head_key),
        )
        cell, self.head = jax.tree.map(lambda weights: np.asarray(weights, float), layers)
        # Gates that start nearly shut give the long memory that volatility has.
        shut = cell.bias + np.repeat([0.0, 2.5, 0.0], units)
        self.cell = eqx.tree_at(lambda cell: cell.bias, cell, shut)
        self.law = Skewed(StudentT())

    def init(self, window: jaxrisk.Window) -> State:
        return jnp.zeros(self.cell.hidden_size, window.mean.dtype), window.scale

    def predict(self, state: State) -> Law:
        hidden, scale = state
        return LocationScale(self.law, 0.0, scale * jnp.exp(self.head(hidden)))

    def update(self, state: State, y: Scalar) -> State:
        hidden, scale = state
        # The inverse sinh keeps a crash from saturating every gate.
        news = jnp.arcsinh(y / scale)
        return self.cell(jnp.stack([news, jnp.abs(news)]), hidden), scale

    @property
    def search(self) -> Search:
        """Training is long, so it takes one start, and a few windows at a time."""
        return Search(starts=1, carried=1, lanes=4)


def main() -> None:
    parser = argparse.ArgumentParser(description="Backtest a GRU against gjr-std.")
    parser.add_argument("--quick", action="store_true", help="a short run, as a check")
    quick = parser.parse_args().quick
    y, window = jaxrisk.load("sp500"), 2000
    if quick:
        y, window = y[-400:], 300
    gru = WithMean(Constant(), GRUVolatility()).named("gru")
    plan = {"window": window, "refit_every": 252, "levels": [0.01, 0.025]}
    runs = [
        jaxrisk.backtest(gru, y, optimizer=optax.adam(0.02), **plan),
        jaxrisk.backtest("ewma" if quick else "gjr-std", y, **plan),
    ]
    forecasts = pd.concat([run.forecasts for run in runs])
    tests = pd.concat([run.summary() for run in runs])
    shown = tests[["model", "level", "n", "hits", "verdict", "flagged", "log_score"]]
    print(
        shown.merge(compare(forecasts)[["model", "level", "loss", "dm_p"]]).to_string(index=False)
    )


if __name__ == "__main__":
    main()
