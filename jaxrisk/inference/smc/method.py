"""Sequential Monte Carlo: a single fit, and the posteriors of a backtest."""

import dataclasses
import functools
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, check_count, check_interval
from jaxrisk.inference.bayes import diagnostics
from jaxrisk.inference.bayes.mode import PriorSettings
from jaxrisk.inference.bayes.result import Draws, ensemble_of, posterior_fit
from jaxrisk.inference.estimator import (
    Estimates,
    Estimator,
    NothingToEstimate,
    StepByStep,
    Workload,
)
from jaxrisk.inference.method import lanes_for
from jaxrisk.inference.results.sample import Sample
from jaxrisk.inference.smc.lockstep import Ask, in_lockstep
from jaxrisk.inference.smc.particles import GROUPS, Cloud, effective_share, resampled
from jaxrisk.inference.smc.result import SMCFit, with_evidence
from jaxrisk.inference.smc.target import Evaluator, Target
from jaxrisk.models import Model, core
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.runtime.batches import to_host
from jaxrisk.runtime.devices import Devices
from jaxrisk.status import Status
from jaxrisk.window import Window

if TYPE_CHECKING:
    from jaxrisk.inference.bayes.priors import Posterior

_PARTICLES, _ROLLING_PARTICLES = 1536, 1024
_MOST_DOUBLINGS = 2
# In a backtest, particles move when their effective share falls below the first of these. Below
# the second, too few are left to stand for the new posterior, and they start again from the prior.
_THINNED, _LOST = 0.5, 0.05
# A backtest's groups are flagged only for disagreement well beyond their noise: where the draws
# are worth less than this share of their number.
_ROLLING_LEAST_SHARE = 0.1


