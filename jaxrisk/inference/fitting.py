"""`jaxrisk.fit`."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

from jaxrisk.errors import InputError, JaxriskWarning
from jaxrisk.inference.bayes.result import BayesianFit
from jaxrisk.inference.bootstrap.method import Bootstrap, resamplable
from jaxrisk.inference.bootstrap.result import BootstrapFit
from jaxrisk.inference.mcmc.nuts import NUTS
from jaxrisk.inference.mcmc.ram import RAM
from jaxrisk.inference.method import Method
from jaxrisk.inference.mle.method import MLE
from jaxrisk.inference.names import Candidate, ModelSpec, Options, candidates
from jaxrisk.inference.pooled.method import Pooled
from jaxrisk.inference.pooled.result import PooledFit, Trained, TrainedFit, fit_at
from jaxrisk.inference.preparing import prepared
from jaxrisk.inference.results.fit import Fit
from jaxrisk.inference.smc.method import SMC
from jaxrisk.inference.smc.result import SMCFit
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.precision import USUAL_DTYPE, dtype_for_the_device, in_float64

if TYPE_CHECKING:  # portfolio families are imported only when a fit needs one
    from jaxrisk.inference.mle.composite import Composite
    from jaxrisk.inference.portfolios.result import CompositeFit


@overload
def fit(
    model: ModelSpec,
    data: Any,
    method: SMC | Literal["smc"],
    init: str = ...,
    seed: int = ...,
    *,
    inputs: Any = ...,
    devices: int | None = ...,
    progress: bool | None = ...,
    dtype: str = ...,
    **options: Unpack[Options],
) -> SMCFit: ...


@overload
def fit(
    model: ModelSpec,
    data: Any,
    method: NUTS | RAM | Literal["nuts", "ram"],
    init: str = ...,
    seed: int = ...,
    *,
    inputs: Any = ...,
    devices: int | None = ...,
    progress: bool | None = ...,
    dtype: str = ...,
    **options: Unpack[Options],
) -> BayesianFit: ...


@overload
def fit(
    model: ModelSpec,
    data: Any,
    method: Bootstrap,
    init: str = ...,
    seed: int = ...,
    *,
    inputs: Any = ...,
    devices: int | None = ...,
    progress: bool | None = ...,
    dtype: str = ...,
    **options: Unpack[Options],
) -> BootstrapFit: ...


@overload
def fit(
    model: ModelSpec,
    data: Any,
    method: "Composite | Literal['composite']",
    init: str = ...,
    seed: int = ...,
    *,
    inputs: Any = ...,
    devices: int | None = ...,
    progress: bool | None = ...,
    dtype: str = ...,
    **options: Unpack[Options],
) -> "CompositeFit": ...


@overload
def fit(
    model: ModelSpec,
    data: Any,  # a panel; one series gives a `Fit`
    method: Pooled | Literal["pooled"],
    init: str = ...,
    seed: int = ...,
    *,
    inputs: Any = ...,
    devices: int | None = ...,
    progress: bool | None = ...,
    dtype: str = ...,
    **options: Unpack[Options],
) -> PooledFit: ...


@overload
def fit(
    model: ModelSpec,
    data: Any,
    method: str | Method = ...,
    init: str = ...,
    seed: int = ...,
    *,
    inputs: Any = ...,
    devices: int | None = ...,
    progress: bool | None = ...,
    dtype: str = ...,
    **options: Unpack[Options],
) -> Fit: ...


@in_float64
def fit(
    model: ModelSpec,
    data: Any,
    method: str | Method = "mle",
    init: str = "sample",
    seed: int = 0,
    *,
    inputs: Any = None,
    devices: int | None = None,
    progress: bool | None = None,
    dtype: str = USUAL_DTYPE,
    **options: Unpack[Options],
) -> Fit | PooledFit:
    """Estimate a model on a series of returns.

    Args:
        model: A name such as "ms2-gjr-std", or a model object.
        data: Returns in any unit, oldest first: a Series or an array, or a DataFrame for a
            portfolio model. Results come back in the same unit.
        method: "mle", "em", "map", "nuts", "ram", "smc" or, for DCC, "composite"; or a `Method`
            with its settings.
        init: "sample" starts the variance from the data's. "unconditional" starts from the
            long-run value and leaves the first return out of the likelihood, as R's MSGARCH does.
            "backcast" starts from the first 75 returns, as arch does.
        seed: Fixes the random starts, draws and simulated paths.
        inputs: A DataFrame with a column for each input. Its row dated t holds what was known at
            the close of t; do not lag it. A model that reads no inputs ignores it.
        devices: How many devices a sampler's or a pool's work is spread over; by default all.
        progress: Show a bar during pooled training; by default, if stderr is a terminal.
        dtype: "float32" makes the search of "mle" or "em" faster on a device with slow float64, and
            is the default on a TPU. The fit's results are computed in float64 from its estimates.
        **options: The method's settings, such as `starts=` or `draws=`; or `bootstrap=N`.

    Returns:
        A `Fit`, or the subclass that suits the method and the model. For several series and
        the method "pooled", a `PooledFit`.

    Raises:
        InputError: If the data or a setting cannot be used. A fit that ends badly does not raise:
            it warns, and its `status` says why.

    Example:
        >>> fit = jaxrisk.fit("gjr-std", jaxrisk.load("sp500")[-1000:])
        >>> fit.forecast(levels=0.01)["var"].round(1).item()
        -4.4
    """
    chosen, *others = candidates(model, method, options, fit)
    if others:
        raise InputError("fit takes one model; jaxrisk.select fits and ranks several")
    pooled = isinstance(chosen.method, Pooled)
    if pooled:
        chosen.method.check(chosen.model)  # type: ignore[attr-defined]
    searched_in = dtype_for_the_device(dtype)
    if searched_in == dtype == "float32" and not isinstance(chosen.method, MLE):
        raise InputError(
            f"fit takes float32 for the methods mle and em, and not for {chosen.method.name}; "
            "backtest and forecast take it for all"
        )
    work = prepared([chosen], data, inputs, init, seed, many=pooled)
    ((sized, method, _),) = work.candidates
    if isinstance(method, Pooled):
        for problem in work.problems.values():
            raise problem
        panel = method.fit_panel(sized, work.samples, Devices(devices), progress)
        if len(work.names) > 1:
            for name, each in panel.items():
                if message := each.warning():
                    warnings.warn(f"{name}: {message}", JaxriskWarning, stacklevel=3)
            return pooled_fit(panel)
        found: Fit = next(iter(panel.values()))
    else:
        found = method.fit(
            sized, dataclasses.replace(work.sample, dtype=searched_in), Devices(devices)
        )
    result = resamplable(found)
    if message := result.warning():
        warnings.warn(message, JaxriskWarning, stacklevel=3)
    return result


def pooled_fit(fits: Mapping[str, TrainedFit]) -> PooledFit:
    first = next(iter(fits.values()))
    settings = (first.trained, first.sample.init, first.sample.seed)
    return PooledFit(fits, functools.partial(_applied, *settings))


@in_float64
def _applied(trained: Trained, init: str, seed: int, data: Any, inputs: Any) -> Fit:
    work = prepared([Candidate(trained.template, Pooled(), False)], data, inputs, init, seed)
    return fit_at(trained, work.sample)
