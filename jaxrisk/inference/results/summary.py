"""A fit as text."""

from typing import Self

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Scalar

from jaxrisk.models import Model, core
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk_kernels import markov


class Summary(str):
    """Text that shows as it prints. `table` holds its figures for each parameter."""

    table: pd.DataFrame

    @classmethod
    def of(
        cls, title: str, facts: dict[str, str], table: pd.DataFrame, regimes: pd.DataFrame
    ) -> Self:
        width = max(map(len, facts))
        parts = [title + "\n" + "\n".join(f"  {k:<{width}}  {v}" for k, v in facts.items())]
        if len(regimes) == 1:
            regimes = regimes.drop(columns=["probability", "expected_duration"])
        parts += [_aligned(frame) for frame in (table, regimes) if not frame.empty]
        summary = cls("\n\n".join(parts))
        summary.table = table
        return summary

    def __repr__(self) -> str:
        return str(self)


def _aligned(frame: pd.DataFrame) -> str:
    return frame.to_string(float_format=lambda x: f"{x:.5g}", na_rep="-", index_names=False)


def regime_table(model: Model) -> pd.DataFrame:
    rows = [{name: float(value) for name, value in row} for row in to_host(_regime_rows(model))]
    return pd.DataFrame(
        rows, pd.Index([f"regime_{k + 1}" for k in range(len(rows))], name="regime")
    )


@compiled
def _regime_rows(model: Model) -> list[list[tuple[str, Scalar]]]:
    transition = core.regime_transition(model)
    durations = 1 / (1 - jnp.diagonal(transition))
    columns = zip(markov.stationary(transition), durations, model.regime_properties(), strict=True)
    # Pairs keep their order, which JAX would sort in a dict.
    return [[("probability", p), ("expected_duration", d), *more.items()] for p, d, more in columns]