@dataclasses.dataclass(frozen=True)
class SMC(PriorSettings):
    """`"smc"`: sequential Monte Carlo, which tempers particles from the prior to the posterior.

    It weighs separate modes, and measures the evidence (Del Moral, Doucet and Jasra, 2006). It
    takes the priors of `MAP`, which must be proper.

    Args:
        particles: In all 16 groups together. If not given, a single fit takes 1,536, and starts
            again with twice as many, at most twice, while the groups disagree. A backtest takes
            1,024.
        moves: The most Metropolis steps at each temperature. The last may take four times as many.
        interval: The probability of credible intervals.

    Example:
        >>> jaxrisk.SMC(particles=4096).describe()
        {'name': 'smc', 'particles': 4096}
    """

    name: ClassVar[str] = "smc"
    samples: ClassVar[bool] = True

    particles: int | None = None
    moves: int = 8
    interval: float = 0.9

    def __post_init__(self) -> None:
        if self.particles is not None:
            check_count("particles", self.particles, 8 * GROUPS, 2**20)
            if self.particles % GROUPS:
                raise InputError(
                    f"particles must be a multiple of {GROUPS}, the number of groups; got "
                    f"{self.particles}"
                )
        check_count("moves", self.moves, 2, 10_000)
        check_interval(self.interval)

    def posterior(self, model: Model, unbounded: bool, workload: Workload) -> "Posterior":
        posterior = super().posterior(model, unbounded, workload)
        if names := posterior.improper():
            raise InputError(
                f"method 'smc' starts from the prior, and that of {names[0]} is flat on an "
                "unbounded range; give it a proper one in `priors`"
            )
        return posterior

    def chain_days(self, usual: int, for_the_model: int) -> int:
        """Lengthen the chains: a start from the prior costs some fifty days of reweighting."""
        return 4 * usual

    def rows(self, model: Model) -> int:
        """Take as many windows as have room in the lanes for their particles; at least one."""
        return max(lanes_for(model) // (self.particles or _ROLLING_PARTICLES), 1)

    def estimator(self, model: Model, workload: Workload) -> Estimator:
        if ParameterSpace(model).size == 0:
            return NothingToEstimate(ParameterSpace(model), workload.devices)
        return RollingParticles(self, model, workload)

    def fit(self, model: Model, sample: Sample, devices: Devices) -> SMCFit:
        posterior = self.posterior(core.first_stage(model), True, sample.workload())
        first, rng = self.particles or _PARTICLES, np.random.default_rng(sample.seed)
        target = Target.alone(posterior, sample.window, devices, first)
        for doubling in range(1 if self.particles else 1 + _MOST_DOUBLINGS):
            cloud, evidence = target.sample(first << doubling, self.moves, rng)
            acceptance = cloud.acceptance.reshape(GROUPS, -1)
            draws = Draws(
                target.logistic(cloud.points).reshape(*acceptance.shape, -1),
                acceptance,
                np.zeros_like(acceptance),
                np.full_like(acceptance, cloud.steps),
            )
            fit = posterior_fit(
                model, posterior, sample, self.name, self.interval, draws, target.evaluations
            )
            result = with_evidence(fit, evidence)
            if result.status != "chains_disagree":
                break
        return result


class _Weighted(NamedTuple):
    """What a window hands to the next. Without a posterior, its log-weights are minus infinity."""

    points: np.ndarray
    log_density: np.ndarray
    log_weights: np.ndarray  # by group and member


class RollingParticles(StepByStep[_Weighted]):
    """Particles that are reweighted from each window to the next, and moved when they thin."""

    def __init__(self, method: SMC, model: Model, workload: Workload) -> None:
        self._method, self._workload = method, workload
        self._posterior = method.posterior(model, True, workload)
        self.space = self._posterior.space
        self._count = count = method.particles or _ROLLING_PARTICLES
        lost = np.full((GROUPS, count // GROUPS), -np.inf)
        self._nothing = _Weighted(np.zeros((count, self.space.size)), np.zeros(count), lost)

    def blank_state(self, chains: int) -> _Weighted:
        return _Weighted(*(np.stack([array] * chains) for array in self._nothing))

    def _step(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, before: _Weighted | None
    ) -> tuple[Estimates, _Weighted]:
        workload = self._workload
        evaluator = Evaluator(self._posterior, to_host(windows), workload.devices, self._count)

        def follow(row: int, ask: Ask) -> tuple[_Weighted, np.ndarray, int]:
            rng = np.random.default_rng([workload.seed, int(positions[row])])
            target = Target(evaluator, ask)
            state = self._nothing if before is None else _Weighted(*(a[row] for a in before))
            if active[row]:
                state = self._followed(state, target, rng)
            # Forecasts mix equally weighted draws, and half of the particles hold most of the news.
            chosen = resampled(np.nan_to_num(state.log_weights), self._count // GROUPS // 2, rng)
            return state, target.logistic(state.points[chosen]), target.evaluations

        tasks = [functools.partial(follow, row) for row in range(len(positions))]
        after, draws, evaluations = zip(*in_lockstep(tasks, evaluator), strict=True)
        models, values, loglik, at_mean = workload.devices.map(
            ensemble_of, (self._posterior, self._method.interval), np.stack(draws), windows
        )
        values, loglik = np.asarray(values), np.asarray(loglik).max(axis=1)
        found = np.isfinite(loglik) & [np.isfinite(each.log_weights).any() for each in after]
        disagree = np.array([_disagree(each) for each in values])
        status = np.where(found, disagree * Status.CHAINS_DISAGREE, Status.FAILED)
        estimates = Estimates(
            models, values.mean(axis=1), loglik, status, np.array(evaluations), None, at_mean
        )
        return estimates, _Weighted(*map(np.stack, zip(*after, strict=True)))

    def _followed(self, before: _Weighted, target: Target, rng: np.random.Generator) -> _Weighted:
        if not np.isfinite(before.log_weights).any():
            return self._from_prior(target, rng)
        terms = target(before.points)
        # A particle that lost its density has no weight, and never regains any.
        change = terms.sum(axis=1) - np.where(before.log_density > -np.inf, before.log_density, 0)
        log_weights = before.log_weights + change.reshape(GROUPS, -1)
        if not np.isfinite(log_weights.max(axis=1)).all():
            return self._from_prior(target, rng)
        share = effective_share(log_weights)
        if share < _LOST:
            return self._from_prior(target, rng)
        if share >= _THINNED:
            return _Weighted(before.points, terms.sum(axis=1), log_weights - log_weights.max())
        cloud = Cloud(before.points, target.mirror(before.points), self._method.moves, rng)
        cloud.terms = terms
        cloud.renew(log_weights, target, 1.0, last=False)
        return _equally_weighted(cloud)

    def _from_prior(self, target: Target, rng: np.random.Generator) -> _Weighted:
        cloud, evidence = target.sample(self._count, self._method.moves, rng)
        return self._nothing if np.isnan(evidence.log) else _equally_weighted(cloud)


def _equally_weighted(cloud: Cloud) -> _Weighted:
    zeros = np.zeros((GROUPS, len(cloud.points) // GROUPS))
    return _Weighted(cloud.points, cloud.terms.sum(axis=1), zeros)


def _disagree(values: np.ndarray) -> bool:
    by_group = values.reshape(GROUPS, -1, values.shape[-1])
    effective = diagnostics.bulk_ess(by_group, diagnostics.group_ess)
    return bool((effective < _ROLLING_LEAST_SHARE * len(values)).any())
