"""Starts from a window's own data: split its dates into regimes, and factor-analyse each.

The cost is linear in the number of assets.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrisk.inference.search.objectives import Likelihood
from jaxrisk.inference.search.queue import Jobs
from jaxrisk.models.factors import FHMV, FactorHMM
from jaxrisk.models.factors.base import FactorModel
from jaxrisk.models.factors.parts import GQARCH, Component
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.window import Window
from jaxrisk_kernels.numerics import markov

Returns = Float[Array, "time asset"]
Daily = Float[Array, " time"]
_POWER_ITERATIONS = 4
_EM_ITERATIONS = 12
_LEAST_SPECIFIC = 0.01
# What a date counts in the components that it was not given to, so that none is empty.
_LEAK = 0.005
_SPANS = (10, 1, 40, 3)


@dataclasses.dataclass(frozen=True)
class FromData:
    """Places a window's fresh starts. Successive ones split its dates in different ways."""

    seed: int
    lanes: int

    def place(
        self, objective: Likelihood, data: Window, job: Jobs, position: Array, number: Array
    ) -> Jobs:
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(self.seed), position), number)
        model = drawn(objective.space.template, data, key, number)
        point, scales = _encoded(objective.space, model, data)
        memory = jnp.diag(scales) if job.memory.ndim == 2 else scales[: len(job.memory)]
        return job._replace(start=point, memory=memory)


def drawn(model: FactorModel, window: Window, key: PRNGKeyArray, kind: Array) -> FactorModel:
    regimes, factors, valid = len(model.regimes), model.n_factors, window.valid
    size, scale, dtype = len(model.components) // regimes, window.scale, window.mean.dtype
    standard = jnp.where(valid[:, None], (window.values - window.mean) / scale, 0)
    chances = iter(jax.random.uniform(key, (regimes + 2, max(regimes, size, 2 * factors)), dtype))
    basis = jax.random.normal(jax.random.fold_in(key, 1), (len(scale), factors), dtype)
    shares = valid[None]
    if len(model.components) > 1:
        unrest = _unrest(standard, valid, basis, kind)
        # Every sixth start splits the dates into eras, for a lasting change in the correlations.
        smooth = _moving_sum(unrest, jnp.array(_SPANS)[kind % len(_SPANS)])
        measure = jnp.where(kind % 6 == 5, jnp.arange(len(valid)), smooth)
        path = _split(measure, valid, next(chances)[:regimes])
        shares = jnp.concatenate([_split(unrest, own, next(chances)[:size]) for own in path])
    weights = jnp.where(valid, shares + _LEAK, 0).astype(dtype)
    mu, loadings, specific = lax.map(lambda own: _analysed(standard, own, basis), weights)
    model = model.with_stacked(
        Component(window.mean + scale * mu, scale[:, None] * loadings, scale**2 * specific)
    )
    if regimes > 1:
        moves = 1 + path[:, :-1].astype(dtype) @ path[:, 1:].T
        model = eqx.tree_at(lambda m: m.transition, model, moves / moves.sum(1, keepdims=True))
    if isinstance(model, FactorHMM) and size > 1:
        days = 1 + shares.sum(axis=1).reshape(regimes, size).astype(dtype)
        model = eqx.tree_at(lambda m: m.shares, model, days / days.sum(1, keepdims=True))
    if isinstance(model, FHMV):
        first, second = next(chances)[: 2 * factors].reshape(2, factors)
        reaction, persistence = 0.03 + 0.12 * first, 0.85 + 0.14 * second
        dynamics = GQARCH(reaction, persistence - reaction, 0 * reaction)
        model = eqx.tree_at(lambda m: m.dynamics, model, (dynamics,) * regimes)
    return model


def _moving_sum(values: Daily, span: Int[Array, ""]) -> Daily:
    totals, first = jnp.pad(jnp.cumsum(values), (1, 0)), jnp.arange(len(values)) - span // 2
    return totals[jnp.clip(first + span, 0, len(values))] - totals[jnp.maximum(first, 0)]


