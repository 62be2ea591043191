"""Try a user's own model and law on a few dates, so that a mistake is named before a fit."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk.data.series.checks import label
from jaxrisk.distributions import Law
from jaxrisk.errors import InputError, JaxriskWarning
from jaxrisk.inference.results.sample import Sample
from jaxrisk.inference.search.starts import StartPool
from jaxrisk.models import Model, core
from jaxrisk.models.core.loss import ByLevel, TailForecast
from jaxrisk.models.core.training import penalties
from jaxrisk.parameters.frozen import changed
from jaxrisk.parameters.leaves import Leaf, Restricted, find_leaves, follow
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.compilation import compiled
from jaxrisk.window import Window
from jaxrisk_kernels import compat
from jaxrisk_kernels.compiler.jaxprs import trace
from jaxrisk_kernels.compiler.loops import as_written, scan

# A mistake counts only if it shows at each of these starts, as one start may just be a bad one.
_DATES, _STARTS = 64, 6
_MASS_TOLERANCE = 0.01


def _is_users(node: Any) -> bool:
    return isinstance(node, Model | Law) and not type(node).__module__.startswith("jaxrisk.")


def _users_parts(tree: PyTree) -> Iterator[Any]:
    """The models and laws of a user's own classes, each before those inside it."""
    for part in filter(_is_users, jax.tree.leaves(tree, is_leaf=_is_users)):
        yield part
        yield from _users_parts([getattr(part, f.name, None) for f in dataclasses.fields(part)])


def _checked_part(model: Model) -> Model | None:
    """What the likelihood runs, if it holds a user's code. A portfolio's margin stands for it."""
    stage = core.first_stage(model)
    stage = stage.models[0] if isinstance(stage, ByLevel) else stage
    stage = stage.steps[0] if core.takes_gaps(stage) else stage  # type: ignore[attr-defined]
    return stage if any(True for _ in _users_parts(stage)) else None


def _window_for(part: Model, window: Window) -> Window:
    if window.values.ndim == 1 or core.has_assets(part):
        return window
    y, x = jax.tree.map(
        lambda a: jnp.nan_to_num(a[:, 0]),
        (window.values, {name: own.values for name, own in (window.inputs or {}).items()}),
    )
    return Window.of(y, window.init, inputs=x)


# Shapes and kinds, which need no numbers.


def check_form(model: Model, window: Window, first: str = "the first date") -> None:
    """Refuse a `predict` that gives no law, and any result of the wrong shape."""
    if (part := _checked_part(model)) is not None:
        eqx.filter_eval_shape(_one_date, part, window, first)


def _one_date(model: Model, window: Window, date: str) -> None:
    def refuse(method: str, problem: str) -> InputError:
        return InputError(f"{model.name}: on {date}, {method} {problem}")

    window = _window_for(model, window)
    state = model.init(window)
    y, x = window.values[0], {name: own.values[0] for name, own in (window.inputs or {}).items()}
    try:
        law = model.predict(state)
    except AttributeError as error:  # a wrapper takes its part's result for a law
        if not isinstance(error.obj, jax.Array | jax.core.Tracer | jax.core.ShapedArray):
            raise
        law = error.obj
    if not core.has_law(model):
        if not isinstance(law, TailForecast) or jnp.shape(law.var):
            raise refuse("predict", "must return a TailForecast of scalars")
    elif not hasattr(law, "logpdf"):
        raise refuse("predict", "returns no law; return one such as LocationScale(Normal(), 0, s)")
    elif shape := jnp.shape(law.logpdf(y)):
        raise refuse(
            "predict",
            f"returns a law whose logpdf has the shape {shape}; its location, its scale and its "
            "other parameters must be scalars",
        )
    before, after = (jax.tree.map(jnp.shape, s) for s in (state, core.update(model, state, y, x)))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        raise StateError(
            *refuse(
                "update",
                "must return a state of the structure and shapes that it was given; got "
                f"{after} for {before}",
            ).args
        )


class StateError(InputError, TypeError):
    """A state changes its shape. It is a TypeError too, as that of a loop is."""


# Leaves that the likelihood has no gradient in.


