"""Any margins, joined by a static, score-driven or switching copula."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Scalar

from jaxrisk.distributions import Law, LocationScale
from jaxrisk.distributions.copulas import margins
from jaxrisk.distributions.copulas.archimedean import ROTATIONS, Clayton, Frank, Gumbel
from jaxrisk.distributions.copulas.elliptical import GaussianCopula, TCopula
from jaxrisk.distributions.copulas.family import Family
from jaxrisk.distributions.copulas.joint import JointLaw
from jaxrisk.errors import InputError, check_count, unknown
from jaxrisk.models.core import Model, State
from jaxrisk.models.portfolios.base import PortfolioState
from jaxrisk.models.portfolios.dependence import ScoreDrivenCopula, StaticCopula, SwitchingCopula
from jaxrisk.models.portfolios.margins import Scoring, Vector
from jaxrisk.models.portfolios.two_step import TwoStep
from jaxrisk.models.regimes.switching import MAX_REGIMES
from jaxrisk.runtime.batches import take
from jaxrisk_kernels.numerics.correlation import pair_indices, series_count

ELLIPTICAL = {"gaussian": GaussianCopula, "t": TCopula}
ARCHIMEDEAN: dict[str, Callable[..., Family]] = {
    "clayton": Clayton,
    "gumbel": Gumbel,
    "frank": Frank,
}
DEFAULT_MARGIN = "gjr-std"


class Copula(TwoStep):
    """Each asset follows `margin`, and a copula joins their probability transforms.

    With `dynamic` and `regimes` it is the switching score-driven copula of Bernardi and Catania
    (2019): in each regime, f' = level + b (f - level) + a s, where f are the copula's unbounded
    coordinates and s is the gradient of its log-density in f.

    Args:
        family: "gaussian" or "t"; for two series also "clayton", "gumbel" or "frank", which take
            a rotation, as in "clayton180". A list gives each regime a family of its own.
        margin: A name or a model of one series, which is fitted to each asset.
        dynamic: Let the copula's correlations, or its theta, follow their score.
        regimes: The number of copulas that a hidden Markov chain switches between.
        diagonal: Give each pair's coordinate an `a` and a `b` of its own.

    Example:
        >>> Copula("t", "gjr-std", dynamic=True, regimes=2).name
        'ms2-gas-copula-t-gjr-std'
    """

    def __init__(
        self,
        family: str | Sequence[str] = "t",
        margin: str | Model = DEFAULT_MARGIN,
        *,
        dynamic: bool = False,
        regimes: int | None = None,
        diagonal: bool = False,
    ) -> None:
        listed = list(family) if isinstance(family, list | tuple) else [family]
        size = len(listed) if regimes is None else regimes
        size = check_count("the number of regimes", size, most=MAX_REGIMES)
        if len(listed) not in (1, size):
            raise InputError(f"{size} regimes need one family or {size}; got {len(listed)}")
        if diagonal and not dynamic:
            raise InputError("diagonal=True is for a score-driven copula; add dynamic=True")
        parts = tuple(_regime(_family(name), dynamic, diagonal) for name in listed)
        self.dependence = SwitchingCopula(parts * (size // len(parts))) if size > 1 else parts[0]
        self._set_margin(margin)

    def predict(self, state: PortfolioState) -> JointLaw:
        copula = self.dependence.predict(state.dependence)
        laws = self.each(lambda margin, own: margin.predict(own), state.margins)
        return JointLaw(laws, copula, len(self.columns), state.modelled, self.moments(state)[1])

    def shock(self, law: Law, y: Scalar) -> Scalar:
        return margins.normal_score(margins.probability(law, y))

    def margin_term(self, law: Law, log_density: Scalar) -> Scalar:
        return log_density

    def scoring(self, margin: Model, state: State) -> Scoring:
        if not _keeps_its_shape(margin, state):
            return Scoring(margins.probability, margins.normal_score, self.margin_term)
        to_scores = functools.partial(self.shock, margin.predict(state).shock)
        return Scoring(LocationScale.standardise, to_scores, self.margin_term)  # type: ignore[arg-type]

    def drawing(self, state: PortfolioState) -> Callable[[State, Vector], Vector]:
        """Return a map from normal scores to returns.

        One table serves all days and paths, unless a margin's shape moves with the path.
        """
        if not _keeps_its_shape(*take((self.margins, state.margins), 0)):
            return lambda states, z: self.each(
                lambda margin, own, z: margins.outcome(margin.predict(own), z), states, z
            )
        tables = self.each(
            lambda m, own: margins.quantile_table(m.predict(own).shock), state.margins
        )

        def looked_up(margin: Model, own: State, table: margins.QuantileTable, z: Scalar) -> Scalar:
            law = margin.predict(own)
            return law.location + law.scale * margins.look_up(table, z)

        return lambda states, z: self.each(looked_up, states, tables, z)

    def fix(self, **values: Any) -> Self:
        """Hold parameters at given values.

        The length of a `rho` tells the number of series; for two it may be a number.
        """
        model, settled = self, dict(values)
        for name in (name for name in values if name.startswith("rho")):
            settled[name] = rho = np.atleast_1d(values[name])
            count = _series_correlated_by(rho, name)
            sized = model._with(dependence=model.dependence.for_assets(count))
            model = model.for_assets(count) if model.columns else sized
        return TwoStep.fix(model, **settled)

    def default_name(self) -> str:
        parts = getattr(self.dependence, "regimes", (self.dependence,))
        switching = f"ms{len(parts)}-" * (len(parts) > 1)
        dynamic = "gas-" * isinstance(parts[0], ScoreDrivenCopula)
        if dynamic and np.ndim(parts[0].a):  # type: ignore[union-attr]
            dynamic = "gas[diagonal]-"
        families = "/".join(dict.fromkeys(part.family.name for part in parts))  # type: ignore[union-attr]
        return f"{switching}{dynamic}copula-{families}-{self.margin.name}"


def _family(name: object) -> Family:
    if isinstance(name, str) and name in ELLIPTICAL:
        return ELLIPTICAL[name]()
    match = re.fullmatch(rf"({'|'.join(ARCHIMEDEAN)})(\d*)", str(name))
    if not match:
        raise unknown("copula family", name, [*ELLIPTICAL, *ARCHIMEDEAN])
    rotation = int(match[2] or 0)
    if rotation not in ROTATIONS:
        raise InputError(f"a copula's rotation is 90, 180 or 270; got {rotation}")
    return ARCHIMEDEAN[match[1]](rotation=rotation)


def _series_correlated_by(rho: np.ndarray, name: str) -> int:
    size = max(series_count(len(rho)), 2)
    if rho.dtype.kind not in "fiu" or rho.shape != (size * (size - 1) // 2,):
        raise InputError(
            f"{name} needs a list of numbers, one for each pair in the order (1, 2), (1, 3), ..., "
            f"(2, 3), ...; got {rho.tolist()!r:.80}"
        )
    matrix = np.eye(size)
    matrix[pair_indices(size)] = rho
    if not (np.isfinite(rho).all() and np.linalg.eigvalsh(matrix, "U")[0] > 0):
        raise InputError(f"{name} must form a positive definite matrix; got {rho.tolist()!r:.80}")
    return size


def _regime(family: Family, dynamic: bool, diagonal: bool) -> StaticCopula:
    if not dynamic:
        return StaticCopula(family)
    model = ScoreDrivenCopula(family)
    return model._with(a=model.a[None], b=model.b[None]) if diagonal else model


def _keeps_its_shape(margin: Model, state: State) -> bool:
    """Whether the state moves only the location and the scale of the margin's law."""
    if not isinstance(margin.predict(state), LocationScale):
        return False

    def shape(state: State) -> list:
        return jax.tree.leaves(margin.predict(state).shock)

    # `vmap` refuses to leave unbatched an output that depends on its input.
    states = jax.tree.map(lambda a: jax.ShapeDtypeStruct((2, *a.shape), a.dtype), _typed(state))
    try:
        jax.eval_shape(jax.vmap(shape, out_axes=None, axis_size=2), states)
    except ValueError:
        return False
    return True


def _typed(state: State) -> State:
    return jax.eval_shape(lambda state: state, state)
