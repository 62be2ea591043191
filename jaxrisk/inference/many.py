"""`jaxrisk.fit_many`: one model on many series, each with its own parameters."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree
from tqdm import tqdm

from jaxrisk.errors import InputError, JaxriskWarning, check_choice, listing
from jaxrisk.inference.bootstrap.method import resamplable
from jaxrisk.inference.checks import TooShort
from jaxrisk.inference.estimator import Batch, Estimates, Workload
from jaxrisk.inference.method import Method
from jaxrisk.inference.mle.method import MLE
from jaxrisk.inference.names import ModelSpec, Options, candidates
from jaxrisk.inference.own_models import reads_whole_windows
from jaxrisk.inference.pooled.training import padded, stacked
from jaxrisk.inference.preparing import prepared
from jaxrisk.inference.results import covariance
from jaxrisk.inference.results.fit import Fit, built_fit, complete
from jaxrisk.inference.results.sample import Sample
from jaxrisk.models import Model, core
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import take, to_host
from jaxrisk.runtime.devices import Devices
from jaxrisk.runtime.precision import in_float64
from jaxrisk.status import status_names
from jaxrisk.window import Window

# The series that a CPU searches in one call, and those whose curvature it measures in one.
_SEARCHED, _PROBED = 256, 8
# Sizes are rounded up to multiples of these, so that a program serves other tables too.
_ROW_STEP, _DAY_STEP = 16, 128


class _Group(NamedTuple):
    """Series whose windows have one shape, and their estimates."""

    names: list[str]
    windows: Window
    estimates: Estimates


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fits(Mapping[str, Fit]):
    """What `jaxrisk.fit_many` returns: tables with a row for each series, and a `Fit` by name.

    Attributes:
        params: The estimates, with a column for each parameter.
        loglik: The log-likelihoods.
        status: That of each fit. A series that could not be used has "too_short" or "bad_data",
            NaN in the other tables, and no `Fit`.

    Example:
        >>> panel = {name: jaxrisk.load(name)[-500:] for name in ("sp500", "nasdaq")}
        >>> fits = jaxrisk.fit_many("garch-norm", panel)
        >>> fits.params.shape, fits["nasdaq"].n_obs
        ((2, 4), 500)
    """

    params: pd.DataFrame
    loglik: pd.Series
    status: pd.Series
    _model: Model
    _method: str
    _samples: dict[str, Sample]
    _groups: list[_Group]
    _devices: int | None
    _built: dict[str, Fit] = dataclasses.field(default_factory=dict)

    @in_float64
    def __getitem__(self, name: str) -> Fit:
        if name not in self and name in self.status:
            raise KeyError(f"{name} has no fit, as its status is {self.status[name]}")
        if name not in self._built:
            sample, group = self._samples[name], next(g for g in self._groups if name in g.names)
            estimates = take(group.estimates, group.names.index(name))
            fit = built_fit(Fit, self._model, sample, self._method, estimates)
            self._built[name] = resamplable(fit)
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return name in self._samples

    def __iter__(self) -> Iterator[str]:
        return iter(self._samples)

    def __len__(self) -> int:
        return len(self._samples)

    def __repr__(self) -> str:
        sound = (self.status == "ok").sum()
        return f"<Fits {self._model.name}: {len(self.status):,} series, {sound:,} ok>"

    def std_errors(self, kind: str = "sandwich") -> pd.DataFrame:
        """Each series' `Fit.std_errors`, in the layout of `params`."""
        errors = self._errors[check_choice("kind", kind, covariance.KINDS)]
        return errors.reindex_like(self.params)

    @functools.cached_property
    @in_float64
    def _errors(self) -> dict[str, pd.DataFrame]:
        core.require_law(self._model, "a standard error")
        space, devices = ParameterSpace(core.first_stage(self._model)), Devices(self._devices)
        rows: dict[str, dict[str, np.ndarray]] = {kind: {} for kind in covariance.KINDS}
        flat, rows_at_once = [], _PROBED if devices.platform == "cpu" else _SEARCHED
        for names, windows, estimates in self._groups if covariance.is_measured(space) else ():
            for chosen, real in _calls(len(names), rows_at_once, 1, devices):
                batch = take((estimates.models, windows), chosen)
                probes = to_host(devices.map(covariance.probes_with_gradients, space, *batch))
                for place, row in enumerate(chosen[real]):
                    found = covariance.Curvature.of_probes(*take(probes, place))
                    flat += [names[row]] * found.flat
                    for kind, matrix in found.covariances().items():
                        rows[kind][names[row]] = np.sqrt(np.diag(matrix))
        if flat:
            covariance.warn_of_flat(listing(flat))
        return {
            kind: pd.DataFrame(list(own.values()), list(own), space.names, dtype=float)
            for kind, own in rows.items()
        }


