"""Score-driven models (Creal, Koopman and Lucas, 2013; Harvey, 2013)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Scalar

from jaxrisk.distributions import Law, LocationScale, Normal
from jaxrisk.distributions.catalogue import law_name, random_laws
from jaxrisk.errors import InputError, check_choice, unknown
from jaxrisk.models import core
from jaxrisk.models.core import Model, Search
from jaxrisk.models.score import gradients
from jaxrisk.models.volatility.base import VARIANCE_FLOOR, log_ceiling, log_uniform
from jaxrisk.parameters import Interval, param
from jaxrisk.parameters.constraints import Number
from jaxrisk.status import Status
from jaxrisk.window import Window

COMPONENTS = ("location", "scale", "skew", "shape")
# The power of the returns' unit in a_location under each scaling.
SCALINGS = {"identity": 2, "inverse-sqrt": 1, "inverse": 0}

_MEMORY = Interval(0.0, 0.9999, bend=-5.0)
_SHAPE_RESPONSE = Interval(0.0, 5.0, bend=6.0)
_LONGEST_SHAPE_DEVIATION = 8.0
_DEFAULTS = {
    "location": (0.01, 0.5),
    "scale": (0.2, 0.97),
    "skew": (0.005, 0.9),
    "shape": (0.005, 0.9),
}


class GASState(NamedTuple):
    """Each varying component's deviation from its long-run level, and the scale's lowest."""

    deviations: dict[str, Scalar]
    floor: Scalar


class GAS(Model):
    """A score-driven model (Creal, Koopman and Lucas, 2013; Harvey, 2013).

        d' = a s + b d, for each varying component

    d is the deviation from the long-run level: of the location from zero, of the log variance from
    log sigma^2, and of the skew or shape from the law's own value, on a logistic scale. s is the
    gradient of the log-density in d, by autodiff, times the `scaling`.

    Args:
        law: Of the shocks; any `Law`.
        varying: Any of "location", "scale", "skew" and "shape".
        scaling: "identity", "inverse" (of the Fisher information) or "inverse-sqrt".
        leverage: Add leverage * sign(-z) (score + 1/2) to the log variance. True, or a value.
        **values: Start values, such as `sigma`, `a_scale` and `b_scale`.

    Example:
        >>> GAS(StudentT(), varying=["scale", "shape"]).name
        'zero-gas[scale,shape]-std'
    """

    law: Law
    varying: tuple[str, ...] = eqx.field(static=True)
    scaling: str = eqx.field(static=True)
    sigma: Number = param(1.0, Interval(0.003, 30.0, unit=1, bend=math.log(1e4)))
    a_location: Scalar | None = param(
        None, Interval(0.0, lambda m, w: w.scale ** SCALINGS[m.scaling], bend=3.0)
    )
    b_location: Scalar | None = param(None, Interval(0.0, 0.9999, bend=-2.0))
    a_scale: Scalar | None = param(None, Interval(0.0, 3.0, bend=3.5))
    b_scale: Scalar | None = param(None, _MEMORY)
    a_skew: Scalar | None = param(None, _SHAPE_RESPONSE)
    b_skew: Scalar | None = param(None, _MEMORY)
    a_shape: Scalar | None = param(None, _SHAPE_RESPONSE)
    b_shape: Scalar | None = param(None, _MEMORY)
    leverage: Scalar | None = param(None, Interval(-1.0, 1.0))

    def __init__(
        self,
        law: Law | None = None,
        varying: Sequence[str] | str = ("scale",),
        scaling: str = "identity",
        leverage: Any = False,
        **values: Any,
    ) -> None:
        self.law = Normal() if law is None else law
        chosen = {check_choice("component", c, COMPONENTS) for c in np.atleast_1d(varying).tolist()}
        self.varying = tuple(component for component in COMPONENTS if component in chosen)
        self.scaling = check_choice("scaling", scaling, SCALINGS)
        settings: dict[str, Any] = {"sigma": 1.0}
        for component in self.varying:
            settings[f"a_{component}"], settings[f"b_{component}"] = _DEFAULTS[component]
        for component in chosen & {"skew", "shape"}:
            gradients.shape_leaf(self.law, component)
        if "scale" in chosen and scaling != "identity":
            settings["a_scale"] = 0.08
        if leverage is not False:
            if "scale" not in chosen:
                raise InputError("leverage acts on the scale, so 'scale' must be among `varying`")
            settings["leverage"] = 0.05 if leverage is True else leverage
        for name in values.keys() - settings.keys():
            raise unknown("parameter", name, settings)
        for name, value in (settings | values).items():
            setattr(self, name, value)

    def init(self, window: Window) -> GASState:
        long_run = 2 * jnp.log(self.sigma * self.law.spread)
        deviations = {component: jnp.zeros_like(window.mean) for component in self.varying}
        if "scale" in deviations and window.init != "unconditional":
            deviations["scale"] = jnp.log(window._first_square) - long_run
        return GASState(deviations, jnp.log(VARIANCE_FLOOR * window.variance) - long_run)

    def predict(self, state: GASState) -> LocationScale:
        d = state.deviations
        inverse_scale = 1 / self.sigma * (jnp.exp(-0.5 * d["scale"]) if "scale" in d else 1)
        return LocationScale(
            gradients.moved(self.law, d), d.get("location", 0.0), inverse_scale=inverse_scale
        )

    def update(self, state: GASState, y: Scalar) -> GASState:
        return self._update_in_regime(state, y, 1.0)  # type: ignore[arg-type]

    def _update_in_regime(
        self, state: GASState, y: Scalar, probability: Scalar, x: core.Inputs = None
    ) -> GASState:
        """Update the state by this regime's score, weighted by its filtered probability."""
        law, old = self.predict(state), {c: state.deviations[c] for c in self.varying}
        z = law.standardise(y)
        plain = gradients.standard_score(self.law, old, z)
        scaled = dict(plain)
        if self.scaling != "identity":
            fully = self.scaling == "inverse"
            solved = gradients.divided(
                gradients.information(self.law, old), list(plain.values()), fully
            )
            scaled = dict(zip(self.varying, solved, strict=True))
        if "location" in scaled:
            scaled["location"] *= law.inverse_scale ** (SCALINGS[self.scaling] - 1)
        new = {}
        for component, deviation in old.items():
            push = getattr(self, f"a_{component}") * scaled[component]
            if component == "scale" and self.leverage is not None:
                push += self.leverage * jnp.sign(-z) * (plain["scale"] + 0.5)
            value = probability * push + getattr(self, f"b_{component}") * deviation
            new[component] = _limited(component, value, state.floor)
        return state._replace(deviations=new)

    def status(self, state: GASState) -> Int[Array, ""] | int:
        if "scale" not in self.varying:
            return 0
        level = state.deviations["scale"]
        low = (level <= state.floor).astype(jnp.int32) * int(Status.VARIANCE_FLOOR)
        return jnp.where(level >= log_ceiling(state.floor), int(Status.VARIANCE_CEILING), low)

    @property
    def search(self) -> Search:
        return Search(starts=4 * max(len(self.varying), 1), carried=max(len(self.varying), 2))

    def random_starts(self, rng: np.random.Generator, count: int) -> Self:
        drawn = {
            "law": random_laws(self.law, rng, count),
            "sigma": np.exp(rng.normal(0, 0.5, count)),
        }
        for component in self.varying:
            usual = _DEFAULTS[component][0]
            drawn[f"a_{component}"] = usual * log_uniform(rng, np.full(count, 0.15), 2.0)
            drawn[f"b_{component}"] = 1 - log_uniform(
                rng, np.full(count, 0.003), 0.3 if component == "scale" else 0.9
            )
        return eqx.tree_at(
            lambda m: [getattr(m, name) for name in drawn], self, list(drawn.values())
        )

    def regime_properties(self) -> list[dict[str, Scalar]]:
        memory = {} if self.b_scale is None else {"persistence": self.b_scale}
        return [memory | {"long_run_volatility": self.sigma * self.law.spread}]

    def default_name(self) -> str:
        options = [
            *self.varying * (self.varying != ("scale",)),
            *[self.scaling] * (self.scaling != "identity"),
        ]
        details = f"[{','.join(options)}]" if options else ""
        return f"zero-gas{'lev' * (self.leverage is not None)}{details}-{law_name(self.law)}"


def _limited(component: str, value: Scalar, floor: Scalar) -> Scalar:
    if component == "location":
        return value
    reach = _LONGEST_SHAPE_DEVIATION
    low, high = (floor, log_ceiling(floor)) if component == "scale" else (-reach, reach)
    return jnp.where(value < low, low, jnp.where(value > high, high, value))
