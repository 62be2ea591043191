"""CoVaR and CoES: an asset's risk on a day when another is in distress."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, Scalar

from jaxrisk.distributions import Mixture
from jaxrisk.distributions.copulas import margins
from jaxrisk.distributions.copulas.joint import JointLaw
from jaxrisk.distributions.law import Law, Value

# The normal scores on which an asset's conditional law is summed.
_REACH = 7.0
_CELLS = 2800


def conditional_risk(
    law: JointLaw,
    given: Int[Array, ""],
    level: Scalar,
    distress: Scalar,
    at: bool,
    upper: bool,
) -> tuple[Float[Array, " asset"], Float[Array, " asset"]]:
    """Each asset's VaR and ES at `level`, if `given` is beyond, or `at`, its VaR at `distress`.

    The entry of `given` itself means nothing. `upper` takes the right tail of both.
    """
    sign = -1 if upper else 1
    edges = jnp.linspace(-_REACH, _REACH, _CELLS + 1)
    middles, threshold = (edges[1:] + edges[:-1]) / 2, ndtri(distress)

    def conditional(i: Array, j: Array, z_i: Value, z_j: Value) -> Value:
        """Return the copula's conditional CDF, with the tail of interest on the left.

        Margins are uniform in every regime, so the condition leaves the regimes' probabilities as
        they are.
        """
        copula = law.copula
        mixture = copula if isinstance(copula, Mixture) else Mixture((1.0,), (copula,))  # type: ignore[arg-type]
        below = mixture.average(lambda part: part.conditional(i, j, sign * z_i, sign * z_j))  # type: ignore[attr-defined]
        return 1 - below if upper else below

    def of_asset(margin: Law, asset: Array) -> tuple[Scalar, Scalar]:
        if at:
            cdf = conditional(given, asset, threshold, edges)
        else:
            # Bayes' rule turns the chance of distress at each score into the law of the score.
            masses = jnp.diff(ndtr(edges)) * conditional(asset, given, middles, threshold)
            cdf = jnp.pad(jnp.cumsum(masses), (1, 0)) / distress
        cdf = jax.lax.cummax(cdf)
        outcomes = margins.outcome(
            margin, sign * jnp.append(middles, jnp.interp(level, cdf, edges))
        )
        return outcomes[-1], jnp.diff(jnp.minimum(cdf, level)) @ outcomes[:-1] / level

    return law.each(of_asset, jnp.arange(law.size))
