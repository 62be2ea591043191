"""Markov switching between models that each run their own recursion."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxrisk.distributions import Mixture
from jaxrisk.distributions.choices import without_slopes
from jaxrisk.errors import InputError
from jaxrisk.models import core
from jaxrisk.models.core import Model, Observation, Search, State
from jaxrisk.parameters import param
from jaxrisk.parameters.structured import TransitionMatrix
from jaxrisk.status import Status
from jaxrisk.window import Window
from jaxrisk_kernels.compiler.loops import scan, scan_sum
from jaxrisk_kernels.numerics import markov

MAX_REGIMES = 8


class SwitchingState(NamedTuple):
    regimes: tuple[State, ...]
    filtered: markov.Regimes
    collapsed: Bool[Array, ""]  # whether the last return came from a regime on its variance floor


class Switching(core.HasRegimes, Model):
    """A hidden Markov chain picks the regime that each day's return is drawn from.

    Every regime's recursion runs on the observed returns on every date (Haas, Mittnik and
    Paolella, 2004), so the likelihood is exact. The chain starts from its long-run probabilities.

    Args:
        regimes: Any models; they need not be alike.
        transition: Row i holds the probabilities of moving from regime i.

    Example:
        >>> model = Switching([GJR(StudentT())] * 2, [[0.99, 0.01], [0.02, 0.98]])
        >>> model.name
        'zero-ms2-gjr-std'
    """

    prefix: ClassVar[str] = "ms"

    regimes: tuple[Model, ...]
    transition: Float[Array, "regime regime"] = param(dataclasses.MISSING, TransitionMatrix(), "p")

    def __init__(self, regimes: Sequence[Model], transition: ArrayLike | None = None) -> None:
        self.regimes = tuple(regimes)
        for regime in self.regimes:
            self._check_regime(regime)
        self.transition = checked_transition(transition, len(self.regimes))  # type: ignore[assignment]

    def __check_init__(self) -> None:
        if len({core.scores_inputs(regime) for regime in self.regimes}) > 1:
            raise InputError(
                "a regime that explains its input, as realgarch does, cannot be weighed against "
                "one that does not"
            )

    def _check_regime(self, regime: Model) -> None:
        if not isinstance(regime, Model):
            raise InputError(f"each regime must be a Model; got {regime!r}")
        core.require_law(regime, "a regime")
        if regime._allows_zeros:
            raise InputError(
                f"{regime.name} cannot be a regime: the atom at zero goes around the rest"
            )
        if core.has_later_stage(regime):
            raise InputError(
                f"{regime.name} is fitted in stages, so it cannot be a regime. Put a tail or a "
                "prefilter around the whole switching model"
            )

    def init(self, window: Window) -> SwitchingState:
        states = tuple(regime.init(window) for regime in self.regimes)
        return SwitchingState(states, markov.stationary(self.transition), jnp.asarray(False))

    def predict(self, state: SwitchingState) -> Mixture:
        laws = tuple(m.predict(s) for m, s in zip(self.regimes, state.regimes, strict=True))
        return Mixture(markov.predict_regimes(state.filtered, self._moves(state)), laws)

    def _moves(self, state: SwitchingState) -> Any:
        """Tomorrow's transition probabilities, indexed by [i, j]."""
        return self.transition

    def _posterior(
        self, state: SwitchingState, y: Observation, x: core.Inputs
    ) -> tuple[markov.Regimes, Scalar]:
        """The regimes' probabilities after the date, and its term of the log-likelihood."""
        mixture = self.predict(state)
        if not core.scores_inputs(self):
            return mixture.posterior(y)
        parts = zip(mixture.components, self.regimes, state.regimes, strict=True)
        joint = [law.logpdf(y) + core.input_logpdf(m, own, y, x) for law, m, own in parts]
        return markov.hamilton_step(mixture.weights, joint)

    def advance(
        self, state: SwitchingState, y: Observation, filtered: markov.Regimes, x: core.Inputs
    ) -> tuple[State, ...]:
        """The regimes' next states, given their probabilities after `y`."""
        return tuple(
            core.update_in_regime(regime, own, y, probability, x)
            for regime, own, probability in zip(self.regimes, state.regimes, filtered, strict=True)
        )

    def step(
        self, state: SwitchingState, y: Observation, x: core.Inputs = None
    ) -> tuple[SwitchingState, Scalar]:
        filtered, loglik = self._posterior(state, y, x)
        pairs = zip(self._statuses(state), filtered, strict=True)
        claims = ((code == int(Status.VARIANCE_FLOOR)) & (p > 0.5) for code, p in pairs)
        collapsed = functools.reduce(jnp.logical_or, claims)
        regimes = self.advance(state, y, filtered, x)
        after = state._replace(regimes=regimes, filtered=filtered, collapsed=collapsed)
        return self._informed(after, x), loglik

    def update(
        self, state: SwitchingState, y: Observation, x: core.Inputs = None
    ) -> SwitchingState:
        return core.step(self, state, y, x)[0]

    def loglik(self, window: Window) -> Scalar:
        if not self._scores_at_once:
            return Model.loglik(self, window)
        return scan_sum(self._chain_step, *self._chain_alone(window))

    @property
    def _scores_at_once(self) -> bool:
        return all(map(core.scores_at_once, self.regimes))

    def _log_densities(self, window: Window) -> Float[Array, " time"]:
        terms = scan(self._chain_step, *self._chain_alone(window))[1]
        return jnp.pad(terms, (self._conditioning(window.init), 0))

    def _chain_alone(self, window: Window) -> tuple[SwitchingState, core.Day, Any]:
        """Begin as `core.begin` does, with each regime's log-densities in place of its state."""
        start, days, count = core.begin(self, window)
        skipped = self._conditioning(window.init)
        logs = tuple(m._log_densities(window)[skipped:] for m in self.regimes)  # type: ignore[attr-defined]
        return start._replace(regimes=()), days._replace(y=logs), count

    def _chain_step(self, state: SwitchingState, day: core.Day) -> tuple[SwitchingState, Scalar]:
        predicted = markov.predict_regimes(state.filtered, self._moves(state))
        filtered, term = markov.hamilton_step(predicted, day.y)
        return self._informed(state._replace(filtered=filtered), day.x), term

    def _informed(self, state: SwitchingState, x: core.Inputs) -> SwitchingState:
        """The state once the chain has seen the date's inputs."""
        return state

    def _declaring(self, capability: type) -> Model | None:
        if capability is core.ScoresInputs and core.scores_inputs(self.regimes[0]):
            return self
        return super()._declaring(capability)

    def input_logpdf(self, state: SwitchingState, y: Observation, x: core.Inputs) -> Scalar:
        return self._posterior(state, y, x)[1] - self.predict(state).logpdf(y)

    def drawn_inputs(
        self, state: SwitchingState, y: Observation, key: PRNGKeyArray, x: core.Inputs
    ) -> core.Inputs:
        """Draw the inputs from a regime that is itself drawn given `y`.

        Only one regime's draw is kept, so all share a key.
        """
        choice_key, draw_key = jax.random.split(key)
        pairs = zip(self.regimes, state.regimes, strict=True)
        chosen, *others = (core.drawn_inputs(m, own, y, draw_key, x) for m, own in pairs)
        u, weights = jax.random.uniform(choice_key), self.predict(state).posterior(y)[0]
        for weight, other in zip(weights, others, strict=False):
            u = u - weight
            chosen = jax.tree.map(functools.partial(jnp.where, u >= 0), other, chosen)
        return without_slopes(chosen, weights[:-1])

    @property
    def _scores_each_date(self) -> bool:
        return all(map(core.scores_each_date, self.regimes))

    def _scored_blocks(self, days: Any) -> tuple[int, Any]:
        core.require_given_inputs(self, "the bootstrap")
        return 1, 0

    def _conditioning(self, init: str) -> int:
        return max(core.conditioning(regime, init) for regime in self.regimes)

    def _seed(self, state: SwitchingState, y: Observation, x: core.Inputs = None) -> SwitchingState:
        return self._informed(state._replace(regimes=self.advance(state, y, state.filtered, x)), x)

    def _statuses(self, state: SwitchingState) -> list[Int[Array, ""] | int]:
        return [m.status(s) for m, s in zip(self.regimes, state.regimes, strict=True)]

    def status(self, state: SwitchingState) -> Int[Array, ""] | int:
        """Return the gravest status. A variance floor counts only in the return's own regime."""
        floor = int(Status.VARIANCE_FLOOR)
        others = (jnp.where(code == floor, 0, code) for code in self._statuses(state))
        return functools.reduce(jnp.maximum, others, state.collapsed * floor).astype(jnp.int32)

    @property
    def search(self) -> Search:
        return Search(starts=48, carried=4, scouts=4)

    def random_starts(self, rng: np.random.Generator, count: int) -> Self | None:
        drawn = [regime.random_starts(rng, count) for regime in self.regimes]
        if any(regime is None for regime in drawn):
            return None
        nested = rng.random(count) < 0.08
        regimes = tuple(
            _reset(*pair, nested, rng) for pair in zip(drawn, self.regimes, strict=True)
        )
        transition = random_transitions(len(regimes), rng, count)
        return eqx.tree_at(lambda m: (m.regimes, m.transition), self, (regimes, transition))

    def regime_probabilities(self, state: SwitchingState) -> Float[Array, " regime"]:
        return jnp.stack(state.filtered)

    def regime_transition(self) -> Float[Array, "regime regime"]:
        return self.transition

    def regime_properties(self) -> list[dict[str, Scalar]]:
        return [regime.regime_properties()[0] for regime in self.regimes]

    def turbulence(self, window: Window) -> Float[Array, " regime"]:
        """Each regime's volatility, summed over the window.

        A long-run value would mislead where persistence is close to one.
        """

        def step(carry: tuple, day: core.Day) -> tuple[tuple, None]:
            state, sums = carry
            laws = self.predict(state).components
            sums = [total + law.spread for total, law in zip(sums, laws, strict=True)]
            return (core.update(self, state, *day), sums), None

        state, days, count = core.begin(self, window)
        zeros = [jnp.zeros((), window.mean.dtype)] * len(self.regimes)
        return jnp.stack(scan(step, (state, zeros), days, count)[0][1])

    def ordered(self, window: Window) -> Self:
        if not self.exchangeable:
            return self
        return self.permuted(jnp.argsort(self.turbulence(window)))

    @property
    def exchangeable(self) -> bool:
        """Whether the regimes' numbers are arbitrary: none has a form or a value of its own."""
        return (
            _alike(self.regimes) and not self.regimes[0].fixed and not core.singles_out(self.fixed)
        )

    def permuted(self, order: Int[Array, " regime"]) -> Self:
        regimes = reordered(self.regimes, order)
        transition = jnp.asarray(self.transition)[order][:, order]
        return eqx.tree_at(lambda m: (m.regimes, m.transition), self, (regimes, transition))

    def default_name(self) -> str:
        names = dict.fromkeys(regime.name.removeprefix("zero-") for regime in self.regimes)
        zero = "zero-" if all(regime.name.startswith("zero-") for regime in self.regimes) else ""
        return f"{zero}{self.prefix}{len(self.regimes)}-{'/'.join(names)}"


