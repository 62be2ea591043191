"""A model fitted to several series at once."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Scalar

from jaxrisk.inference.estimator import Estimates
from jaxrisk.inference.pooled.training import Pool, on_own_scale
from jaxrisk.inference.results import writing
from jaxrisk.inference.results.fit import Fit, built_fit
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.compilation import compiled
from jaxrisk.window import Window


class Trained(NamedTuple):
    """What pooled training leaves, whichever series it is then applied to."""

    template: Model
    pool: Pool
    history: pd.DataFrame

    def stored(self) -> dict[str, Any]:
        return {
            "point": list(map(writing.plain, self.pool.point.tolist())),
            "status": self.pool.status.name.lower(),
            "evaluations": int(self.pool.evaluations),
            "history": writing.columns_of(self.history),
        }


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrainedFit(Fit):
    """One series' fit at pooled parameters, with the `history` of their training."""

    trained: Trained = dataclasses.field(default=None, kw_only=True)  # type: ignore[assignment]

    @property
    def history(self) -> pd.DataFrame:
        """The losses of the pooled training by epoch, as in `PooledFit.history`."""
        return self.trained.history

    def _stored(self) -> dict[str, Any]:
        return super()._stored() | {"trained": self.trained.stored()}


def fit_at(trained: Trained, sample: Sample) -> TrainedFit:
    model, pool, _ = trained
    space = ParameterSpace(core.first_stage(model))
    fitted, parameters, own, loglik = to_host(
        _measured(space, pool.point, sample.padded_for(model))
    )
    loglik = loglik if core.has_law(model) else np.nan
    estimates = Estimates(fitted, parameters, loglik, max(pool.status, int(own)), pool.evaluations)
    fit: Any = built_fit(TrainedFit, model, sample, "pooled", estimates)
    return dataclasses.replace(fit, trained=trained)


@compiled
def _measured(
    space: ParameterSpace, point: Coordinates, window: Window
) -> tuple[Model, Array, Array, Scalar]:
    model, parameters, status = on_own_scale(space, point, window)
    return model, parameters, status, model.loglik(window)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PooledFit(Mapping[str, Fit]):
    """What `jaxrisk.fit` returns for a panel by the method "pooled": a `Fit` for each series.

    Example:
        >>> panel = {name: jaxrisk.load(name)[-500:] for name in ("sp500", "nasdaq")}
        >>> fits = jaxrisk.fit("garch-norm@pooled", panel)
        >>> list(fits), fits.params["beta"].round(6).nunique()
        (['sp500', 'nasdaq'], 1)
    """

    _fits: Mapping[str, TrainedFit]
    _applied: Callable[[Any, Any], Fit]

    def __getitem__(self, name: str) -> Fit:
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        name = next(iter(self.values())).model.name
        return f"<PooledFit {name}: {len(self)} series, loglik {self.loglik:.3f}>"

    @property
    def trained(self) -> Trained:
        return next(iter(self._fits.values())).trained

    @property
    def params(self) -> pd.DataFrame:
        """The parameters, with a row for each series in its own units."""
        return pd.DataFrame({name: fit.params for name, fit in self.items()}).T

    @property
    def loglik(self) -> float:
        """The sum of the series' log-likelihoods."""
        return sum(fit.loglik for fit in self.values())

    @property
    def history(self) -> pd.DataFrame:
        """By epoch, the mean `loss` of a return in training, and any `validation_loss`."""
        return self.trained.history

    def forecast(self, *args: Any, **settings: Any) -> pd.DataFrame:
        """Each series' `Fit.forecast`, one under another."""
        tables = {name: fit.forecast(*args, **settings) for name, fit in self.items()}
        return pd.concat(tables, names=["series"]).reset_index(level=0).reset_index(drop=True)

    def apply(self, returns: Any, *, inputs: Any = None) -> Fit:
        """The pooled parameters on any one series, at its own scale and with its own tail."""
        return self._applied(returns, inputs)

    def save(self, path: str | os.PathLike) -> None:
        """Write the parameters, the history and each series as JSON, for `jaxrisk.open_fit`."""
        series = {name: Fit._stored(fit) for name, fit in self.items()}
        writing.write({"trained": self.trained.stored(), "panel": series}, path)