@in_float64
def fit_many(
    model: ModelSpec,
    data: Any,
    method: str | Method = "mle",
    init: str = "sample",
    seed: int = 0,
    *,
    inputs: Any = None,
    devices: int | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Fits:
    """Estimate one model on each of many series, in one batch.

    Args:
        model: A name or an object, for one series.
        data: A DataFrame or a dict with an entry for each series. Their lengths may differ.
        method: "mle", "em" or "map"; or one of these with its settings.
        inputs: One DataFrame that all series share, or a dict with one for each.
        init, seed, **options: As for `jaxrisk.fit`.
        devices, progress: As for `jaxrisk.backtest`.

    Returns:
        The `Fits`. A series that cannot be used gets a warning with the cause, and a status.

    Example:
        >>> panel = {name: jaxrisk.load(name)[-500:] for name in ("sp500", "nasdaq")}
        >>> jaxrisk.fit_many("garch-norm", panel).status.tolist()
        ['ok', 'ok']
    """
    chosen, *others = candidates(model, method, options, fit_many)
    if others or core.has_assets(chosen.model) or not isinstance(chosen.method, MLE):
        raise InputError("fit_many takes one model of one series, and the method mle, em or map")
    work = prepared([chosen], data, inputs, init, seed, many=True, sparing=True)
    for name, problem in work.problems.items():
        warnings.warn(f"{name} is not fitted: {problem}", JaxriskWarning, stacklevel=3)
    (sized,), members = work.models, Devices(devices)
    hidden, groups, tables = None if progress is None else not progress, [], []
    with tqdm(None, sized.name, len(work.samples), unit="series", disable=hidden) as bar:
        for names, windows in _alike(sized, work.samples):
            found, later = _estimated(sized, chosen.method, windows, seed, members, bar.update)
            groups.append(_Group(names, windows, found))
            columns = ParameterSpace(core.first_stage(sized)).names
            tables.append(pd.DataFrame(found.parameters, names, columns).assign(**dict(later)))
    index = pd.Index(work.names, name="series")

    def column(values: Callable[[Estimates], np.ndarray], name: str) -> pd.Series:
        parts = [pd.Series(values(group.estimates), group.names, name=name) for group in groups]
        return pd.concat(parts).reindex(index)

    status = column(lambda found: status_names(found.status), "status")
    if amiss := [name for name in work.samples if status[name] != "ok"]:
        message = f"{sized.name} did not end with status ok for {listing(amiss)}; see `status`"
        warnings.warn(message, JaxriskWarning, stacklevel=3)
    for name, problem in work.problems.items():
        status[name] = "too_short" if isinstance(problem, TooShort) else "bad_data"
    results = pd.concat(tables).reindex(index), column(lambda f: f.loglik, "loglik"), status
    return Fits(*results, sized, chosen.method.name, work.samples, groups, devices)


def _alike(model: Model, samples: Mapping[str, Sample]) -> Iterator[tuple[list[str], Window]]:
    """One padded batch; or one for each length, if the model would read the padding."""
    by_length: dict[int, list[str]] = {}
    for name, sample in samples.items():
        by_length.setdefault(len(sample.returns), []).append(name)
    if len(by_length) == 1 or reads_whole_windows(model, next(iter(samples.values())).window):
        for names in by_length.values():
            yield names, stacked([samples[name].window for name in names])
    else:
        length = max(by_length) + -max(by_length) % _DAY_STEP
        yield list(samples), stacked([padded(each.window, length) for each in samples.values()])


def _calls(
    count: int, most: int, step: int, devices: Devices
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Rows for calls of one size, of up to `most` on each device, and which are not padding."""
    calls = -(-count // (most * devices.count))
    rows = np.arange(count + -count % (calls * devices.count * step)).reshape(calls, -1)
    return [(np.minimum(own, count - 1), own < count) for own in rows if own[0] < count]


def _estimated(
    model: Model,
    method: MLE,
    windows: Window,
    seed: int,
    devices: Devices,
    report: Callable[[int], Any],
) -> tuple[Estimates, Sequence[tuple[str, np.ndarray]]]:
    """Each window's estimates, and the parameters of any later stage."""
    stage, (count, *shape) = core.first_stage(model), windows.values.shape
    workload = Workload(devices, 1, tuple(shape), seed, None, in_bulk=True)
    most = _SEARCHED if devices.platform == "cpu" else max(workload.lanes(stage), _SEARCHED)
    calls, parts = _calls(count, most, _ROW_STEP, devices), []
    workload = dataclasses.replace(workload, rows=len(calls[0][0]) // devices.count)
    estimator = method.estimator(stage, workload)
    for rows, real in calls:
        batch = take(windows, rows)
        found = estimator.refit(Batch.of(batch, real, 0 * rows), None).first
        status, later = to_host(devices.map(_finished, model, found.models, batch))
        parts.append(take((found._replace(status=np.maximum(found.status, status)), later), real))
        report(int(real.sum()))
    return jax.tree.map(lambda *a: np.concatenate(a) if eqx.is_array(a[0]) else a[0], *parts)


def _finished(model: Model, first_stage: Model, window: Window) -> tuple[Array, PyTree]:
    fitted, _, status = complete(model, first_stage, window)
    return status, tuple(core.later_parameters(fitted).items())
