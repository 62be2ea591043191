"""What the factor models share: a hidden chain that picks the means, loadings and noise."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxrisk.distributions.factor_normal import FactorNormal, NormalMixture
from jaxrisk.errors import InputError, check_choice, check_count
from jaxrisk.models import core
from jaxrisk.models.core import Model, Observation, Search
from jaxrisk.models.factors.parts import Component
from jaxrisk.models.regimes.switching import MAX_REGIMES, checked_transition
from jaxrisk.parameters import param
from jaxrisk.parameters.leaves import find_leaves, select
from jaxrisk.parameters.structured import TransitionMatrix
from jaxrisk.status import Status
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.loops import scan, scan_sum
from jaxrisk_kernels.numerics import factors, markov

RULES = ("mixture", "likeliest")
MOST_FACTORS = 32
LEAST_DRAWS, MOST_DRAWS = 100, 1_000_000
_ASSETS_ON_AN_ACCELERATOR = 2**15  # over all the lanes
# Beyond this many assets, one window's products fill a CPU's vectors and its cache.
_FEW_ASSETS = 16


class FactorState(NamedTuple):
    # The regimes' probabilities; in Viterbi's filter, the scores of the best path into each.
    chain: markov.Regimes
    moments: tuple[factors.Moments, ...]
    begun: Bool[Array, ""]
    collapsed: Bool[Array, ""]


class Decoded(NamedTuple):
    """The best path of regimes, and the factors along it."""

    score: Scalar  # the log-density of the returns and the path together
    path: Int[Array, " time"]
    # The share of each date that each component explains; zero outside the path's regime.
    weights: Float[Array, "component time"]
    variances: Float[Array, "component time factor"]
    means: Float[Array, "component time factor"]
    covariances: Float[Array, "component time factor factor"]


class FactorModel(core.SeveralAssets, core.Staged, core.HasRegimes, Model):
    """The base of the factor models.

    A subclass says how the factors' variances move, and what a regime's law is made of.
    """

    # A component for each regime, or a tuple of them where a regime is a mixture.
    regimes: tuple[Any, ...]
    transition: Float[Array, "regime regime"] | None = param(
        dataclasses.MISSING, TransitionMatrix(), "p"
    )
    rule: str = eqx.field(static=True, kw_only=True)
    draws: int | None = eqx.field(static=True, kw_only=True)

    def _set_up(
        self, factors: int, regimes: int, components: int, rule: str, draws: int | None
    ) -> None:
        factors = check_count("the number of factors", factors, most=MOST_FACTORS)
        regimes = check_count("the number of regimes", regimes, most=MAX_REGIMES)
        usual = _usual_components(factors, factors, regimes * components)
        groups = tuple(usual[k * components : (k + 1) * components] for k in range(regimes))
        self.regimes = groups if components > 1 else usual
        self.transition = checked_transition(None, regimes) if regimes > 1 else None  # type: ignore[assignment]
        self.rule, self.draws = check_choice("rule", rule, RULES), checked_draws(draws)

    # What a subclass gives.

    @abc.abstractmethod
    def _evidence(self, values: Float[Array, "*time asset"]) -> PyTree:
        """The few numbers that the filters need of each date."""

    @abc.abstractmethod
    def _filter(self, state: FactorState, evidence: PyTree) -> tuple[FactorState, Scalar]:
        """The next state of the filter that weighs all regimes, and the date's log-likelihood."""

    @abc.abstractmethod
    def _survive(self, state: FactorState, evidence: PyTree) -> tuple[factors.Survival, tuple]:
        """A step of Viterbi's filter, and the survivors' moments."""

    @abc.abstractmethod
    def _next_variances(self, state: FactorState) -> tuple[factors.Factors, ...]:
        """The factors' variances tomorrow, in each regime, under the model's rule."""

    @abc.abstractmethod
    def _rearranged(self, order: Array, within: Array, signs: Array) -> Self:
        """Return the subclass's parameters for reordered regimes and negated factors."""

    def _start_moments(self, like: Array) -> tuple[factors.Moments, ...]:
        return ()

    def component_shares(self) -> Float[Array, "regime component"]:
        return jnp.ones((len(self.regimes), 1))

    @property
    def unidentified(self) -> int:
        """By how many the parameters outnumber what the likelihood can tell apart."""
        return 0

    # Shapes.

    @property
    def components(self) -> list[Component]:
        """The components of every regime, in order."""
        return jax.tree.leaves(self.regimes, is_leaf=lambda node: isinstance(node, Component))

    @property
    def n_factors(self) -> int:
        return self.components[0].loadings.shape[-1]

    @property
    def n_assets(self) -> int:
        return self.components[0].loadings.shape[-2]

    def stacked(self) -> Component:
        """All components, along a leading axis."""
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.components)

    def with_components(self, components: Sequence[Component]) -> Self:
        regimes = jax.tree.structure(self.regimes).unflatten(jax.tree.leaves(components))
        return eqx.tree_at(lambda model: model.regimes, self, regimes)

    def with_stacked(self, stacked: Component) -> Self:
        rows = range(len(self.components))
        return self.with_components([jax.tree.map(lambda a, c=c: a[c], stacked) for c in rows])

    def for_assets(self, count: int) -> Self:
        if self.n_factors > count:
            raise InputError(
                f"more factors than assets: {self.name} has {self.n_factors} factors, and the data "
                f"has {count} assets"
            )
        if count == self.n_assets:
            return self
        for name in self.fixed:
            if select(find_leaves(self), name)[0].stem in ("mu", "loadings", "specific"):
                raise InputError(
                    f"{name} is fixed for {self.n_assets} assets, and the data has {count}"
                )
        return self.with_components(_usual_components(count, self.n_factors, len(self.components)))

    # The filter.

    def projections(self, values: Float[Array, "*time asset"]) -> tuple[factors.Projection, ...]:
        stacked = self.stacked()
        return factors.project(values, stacked.mu, stacked.loadings, stacked.specific)

    def init(self, window: Window) -> FactorState:
        """Start from the long-run state under either convention, as the loadings hold the scale."""
        chain = markov.stationary(self.regime_transition())
        if self.rule == "likeliest":
            chain = tuple(map(jnp.log, chain))
        flags = jax.vmap(lambda part: part.collapsed(window))(jax.lax.stop_gradient(self.stacked()))
        return FactorState(chain, self._start_moments(window.mean), jnp.asarray(False), flags.any())

    def _viterbi(
        self, state: FactorState, evidence: PyTree
    ) -> tuple[FactorState, factors.Survival]:
        survival, moments = self._survive(state, evidence)
        return FactorState(survival.scores, moments, jnp.asarray(True), state.collapsed), survival

    def _advance(self, state: FactorState, evidence: PyTree) -> FactorState:
        return (self._viterbi if self.rule == "likeliest" else self._filter)(state, evidence)[0]

    def update(self, state: FactorState, y: Observation) -> FactorState:
        return self._advance(state, self._evidence(y))

    def outlook(
        self, state: FactorState
    ) -> tuple[Float[Array, "regime component"], Float[Array, "regime factor"]]:
        """Tomorrow's probability of each component, and the factors' variances in each regime."""
        transition = self.regime_transition()
        if self.rule == "likeliest":
            chances = jax.nn.one_hot(self._likeliest(state), len(transition))
        else:
            chances = jnp.stack(markov.predict_regimes(state.chain, transition))
        variances = factors.as_matrix(self._next_variances(state))
        return chances[:, None] * self.component_shares(), variances

    def _likeliest(self, state: FactorState) -> Int[Array, ""]:
        """The most probable successor of the regime that the best path ends in."""
        today = factors.highest(state.chain)[1]
        return jnp.where(state.begun, jnp.asarray(self.regime_transition())[today].argmax(), today)

    def predict(self, state: FactorState) -> NormalMixture:
        chances, variances = self.outlook(state)
        size = chances.shape[1]
        laws = tuple(
            FactorNormal(part.mu, part.loadings * jnp.sqrt(variances[c // size]), part.specific)
            for c, part in enumerate(self.components)
        )
        if self.rule == "mixture":
            return NormalMixture(tuple(chances.ravel()), laws, self.draws)
        groups = [laws[start : start + size] for start in range(0, len(laws), size)]
        chosen = factors.pick(self._likeliest(state), groups)
        return NormalMixture(tuple(chances.sum(0)), chosen, self.draws)

    def loglik(self, window: Window) -> Scalar:
        """The log-likelihood that weighs all regimes, whatever the rule for forecasts."""
        state = self.first_stage().init(window)
        return scan_sum(self._filter, state, self._evidence(window.values), window.count)

    def _absorb(self, window: Window) -> tuple[FactorState, Int[Array, ""]]:
        def step(state: FactorState, evidence: PyTree) -> tuple[FactorState, None]:
            return self._advance(state, evidence), None

        state = scan(step, self.init(window), self._evidence(window.values), window.count)[0]
        return state, self.status(state)

    def status(self, state: FactorState) -> Int[Array, ""]:
        return jnp.where(state.collapsed, int(Status.VARIANCE_FLOOR), 0).astype(jnp.int32)

    def decode(self, window: Window) -> Decoded:
        """Viterbi's switching Kalman filter. It is exact where the variances are constant."""

        def step(state: FactorState, evidence: PyTree) -> tuple[FactorState, tuple]:
            state, survival = self._viterbi(state, evidence)
            return state, (survival.sources, survival.gain, [m.variance for m in state.moments])

        start = self._with(rule="likeliest").init(window)
        end, (sources, gains, moving) = scan(
            step, start, self._evidence(window.values), window.count
        )
        path = factors.trace_back(end.chain, sources, window.valid)
        stacked, shares = self.stacked(), self.component_shares()
        variances = jnp.ones((len(stacked.mu), len(path), self.n_factors), gains.dtype)
        if moving:
            recorded = factors.as_matrix(moving).swapaxes(0, 1)
            variances = jnp.where(window.valid[:, None], recorded, variances)

        def given(part: Component, variances: Array, projection: factors.Projection) -> tuple:
            posterior = factors.condition(part.gram, jnp.unstack(variances, axis=1), projection)
            covariance = factors.as_matrix(posterior.covariance)
            return posterior.log_density, jnp.stack(posterior.mean, 1), covariance

        projections = jax.tree.map(lambda *a: jnp.stack(a), *self.projections(window.values))
        logs, means, covariances = jax.vmap(given)(stacked, variances, projections)
        within = jax.nn.softmax(logs.reshape(*shares.shape, -1) + jnp.log(shares)[..., None], 1)
        taken = (path == jnp.arange(len(shares))[:, None]) & window.valid
        weights = jnp.where(taken[:, None], within, 0).reshape(logs.shape)
        return Decoded(gains.sum(), path, weights, variances, means, covariances)

    # Estimation.

    @property
    def search(self) -> Search:
        lanes = 16 if self.n_assets <= _FEW_ASSETS else 1
        if jax.default_backend() != "cpu":
            lanes = max(_ASSETS_ON_AN_ACCELERATOR >> self.n_assets.bit_length(), lanes)
        if len(self.components) == 1:
            return Search(starts=3, carried=1, lanes=lanes)
        return Search(starts=12, carried=2, scouts=1, lanes=lanes)

    def first_stage(self) -> Self:
        return self._with(label=None, rule="mixture", draws=None)

    def completed(self, first_stage: Model, window: Window) -> Model:
        return first_stage._with(rule=self.rule, draws=self.draws)

    # Regimes.

    def regime_probabilities(self, state: FactorState) -> Float[Array, " regime"]:
        chain = jnp.stack(state.chain)
        return jax.nn.softmax(chain) if self.rule == "likeliest" else chain

    def regime_transition(self) -> Float[Array, "regime regime"]:
        return jnp.ones((1, 1)) if self.transition is None else self.transition

    def _turbulence(self, window: Window) -> Float[Array, " regime"]:
        """The mean square of the standardised returns on each regime's dates.

        A long-run variance would mislead where persistence is close to one.
        """

        def step(state: FactorState, evidence: PyTree) -> tuple[FactorState, markov.Regimes]:
            state = self._filter(state, evidence)[0]
            return state, state.chain

        start, evidence = self.first_stage().init(window), self._evidence(window.values)
        filtered = jnp.stack(scan(step, start, evidence, window.count)[1])
        squares = ((window.values - window.mean) ** 2 / window.variance).mean(1)
        return filtered @ squares / filtered.sum(1)

    def ordered(self, window: Window) -> Self:
        """Order regimes and components from calm to turbulent, and settle the factors' signs.

        Factor i loads positively on asset i.
        """
        stacked, (regimes, size) = self.stacked(), self.component_shares().shape
        order, within = jnp.arange(regimes), jnp.tile(jnp.arange(size), (regimes, 1))
        if not core.singles_out(self.fixed) and "share" not in self.fixed:
            order = jnp.argsort(self._turbulence(window)) if regimes > 1 else order
            variances = jax.vmap(lambda part: (part.variance / window.variance).sum())(stacked)
            within = jnp.argsort(variances.reshape(regimes, size)[order], axis=1)
        stacked = jax.tree.map(lambda a: a[(order[:, None] * size + within).ravel()], stacked)
        # A factor that feeds the next date's variance must be negated in all regimes together.
        leading = stacked.loadings[:1] if self._start_moments(window.mean) else stacked.loadings
        signs = jnp.where(jnp.diagonal(leading, 0, 1, 2) < 0, -1, 1).astype(leading.dtype)
        if any(name.startswith(("loadings", "beta1")) for name in self.fixed):
            signs = jnp.ones_like(signs)
        loadings = jnp.tril(stacked.loadings * signs[:, None])
        model = self.with_stacked(Component(stacked.mu, loadings, stacked.specific))
        if self.transition is not None:
            transition = jnp.asarray(self.transition)[order][:, order]
            model = eqx.tree_at(lambda m: m.transition, model, transition)
        return model._rearranged(order, within, signs[0])

    def _named_as(self, stem: str) -> str:
        prefix = f"ms{len(self.regimes)}-" * (len(self.regimes) > 1)
        return prefix + stem + "-likeliest" * (self.rule == "likeliest") + draws_suffix(self.draws)


def checked_draws(draws: int | None) -> int | None:
    return None if draws is None else check_count("draws", draws, LEAST_DRAWS, MOST_DRAWS)


def draws_suffix(draws: int | None) -> str:
    return "" if draws is None else f"-mc{draws}"


def _usual_components(assets: int, factors: int, count: int) -> tuple[Component, ...]:
    variances = np.geomspace(0.5, 2.5, count) if count > 1 else np.ones(1)
    return tuple(Component.usual(assets, factors, variance) for variance in variances)
