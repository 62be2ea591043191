"""Methods by name, and the method of each model in a call."""

import copy
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import jax

from jaxrisk.errors import InputError, JaxriskWarning, check_choice, unknown
from jaxrisk.inference.bayes.mode import MAP
from jaxrisk.inference.bootstrap.method import Bootstrap
from jaxrisk.inference.frozen import frozen
from jaxrisk.inference.mcmc.nuts import NUTS
from jaxrisk.inference.mcmc.ram import RAM
from jaxrisk.inference.method import Method, Paired
from jaxrisk.inference.mle.composite import Composite
from jaxrisk.inference.mle.method import EM, MLE
from jaxrisk.inference.pooled.method import Pooled
from jaxrisk.inference.pooled.result import PooledFit
from jaxrisk.inference.results.fit import Fit
from jaxrisk.inference.smc.method import SMC
from jaxrisk.models import Model, as_model, core
from jaxrisk.runtime.remembering import remembered

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (MLE, EM, MAP, NUTS, RAM, SMC)}
_OF_THE_BOOTSTRAP = ("bootstrap", "design", "interval")
METHODS |= {Pooled.name: Pooled, Composite.name: Composite}
# Above the first number of assets, DCC's full likelihood is slow; above the second, too slow.
_SEVERAL_ASSETS, _MANY_ASSETS = 20, 50

ModelSpec = str | Model | Paired | Fit | PooledFit


class Options(TypedDict, total=False):
    """Settings that may be passed beside a method's name. Its class documents them."""

    starts: int | None
    optimizer: Any
    max_evaluations: int
    parallel_time: bool | None
    iterations: int
    priors: Mapping[str, Any] | None
    flat: bool
    stickiness: float
    chains: int | None
    draws: int | None
    warmup: int | None
    thin: int | None
    interval: float
    particles: int | None
    moves: int
    max_depth: int
    target_acceptance: float
    bootstrap: int | None
    design: str | None
    pool_every: int
    batch_size: int | None
    validation: float | None
    patience: int | None


class Candidate(NamedTuple):
    """A model and its method, which is its `own` if it came after an @."""

    model: Model
    method: Method
    own: bool


def as_method(method: str | Method, options: Mapping[str, Any]) -> Method:
    """The method of that name, with `options` as its settings. `bootstrap=N` wraps it."""
    options = dict(options)
    if replicates := options.pop("bootstrap", None):
        own = {name: options.pop(name) for name in _OF_THE_BOOTSTRAP if name in options}
        return Bootstrap(as_method(method, options), replicates, **own)  # type: ignore[arg-type]
    if isinstance(method, Method):
        return dataclasses.replace(method, **options) if options else method
    return _kind(method)(**options)


def candidates(
    models: ModelSpec | Sequence[ModelSpec],
    method: str | Method,
    options: Mapping[str, Any],
    verb: Callable | None = None,
) -> list[Candidate]:
    """Each model with its method. An option goes to every method that has such a setting.

    `verb` is the function that was called, whose own arguments may be what was misspelt.
    """
    arguments = [] if verb is None else list(inspect.signature(verb).parameters)[:-1]
    for name in options.keys() - Options.__annotations__.keys():
        raise unknown("argument", name, [*arguments, *Options.__annotations__])
    several = isinstance(models, Sequence) and not isinstance(models, str | Paired)
    pairs = [_split(spec) for spec in (models if several else [models])]  # type: ignore[union-attr]
    if not pairs:
        raise InputError("no model was given")
    methods = [method if own is None else own for _, own in pairs]
    taken = [_settings(each, options) for each in methods]
    # An option that suits no method goes to all, so that the first one refuses it by name.
    stray = options.keys() - set().union(*taken)
    result = []
    for (model, own), chosen, names in zip(pairs, methods, taken, strict=True):
        names = stray if isinstance(own, Method) else names | stray
        settings = {name: value for name, value in options.items() if name in names}
        built = as_method(chosen, settings)
        result.append(Candidate(built.adapted(model), built, own is not None))
    return result


def for_size(candidate: Candidate, days: int, assets: int) -> Candidate:
    """The composite likelihood where the full one has too few days; a note where that is slow."""
    model, method, _ = candidate
    if assets <= _SEVERAL_ASSETS or type(method) is not MLE or not core.has_likelihood(model):
        return candidate
    if (form := core.composite(model)) is None:
        return candidate
    if assets > _MANY_ASSETS and days < 2 * assets:
        note = f"{days:,} days are too few for the full likelihood, so the method is composite"
        candidate = Candidate(form, Composite(**vars(method)), True)
    else:
        note = "the full likelihood's cost grows with their cube; method composite is far faster"
    warnings.warn(f"{model.name} of {assets:,} assets: {note}", JaxriskWarning, stacklevel=4)
    return candidate


def _kind(method: str | Method) -> type[Method]:
    if isinstance(method, Method):
        return type(method)
    if not isinstance(method, str):
        raise InputError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    return METHODS[check_choice("method", method, METHODS)]


def _settings(method: str | Method, options: Mapping[str, Any]) -> set[str]:
    kind = _kind(method)
    names = {field.name for field in dataclasses.fields(kind)}
    if options.get("bootstrap") and issubclass(kind, MLE) and kind.bootstraps:
        names.update(_OF_THE_BOOTSTRAP)
    return names


def _split(spec: Any) -> tuple[Model, str | Method | None]:
    """The model, named after its own method if it has one, and that method."""
    own: str | Method
    if isinstance(spec, Fit | PooledFit):
        return frozen(spec)
    if isinstance(spec, Paired):
        model, own = as_model(spec.model), spec.method
    elif isinstance(spec, str) and "@" in spec:
        name, _, own = spec.partition("@")
        model, own = as_model(name), own.strip().lower()
    else:
        return (_named(spec) if isinstance(spec, str) else as_model(spec)), None
    return model.named(f"{model.name}@{_kind(own).name}"), own


def _named(name: str) -> Model:
    """Return the model of a name, with copied arrays since the user gets it as a template."""
    return jax.tree.map(copy.copy, _parsed(name))


_parsed = remembered(as_model)