def _unrest(standard: Returns, valid: Array, basis: Array, kind: Array) -> Daily:
    """How odd each date is: by what the factors leave, by its size, or by one asset's remainder."""
    _, loadings, specific = _analysed(standard, valid.astype(standard.dtype), basis)
    weighted = loadings / specific[:, None]
    fitted = standard @ weighted @ _inverse(jnp.eye(basis.shape[1]) + loadings.T @ weighted)
    surprises = ((standard - fitted @ loadings.T) / specific) ** 2
    surprises /= surprises.mean(0)
    measures = [surprises.mean(1), (standard**2).mean(1), surprises[:, basis[:, 0].argmax()]]
    return jnp.stack(measures)[kind % 3]


def _split(measure: Daily, among: Array, chances: Array) -> Bool[Array, "group time"]:
    """Split the dates `among` into groups by `measure`. Higher groups tend to be smaller."""
    if len(chances) == 1:
        return among[None]
    sizes = (0.3 + 0.7 * chances) * 0.4 ** jnp.arange(len(chances))
    ranks = (jnp.argsort(jnp.argsort(jnp.where(among, measure, jnp.inf))) + 0.5) / among.sum()
    group = (ranks[:, None] > jnp.cumsum(sizes)[:-1] / sizes.sum()).sum(axis=1)
    return among & (group == jnp.arange(len(chances))[:, None])


def _inverse(matrix: Array) -> Array:
    return 1 / matrix if len(matrix) == 1 else jnp.linalg.inv(matrix)


def _analysed(standard: Returns, weights: Daily, basis: Array) -> tuple[Array, Array, Array]:
    """Weighted factor analysis: principal components by power iteration, then EM."""
    weights, factors = weights / weights.sum(), basis.shape[1]
    mean = weights @ standard
    rows = (standard - mean) * jnp.sqrt(weights)[:, None]
    variances = (rows**2).sum(0)

    def power_step(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(rows.T @ (rows @ basis))[0]

    def em_step(_: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        weighted = parts[0] / parts[1][:, None]
        doubt = _inverse(jnp.eye(factors, dtype=rows.dtype) + parts[0].T @ weighted)
        scores = rows @ (weighted @ doubt)
        cross = rows.T @ scores
        loadings = cross @ _inverse(doubt + scores.T @ scores)
        specific = variances - (loadings * cross).sum(1)
        return loadings, jnp.maximum(specific, _LEAST_SPECIFIC * variances)

    basis = lax.fori_loop(0, _POWER_ITERATIONS, power_step, basis)
    loadings = 0.9 * basis * jnp.linalg.norm(rows @ basis, axis=0)
    specific = jnp.maximum(variances - (loadings**2).sum(1), 0.1 * variances)
    loadings, specific = lax.fori_loop(0, _EM_ITERATIONS, em_step, (loadings, specific))
    rotation, triangle = jnp.linalg.qr(loadings[:factors].T)
    return mean, jnp.tril(loadings @ rotation * jnp.copysign(1, jnp.diag(triangle))), specific


def _encoded(
    space: ParameterSpace, model: FactorModel, window: Window
) -> tuple[Coordinates, Float[Array, " free"]]:
    """The coordinates, and the reciprocal of the likelihood's rough curvature along each."""
    point = space.encode(model, window)
    chances = jnp.stack(markov.stationary(model.regime_transition()))[:, None]
    days = window.size * (chances * model.component_shares()).ravel()
    roots = jax.tree.map(jnp.sqrt, jax.vmap(_information)(model.stacked(), days))

    def weighted(u: Coordinates) -> Array:
        """Each of these parameters has its own coordinate, so one gradient converts all."""
        terms = jax.tree.map(jnp.vdot, roots, space.decode(u, window).stacked())
        return markov.total(jax.tree.leaves(terms))

    curvature = jax.grad(weighted)(point) ** 2
    # For the chain's and the variances' coordinates, each date adds about one.
    return point, 1 / jnp.where(curvature > 0, curvature + 1, window.size)


def _information(part: Component, days: Array) -> Component:
    """The diagonal of Fisher's information in that many normal returns."""
    precision, gain = part.precision_parts()
    loadings = precision[:, None] * (gain * part.loadings).sum(0) + gain**2
    return Component(days * precision, days * loadings, days * precision**2 / 2)