def reordered(parts: Sequence[Any], order: Int[Array, " regime"]) -> tuple[Any, ...]:
    """Reorder modules of one form, in an order that is known only at run time."""
    arrays = [eqx.filter(part, eqx.is_array) for part in parts]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves)[order], *arrays)
    return tuple(
        eqx.combine(jax.tree.map(lambda leaf, k=k: leaf[k], stacked), part)
        for k, part in enumerate(parts)
    )


def _alike(regimes: Sequence[Model]) -> bool:
    return len({jax.tree.structure(regime) for regime in regimes}) == 1


def _reset(drawn: Model | None, usual: Model, where: np.ndarray, rng: np.random.Generator) -> Model:
    """Put some starts near the usual values: in all regimes, that is the nested simpler model."""

    def reset(draws: np.ndarray, value: np.ndarray) -> np.ndarray:
        if not eqx.is_inexact_array(value) or np.ndim(draws) == np.ndim(value):
            return draws
        near = value * rng.uniform(0.97, 1.01, draws.shape)
        return np.where(where.reshape(-1, *[1] * value.ndim), near, draws)

    return jax.tree.map(reset, drawn, usual)


def _with_diagonal(stay: np.ndarray) -> np.ndarray:
    size, stay = stay.shape[-1], stay[..., None]
    return np.eye(size) * stay + (1 - np.eye(size)) * (1 - stay) / max(size - 1, 1)


def checked_transition(transition: ArrayLike | None, size: int) -> ArrayLike:
    if size < 1:
        raise InputError("a switching model needs at least one regime")
    if transition is None:
        return _with_diagonal(np.full(size, 0.97 if size > 1 else 1.0))
    if isinstance(transition, jax.core.Tracer):
        return transition
    matrix = np.asarray(transition, float)
    if matrix.shape != (size, size) or (matrix < 0).any() or not np.allclose(matrix.sum(1), 1):
        raise InputError(
            f"transition must be {size} by {size}, with rows that sum to one; got {matrix.tolist()}"
        )
    return matrix


def random_transitions(size: int, rng: np.random.Generator, count: int) -> np.ndarray:
    """Lasting regimes, a mixture that switches almost daily, or a regime of brief bursts."""
    lasting = 1 - np.exp(rng.uniform(np.log(0.002), np.log(0.08), (count, size)))
    brief = rng.uniform(0.02, 0.85, (count, size))
    mixed = np.where(np.arange(size) == rng.integers(size, size=(count, 1)), brief, lasting)
    kind = rng.choice(3, (count, 1), p=[0.3, 0.45, 0.25])
    return _with_diagonal(np.choose(kind, (lasting, brief, mixed)))