def holding_idle_leaves(model: Model, window: Window) -> Model:
    """The model, with each parameter fixed that no gradient reaches, whatever the numbers."""
    if isinstance(model, ByLevel):
        return changed(model, models=tuple(holding_idle_leaves(m, window) for m in model.models))
    if core.takes_gaps(model) or (part := _checked_part(model)) is None:
        return model
    if not (free := ParameterSpace(part).free):
        return model
    leaves, tree = jax.tree.flatten(part)
    places = [leaf.position for item in free for leaf in item.leaves]

    def objective(*values: Array) -> Array:
        given = dict(zip(places, values, strict=True))
        own = tree.unflatten([given.get(place, leaf) for place, leaf in enumerate(leaves)])
        return sum(penalties(own), -own.loglik(jax.tree.map(jnp.asarray, window)))

    values = tuple(jnp.asarray(leaves[place], float) for place in places)
    with as_written(), jax.disable_jit(False):
        jaxpr = trace(lambda *moves: jax.jvp(objective, values, moves)[1], *values).jaxpr
    reached = dict(zip(places, compat.without_dead_code(jaxpr)[1][-len(places) :], strict=True))
    whole = {leaf.name: leaf for leaf in find_leaves(model)}
    for item in free:
        if not any(reached[leaf.position] for leaf in item.leaves):
            for leaf in item.leaves:
                model = _held(model, whole[leaf.name]) if leaf.name in whole else model
    return model


def _held(model: Model, leaf: Leaf) -> Model:
    """Fix a leaf in the innermost model that owns it, so that every stage keeps it fixed."""
    paths = (leaf.path[:depth] for depth in reversed(range(len(leaf.path))))
    path = next(path for path in paths if isinstance(follow(model, path), Restricted))
    owner = follow(model, path)
    name = next(own.name for own in find_leaves(owner) if own.path == leaf.path[len(path) :])
    owner = changed(owner, fixed=(*owner.fixed, name))
    return eqx.tree_at(lambda model: follow(model, path), model, owner) if path else owner


def reads_whole_windows(model: Model, window: Window) -> bool:
    """Whether a user's `init` or `loglik` may read a window's values, and so any padding."""
    if (part := _checked_part(model)) is None:
        return False
    if any(
        "loglik" in vars(kind)
        for own in _users_parts(part)
        for kind in type(own).__mro__
        if not kind.__module__.startswith("jaxrisk.")
    ):
        return True
    series, rest = eqx.partition(window, lambda a: np.ndim(a) > 0)
    jaxpr = trace(lambda own: part.init(eqx.combine(own, rest)), series).jaxpr
    return any(compat.without_dead_code(jaxpr)[1][-len(jax.tree.leaves(series)) :])


# Numbers.


def check_on_sample(model: Model, sample: Sample) -> None:
    """Refuse a gradient that is NaN and a density of the wrong mass, and warn of other slips."""
    if (part := _checked_part(model)) is None:
        return
    dates = [label(date) for date in sample.returns.index[: _DATES + 1]]
    check_form(model, sample.window, dates[0])
    _warn_of_plain_floats(part)
    if core.has_assets(part) or core.least_observations(part) > _DATES:
        return
    window = jax.tree.map(lambda a: a[:_DATES] if a.ndim else a, _window_for(part, sample.window))
    if not window.variance > 0:
        return
    space = ParameterSpace(part)
    points = np.zeros((1, 0))
    if space.size:
        pool = StartPool.of(space, 0, ())
        points = np.vstack([pool.default, pool.points[: _STARTS - 1]])
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        space.decode(jnp.asarray(points[0]), window).loglik(window)  # on numbers, for a debugger
        return
    with jax.debug_nans(False):
        values, slopes, masses = jax.tree.map(np.asarray, _tried(space, points, window))
    for name, mass in masses.items():
        if not (np.abs(mass - 1) < _MASS_TOLERANCE).any() and np.isfinite(mass).any():
            raise InputError(
                f"{model.name}: {name}.logpdf is no log-density: on {dates[0]} it integrates to "
                f"{mass[np.isfinite(mass)][0]:.4g}, not to one. Is its constant missing?"
            )
    finite = np.isfinite(values)
    if finite.any() and not np.isfinite(slopes[finite]).all(axis=1).any():
        place = _first_fault(space, points[finite][0], window, dates, gradients=True)
        raise InputError(
            f"{model.name}: the likelihood is finite, but the gradient of {place} is not. Both "
            "branches of jnp.where are differentiated, so guard the argument of a root or a "
            "logarithm as well as its result"
        )
    if np.isnan(values).all() and core.has_law(part) and space.size:
        if jax.config.jax_debug_nans:  # type: ignore[attr-defined]
            space.decode(jnp.asarray(points[0]), window).loglik(window)  # raises at the operation
        place = _first_fault(space, points[0], window, dates, gradients=False)
        warnings.warn(f"{model.name}: {place} gives NaN", JaxriskWarning, stacklevel=2)


