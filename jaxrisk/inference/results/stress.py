"""The part of a portfolio's fit that asks what would happen if."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk.data.series.checks import as_table
from jaxrisk.errors import InputError, JaxriskWarning, check_count, check_level, listing
from jaxrisk.inference.results.forecasts import Forecasts
from jaxrisk.models import core
from jaxrisk.risk import stress
from jaxrisk.risk.compounding import compounded
from jaxrisk.risk.money import TOTAL, Held, held_in, traded_in
from jaxrisk.risk.request import Request
from jaxrisk.risk.weights import Settled, weight_vector
from jaxrisk.runtime.precision import in_float64

# Two periods' typical moves never differ by this factor, and percent and decimals do by 100.
_OTHER_UNIT = 20


class StressTests(Forecasts):
    """A fit's stress tests. Each takes `weights`, or `positions` in money, as `forecast` does."""

    def _held(self, *given: Any) -> tuple[Held, Any]:
        if not core.has_assets(self.template):
            raise InputError("a stress test needs a portfolio model, such as 'dcc' or 'fhs'")
        held = held_in(self.returns, *given)
        Request.checked(0.01, 1, "long", 1, held.compound)
        return held, weight_vector(held.whole, self.returns)

    def _completed(self, moves: np.ndarray) -> np.ndarray:
        if np.isfinite(moves).all():
            return moves
        covariance = np.asarray(stress.next_covariance(self.model, self.state, self._key(None)))
        if not np.isfinite(covariance).all():
            raise InputError(f"the fit ended with status {self.status}, so it cannot move assets")
        return stress.completed(moves, covariance)

    def _history(self, history: Any) -> pd.DataFrame:
        if history is None:
            return self.returns
        table = as_table(history, gaps=True).reindex(columns=self.returns.columns)
        if (table := table.dropna(how="all")).empty:
            raise InputError(f"the history has none of {listing(self.returns.columns)}")
        ratio = (
            table[table != 0].abs().median() / self.returns[self.returns != 0].abs().median()
        ).median()
        if ratio > _OTHER_UNIT or ratio < 1 / _OTHER_UNIT:
            raise InputError(
                f"the history's returns are {ratio:.2g} times the size of the fit's; give both in "
                "one unit"
            )
        return table

    def _by_asset(self, held: Held, weights: np.ndarray, columns: dict[str, Any]) -> pd.DataFrame:
        if held.unit is None:
            columns = {"weight": weights} | columns
        else:
            columns = {"value": held.values(weights)} | columns | {"unit": held.unit}
        return pd.DataFrame(columns, self.returns.columns.rename("asset"))

    @in_float64
    def stress(
        self,
        shocks: Any = None,
        *,
        replay: Any = None,
        history: Any = None,
        weights: Any = None,
        positions: Any = None,
        by: Any = None,
        prices: Any = None,
        compound: str | None = None,
        delisted: Any = None,
    ) -> pd.DataFrame:
        """Shock some assets, or replay a past period, and give each position's part of the result.

        An asset that has no shock, or no returns in the period, moves by its regression on those
        that have, under the model's covariance for tomorrow.

        Args:
            shocks: Returns by asset, in the unit of the data. With `replay`, they overrule it.
            replay: A date, a month or a year, or a first and a last date.
            history: Returns to replay, in place of the fit's own.
            by: With `positions`, give a row for each group's part of each asset.

        Returns:
            By asset: its `weight` or `value`, its `return`, its `contribution` to the portfolio's
            result, which is negative for a loss, and the `source` of its move.
        """
        held, vector = self._held(weights, positions, by, prices, compound, delisted)
        if shocks is None and replay is None:
            raise InputError("a stress test needs shocks, or a period to replay")
        moves, source = np.full(len(vector), np.nan), np.full(len(vector), "model", object)
        if replay is not None:
            days = stress.period_of(self._history(history), replay).to_numpy()
            seen = np.isfinite(days)
            # The return after a gap spans it, so only the days outside an asset's own are filled.
            inside = (seen.cumsum(axis=0) > 0) & (seen[::-1].cumsum(axis=0)[::-1] > 0)
            moves = self._completed(np.where(inside, np.nan_to_num(days), np.nan)).sum(axis=0)
            source[inside.any(axis=0)] = "history and model"
            source[inside.all(axis=0)] = "history"
            missing = pd.Series((inside & ~seen).sum(axis=0) * (vector != 0), self.returns.columns)
            if missing.any():
                counted = listing(f"{name} ({n})" for name, n in missing[missing > 0].items())
                warnings.warn(
                    f"the period lacks days of {counted}. The return after a gap is taken to span "
                    "it, which one from pandas' diff does not: drop missing prices before that",
                    JaxriskWarning,
                    stacklevel=3,
                )
        if shocks is not None:
            given = stress.shocked(shocks, self.returns.columns)
            moves, source[np.isfinite(given)] = np.where(np.isnan(given), moves, given), "shock"
        moves = self._completed(moves[None])[0]

        def table(own: Any) -> pd.DataFrame:
            earned = own * compounded(moves, held.compound) + 0.0
            return self._by_asset(
                held, own, {"return": moves, "contribution": earned, "source": source}
            )

        if by is None:
            return table(vector)
        groups = {k: weight_vector(w, self.returns) for k, w in held.weights.items() if k != TOTAL}
        return pd.concat({k: table(own)[own != 0] for k, own in groups.items()}, names=["series"])

    @in_float64
    def stressed_es(
        self,
        level: float = 0.025,
        days: int = 250,
        *,
        history: Any = None,
        weights: Any = None,
        positions: Any = None,
        prices: Any = None,
        compound: str | None = None,
        delisted: Any = None,
    ) -> pd.DataFrame:
        """Find the past year in which today's holdings would have had their worst one-day ES.

        Args:
            days: The length of that year.
            history: Returns to search, in place of the fit's own. The model fills their gaps.

        Returns:
            By asset: its part of that year's `var` and `es`, and the year's `start` and `end`.
        """
        held, vector = self._held(weights, positions, None, prices, compound, delisted)
        table, level = self._history(history), check_level(level)
        days = check_count("days", days, int(np.ceil(1 / level)), len(table))
        parts = vector * compounded(self._completed(table.to_numpy()), held.compound)
        first, var, es = stress.worst_year(parts, level, days)
        year = table.iloc[first : first + days]
        if (lacking := (year.isna().mean() > 0.1) & (vector != 0)).any():
            message = (
                f"the model supplies returns in the worst year for {listing(year.columns[lacking])}"
            )
            warnings.warn(f"{message}, without their own noise", JaxriskWarning, stacklevel=3)
        columns = {"var": var, "es": es, "start": year.index[0], "end": year.index[-1]}
        return self._by_asset(held, vector, columns)

    def what_if(
        self,
        trades: Any,
        levels: Sequence[float] | float = (0.01, 0.05),
        horizons: Sequence[int] | int = (1,),
        *,
        weights: Any = None,
        positions: Any = None,
        prices: Any = None,
        compound: str | None = None,
        delisted: Any = None,
        **settings: Any,
    ) -> pd.DataFrame:
        """Forecast the risk before and after proposed trades, on the same draws.

        Args:
            trades: Changes to the weights, or to the positions, in any form that those may have.
                Bare numbers are shares if the positions are.
            **settings: Further arguments of `forecast`.

        Returns:
            By horizon and level: `var` and `es` after the trades, each `_before` them, and each
            one's `_change`. The `status` is that of the forecast after them, unless that is "ok".
        """
        with warnings.catch_warnings():  # the prices may serve the trades alone
            warnings.filterwarnings("ignore", "the positions are market values")
            held, vector = self._held(weights, positions, None, prices, compound, delisted)
        traded = trades
        if positions is not None:
            traded = traded_in(self.returns, trades, positions, prices, held.compound).whole
        change = weight_vector(traded, self.returns)
        before, after = (
            self.forecast(levels, horizons, weights=Settled(w), compound=held.compound, **settings)
            for w in (vector, vector + change)
        )
        table = after[["horizon", "level"]].copy()
        for name in ("var", "es"):
            table[f"{name}_before"], table[name] = before[name], after[name]
            table[f"{name}_change"] = after[name] - before[name]
        table["status"] = after["status"].where(after["status"] != "ok", before["status"])
        return table if held.unit is None else table.assign(unit=held.unit)
