"""What the samplers share: their settings, a single fit, and the refits of a backtest."""

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk.errors import check_count, check_interval
from jaxrisk.inference.bayes import diagnostics
from jaxrisk.inference.bayes.mode import PriorSettings
from jaxrisk.inference.bayes.result import BayesianFit, ensemble_of, judged, posterior_fit
from jaxrisk.inference.estimator import (
    Batch,
    Estimates,
    Estimator,
    NothingToEstimate,
    StepByStep,
    Workload,
)
from jaxrisk.inference.mcmc.schedule import Walk, joined_draws
from jaxrisk.inference.mcmc.walkers import Kernel, Walker
from jaxrisk.inference.method import lanes_for
from jaxrisk.inference.results.sample import Sample
from jaxrisk.inference.search.effort import Effort
from jaxrisk.inference.search.maximiser import Maximiser
from jaxrisk.inference.search.rounds import Population
from jaxrisk.models import Model, core
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import take, to_host
from jaxrisk.runtime.devices import Devices
from jaxrisk.status import Status
from jaxrisk.window import Window

if TYPE_CHECKING:
    from jaxrisk.inference.bayes.priors import Posterior

_MOST_EXTENSIONS = 3
_MOST_DRAWS = 2_000_000
# The short chains of a backtest are flagged only for disagreement well beyond their noise.
_ROLLING_RHAT_LIMIT = 1.5


class Lengths(NamedTuple):
    chains: int
    draws: int
    warmup: int
    thin: int


@dataclasses.dataclass(frozen=True)
class Sampler(PriorSettings):
    """Settings of Markov chain Monte Carlo, besides the priors. `RAM` documents them."""

    samples: ClassVar[bool] = True

    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    thin: int | None = None
    starts: int | None = None
    interval: float = 0.9

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", 8), ("warmup", 0), ("thin", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least, _MOST_DRAWS)
        check_interval(self.interval)

    @property
    @abc.abstractmethod
    def kernel(self) -> Kernel: ...

    @abc.abstractmethod
    def default_lengths(self, size: int, rolling: bool) -> Lengths: ...

    @abc.abstractmethod
    def first_step_size(self, size: int) -> float: ...

    def retuned(self, chains: Walker, recent: np.ndarray) -> Walker:
        """Return the chains, tuned on the host from the latest draws of warm-up."""
        return chains

    def lengths(self, size: int, rolling: bool) -> Lengths:
        chosen = {n: getattr(self, n) for n in Lengths._fields if getattr(self, n) is not None}
        lengths = self.default_lengths(size, rolling)._replace(**chosen)
        check_count("chains times draws", lengths.chains * lengths.draws, most=_MOST_DRAWS)
        return lengths

    def chain_days(self, usual: int, for_the_model: int) -> int:
        """Shorten the chains of refits, since each window of a sampler fills several lanes."""
        return math.ceil(usual / 4)

    def rows(self, model: Model) -> int:
        return max(lanes_for(model) // self.lengths(1, rolling=True).chains, 1)

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        if ParameterSpace(model).size == 0:
            return NothingToEstimate(ParameterSpace(model), workload.devices)
        return RollingSampler(self, model, workload)

    def fit(self, model: Model, sample: Sample, devices: Devices) -> BayesianFit:
        stage = core.first_stage(model)
        posterior = self.posterior(stage, True, sample.workload())
        lengths = self.lengths(posterior.space.size, rolling=False)
        modes, evaluations = _modes(
            self, posterior, sample.workload(), sample.batch(), np.ones(1, bool), np.zeros(1, int)
        )
        # Every device takes the same number of chains, and any left over are dropped.
        count = devices.count * math.ceil(lengths.chains / devices.count)
        windows = take(sample.batch(), np.zeros(devices.count, int))
        run = Walk(
            self, posterior, devices, windows, np.zeros(1, int), count, sample.seed, lengths.thin
        )
        run.warm_up(run.from_modes(modes), lengths.warmup)
        draws = run.sample(lengths.draws)
        for extension in range(_MOST_EXTENSIONS + 1):
            kept = take(draws, slice(lengths.chains))
            result = posterior_fit(
                model,
                posterior,
                sample,
                self.name,
                self.interval,
                kept,
                int(evaluations[0] + run.spent.sum()),
            )
            if self.draws is not None or result.converged or extension == _MOST_EXTENSIONS:
                break
            draws = joined_draws([draws, run.sample(lengths.draws)])
        return judged(result)


def _modes(
    method: Sampler,
    posterior: "Posterior",
    workload: Workload,
    windows: Window,
    active: np.ndarray,
    positions: np.ndarray,
) -> tuple[Population, np.ndarray]:
    # The sticky prior leaves far fewer modes than the likelihood has.
    starts = method.starts or max(posterior.space.template.search.starts, 8)
    maximiser = Maximiser(posterior, Effort(starts=starts), workload)
    found = maximiser.search(Batch.of(windows, active, positions), None)
    return to_host(found.after.maxima), found.best.evaluations[:, 0]


class RollingSampler(StepByStep[Walker]):
    """Chains for a batch of windows, each going on from where it was in the window before."""

    def __init__(self, method: Sampler, model: Model, workload: Workload) -> None:
        self._method, self._workload = method, workload
        self._posterior = method.posterior(model, True, workload)
        self.space = self._posterior.space

    def blank_state(self, chains: int) -> Walker:
        size, dtype = self.space.size, jnp.result_type(float)
        walkers = (chains, self._method.lengths(size, rolling=True).chains)
        return Walker(*(np.zeros(walkers + (size,) * axes, dtype) for axes in (1, 2, 0, 0)))

    def _step(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, state: Walker | None
    ) -> tuple[Estimates, Walker]:
        method, workload, rows = self._method, self._workload, len(active)
        lengths = method.lengths(self.space.size, rolling=True)
        run = Walk(
            method,
            self._posterior,
            workload.devices,
            windows,
            positions,
            lengths.chains,
            workload.seed,
            lengths.thin,
        )
        if state is None:
            modes, evaluations = _modes(
                method, self._posterior, workload, windows, active, positions
            )
            run.warm_up(run.from_modes(modes), lengths.warmup)
        else:
            evaluations = np.zeros(rows, int)
            run.warm_up(
                Walker(*(a.reshape(-1, *a.shape[2:]) for a in state)), math.ceil(lengths.warmup / 4)
            )
        draws = run.sample(lengths.draws).position.reshape(rows, -1, self.space.size)
        models, values, loglik, at_mean = workload.devices.map(
            ensemble_of, (self._posterior, method.interval), draws, windows
        )
        values, loglik = np.asarray(values), np.asarray(loglik).max(axis=1)
        by_chain = values.reshape(rows, lengths.chains, lengths.draws, -1)
        disagree = (
            diagnostics.split_rhat(by_chain.transpose(1, 2, 0, 3)) > _ROLLING_RHAT_LIMIT
        ).any(axis=1)
        status = np.where(np.isfinite(loglik), disagree * Status.CHAINS_DISAGREE, Status.FAILED)
        evaluations = evaluations + run.spent.reshape(rows, -1).sum(axis=1).astype(int)
        after = Walker(*(a.reshape(rows, -1, *a.shape[1:]) for a in run.state))
        return Estimates(
            models, values.mean(axis=1), loglik, status, evaluations, None, at_mean
        ), after
