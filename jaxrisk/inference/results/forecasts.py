"""The part of a fit that looks beyond its sample."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxrisk.data.series.frequency import periods_per_year
from jaxrisk.data.series.inputs import VARIANCES
from jaxrisk.errors import InputError
from jaxrisk.inference.results import paths
from jaxrisk.inference.results.base import Estimated
from jaxrisk.models import core
from jaxrisk.parameters.inputs import variance_inputs
from jaxrisk.risk import outlook
from jaxrisk.risk.contributions import contributions
from jaxrisk.risk.doubts import warned_doubts
from jaxrisk.risk.measures import offered, return_levels
from jaxrisk.risk.money import held_in
from jaxrisk.risk.request import Request, check_simulation
from jaxrisk.risk.table import forecast_table, guarded_forecast
from jaxrisk.risk.weights import weight_vector
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.runtime.precision import in_float64
from jaxrisk.status import Status
from jaxrisk.window import Window

_return_levels, _sample_paths = compiled(return_levels), compiled(core.sample_paths)
_contributions = compiled(contributions)


@compiled
def _expected_inputs(window: Window, days: int) -> outlook.Future:
    return outlook.expected(outlook.outlooks(window), days)


class Forecasts(Estimated):
    """A fit's forecasts, which all start from the filter's state after the last return."""

    def _key(self, seed: int | None) -> PRNGKeyArray:
        """Return the key that `jax.random.key` would, without compiling anything."""
        words = divmod(operator.index(self.sample.seed if seed is None else seed) % 2**64, 2**32)
        return jax.random.wrap_key_data(np.array(words, np.uint32), impl="threefry2x32")  # type: ignore[arg-type]

    @in_float64
    def forecast(
        self,
        levels: Sequence[float] | float = (0.01, 0.05),
        horizons: Sequence[int] | int = (1,),
        side: str = "long",
        *,
        weights: Any = None,
        paths: int = 100_000,
        seed: int | None = None,
        scenario: Any = None,
        compound: str | None = None,
        delisted: Any = None,
        positions: Any = None,
        prices: Any = None,
    ) -> pd.DataFrame:
        """VaR and ES of the return over the next days, with a row for each horizon and level.

        Both are returns, so they are negative for a long position. After them come the `origin`,
        the `date` on which the horizon ends, the `mean` and `volatility` of the same return over
        the whole horizon, and a `status`, which is "ok" only if the fit is and the forecast is
        plausible beside the sample.

        Args:
            levels: Tail probabilities.
            horizons: In days. One day is exact; a longer horizon is simulated.
            side: "long" takes the left tail, and "short" the right.
            weights: For a portfolio model, by column name; equal ones by default.
            paths, seed: The number of simulated paths, and what fixes them.
            scenario: The inputs at the close of each day to come, by name: a number or a list,
                whose last value lasts. Inputs that are left out decay towards their means.
            compound: "percent" or "decimal", the unit of log returns. The forecast is then of the
                exact simple return of a portfolio that is bought and held.
            delisted: The names of assets to hold as cash. Any other asset keeps its risk, however
                long its price has been missing.
            positions, prices: In place of `weights`, as for `jaxrisk.forecast`.
        """
        held = held_in(self.returns, weights, positions, None, prices, compound, delisted)
        request = Request.checked(levels, horizons, side, paths, held.compound)
        if (vector := weight_vector(held.whole, self.returns)) is None:
            request.check_for_one_series()
        if not core.has_law(self.template):
            self._check_offered(request)
        x = self._future_inputs(request.horizons[-1], scenario)
        key, status = self._key(seed), Status[self.status.upper()]
        rows = forecast_table(self.model, self.state, vector, request, key, x, self.returns, status)
        return rows if held.unit is None else rows.assign(unit=held.unit)

    @in_float64
    def contributions(
        self,
        level: float = 0.025,
        horizon: int = 1,
        side: str = "long",
        *,
        weights: Any = None,
        paths: int = 100_000,
        seed: int | None = None,
        scenario: Any = None,
        compound: str | None = None,
        smooth: bool = True,
        delisted: Any = None,
        positions: Any = None,
        prices: Any = None,
    ) -> pd.DataFrame:
        """Each asset's Euler contribution to a portfolio's `var` and `es`.

        A contribution is the asset's weight times the measure's derivative in that weight. They
        add up to what `forecast` gives for the same arguments, and a hedge has the other sign.

        Args:
            smooth: Where VaR is one of many outcomes, share it out by the outcomes near it. False
                gives its exact derivative, which rests on one or two outcomes.
        """
        if np.ndim(level) or np.ndim(horizon):
            raise InputError("contributions take one level and one horizon; call once for each")
        held = held_in(self.returns, weights, positions, None, prices, compound, delisted)
        request = Request.checked(level, horizon, side, paths, held.compound, True)
        if not core.has_assets(self.template):
            request.check_for_one_series()
        vector: Any = weight_vector(held.whole, self.returns)
        x = self._future_inputs(horizon, scenario)
        warned_doubts(self.returns, vector, request)
        key, status = self._key(seed), Status[self.status.upper()]
        parts = np.asarray(
            _contributions(self.model, self.state, vector, request, key, x, bool(smooth))
        )
        var, es = parts.sum(axis=-1)
        # The parts are NaN where the ES is infinite, and that alone calls for no stand-in.
        es = np.where(np.isnan(es), np.inf if request.upper else -np.inf, es)
        found = {"var": var, "es": es, "mean": np.zeros(1), "contributions": parts}
        values = self.returns.to_numpy()
        parts = guarded_forecast(self.model, found, vector, request, values, status)[
            "contributions"
        ]
        assets = self.returns.columns.rename("asset")
        return pd.DataFrame(parts[:, 0, 0].T, assets, ["var", "es"])

    @in_float64
    def news_impact(self, shocks: Sequence[float] | np.ndarray | None = None) -> pd.Series:
        """The volatility on the day after tomorrow, against tomorrow's return less its mean.

        This is the news-impact curve of Engle and Ng (1993), at the current state of the filter.

        Args:
            shocks: In the units of the returns; by default, up to five standard deviations of the
                sample to either side.
        """
        core.require_law(self.model, "a news-impact curve")
        if core.has_assets(self.template):
            raise InputError("a news-impact curve is for a model of one series")
        if shocks is None:
            shocks = np.linspace(-5, 5, 101) * self.returns.std()
        values = pd.to_numeric(np.ravel(shocks), errors="coerce").astype(float)
        if not (len(values) and np.isfinite(values).all()):
            raise InputError(f"shocks must be finite numbers; got {shocks!r:.60}")
        spread = paths.news_impact(self.model, self.state, values, self._future_inputs(1, None))
        return pd.Series(np.asarray(spread), pd.Index(values, name="shock"), name="volatility")

    def _check_offered(self, request: Request) -> None:
        if request.upper:
            raise InputError(
                f"{self.model.name} was fitted to the left tail; for a short position, fit it to "
                "the negated returns"
            )
        if not offered(self.model, request).any():
            raise InputError(
                f"{self.model.name} is fitted by a loss, so it forecasts one day ahead and only at "
                f"its own levels, {core.forecast_levels(self.model)}"
            )

    def _future_inputs(self, days: int, scenario: Any) -> outlook.Future:
        future = {} if self.inputs is None else _expected_inputs(self._padded, days)
        if scenario is None:
            return future
        core.require_given_inputs(self.template, "a scenario")
        return outlook.with_scenario(
            future, scenario, {*VARIANCES, *variance_inputs(self.template)}
        )

    @in_float64
    def return_levels(
        self, years: Sequence[float] | float = (3, 5, 10), days_per_year: float | None = None
    ) -> pd.DataFrame:
        """The one-day loss, as a positive number, that is exceeded once in each number of years.

        It supposes that tomorrow's law lasts. Posterior draws or a bootstrap add low and high.
        `days_per_year` is the number of returns in a year. By default the dates tell: 252 for
        trading days or no dates, 52 for weeks, 12 for months.
        """
        if days_per_year is None:
            days_per_year = periods_per_year(self.returns.index)
        core.require_law(self.model, "a return level")
        periods = np.atleast_1d(np.asarray(years, float))
        if not (np.isfinite(periods) & (periods * days_per_year >= 2)).all():
            raise InputError(f"years must each span at least two days; got {years!r}")
        if core.has_assets(self.template):
            raise InputError("return levels are for a model of one series")
        found = to_host(_return_levels(self.model, self.state, periods * days_per_year))
        return pd.DataFrame(
            {"years": periods} | dict(zip(("level", "low", "high"), found, strict=False))
        )

    @in_float64
    def simulate(
        self, steps: int, paths: int = 1, *, seed: int | None = None, scenario: Any = None
    ) -> pd.DataFrame:
        """Returns that go on from the sample: a row for each day, a column for each path.

        `scenario` is as for `forecast`.
        """
        core.require_law(self.model, "a simulation")
        check_simulation(steps, paths)
        x = self._future_inputs(int(steps), scenario)
        values = np.asarray(
            _sample_paths(self.model, self.state, self._key(seed), int(steps), int(paths), x)
        )
        columns = pd.RangeIndex(paths, name="path")
        if values.ndim == 3:
            columns = pd.MultiIndex.from_product([columns, self.returns.columns])
        return pd.DataFrame(
            values.reshape(steps, -1), pd.RangeIndex(1, steps + 1, name="day"), columns
        )