def _warn_of_plain_floats(model: Model) -> None:
    for part in _users_parts(model):
        fields = (f for f in dataclasses.fields(part) if not f.metadata.get("static"))
        plain = [f.name for f in fields if type(getattr(part, f.name, None)) is float]
        if plain and not find_leaves(part):
            warnings.warn(
                f"{type(part).__name__} has no parameters, as plain floats are not fitted: declare "
                f"{', '.join(plain)} with param(...), or as static fields if they are constants",
                JaxriskWarning,
                stacklevel=2,
            )


def _try(space: ParameterSpace, points: Array, window: Window) -> tuple[Array, Array, dict]:
    """At each point: the log-likelihood, its gradient, and the mass of each law of the user's."""

    def at(point: Coordinates) -> tuple[Array, dict[str, Array]]:
        model = space.decode(point, window)
        law = model.predict(model.init(window))
        laws = [part for part in _users_parts(law) if isinstance(part, Law)]
        masses = {type(law).__name__: _mass(law, window.scale) for law in laws}
        return model.loglik(window), jax.lax.stop_gradient(masses)

    (values, masses), slopes = jax.vmap(jax.value_and_grad(at, has_aux=True))(points)
    return values, slopes, masses


def _mass(law: Law, scale: Array) -> Array:
    """The integral on a grid that is even in the logarithm, and so suits any scale."""
    t, step = np.linspace(-30, 30, 20_001, retstep=True)
    width = 1e-4 * jnp.minimum(scale, 1)
    density = jax.vmap(law.pdf)(law.mode + width * jnp.sinh(t + step / 2))
    mass = (jnp.nan_to_num(density, posinf=0) * width * jnp.cosh(t + step / 2)).sum() * step
    if type(law).cdf is Law.cdf:
        return mass
    return mass + law.cdf(1e-6 * width) - law.cdf(-1e-6 * width)  # an atom of zero returns


_tried = compiled(_try, brief=True)


def _first_fault(
    space: ParameterSpace, point: np.ndarray, window: Window, dates: list[str], gradients: bool
) -> str:
    """The first method and date with a result, or else a gradient, that is not finite."""
    with jax.debug_nans(False):
        start, by_date = jax.tree.map(np.asarray, _soundness(space, point, window, gradients))
    if not start:
        return "init"
    for row, column in np.argwhere(~by_date):
        method = ("the logpdf of predict's law", "update")[column]
        return f"{method} on {dates[row + len(window.values) - len(by_date)]}"
    return "loglik"


def _find_soundness(
    space: ParameterSpace, point: Coordinates, window: Window, gradients: bool
) -> tuple[Array, Array]:
    def is_sound(function: Callable, *arguments: Any) -> Array:
        def total(arguments: tuple) -> Array:
            results = jax.tree.leaves(eqx.filter(function(*arguments), eqx.is_inexact_array))
            return sum((jnp.real(a).sum() for a in results), jnp.zeros(()))

        found = eqx.filter_grad(total)(arguments) if gradients else total(arguments)
        return jnp.array([jnp.isfinite(a).all() for a in jax.tree.leaves(found)], bool).all()

    def advance(state: core.State, day: core.Day) -> tuple[core.State, Array]:
        def score(model: Any, state: core.State) -> Array:
            law = model.predict(state)
            return law.logpdf(day.y) if core.has_law(model) else model.loss(law, day.y)

        def update(model: Model, state: core.State) -> core.State:
            return core.update(model, state, *day)

        sound = [is_sound(method, model, state) for method in (score, update)]
        return update(model, state), jnp.stack(sound)

    model = space.decode(point, window)
    by_date = scan(advance, *core.begin(model, window))[1]
    return is_sound(lambda model: model.init(window), model), by_date


_soundness = compiled(_find_soundness, brief=True)
