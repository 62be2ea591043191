"""The virtual portfolio: today's weights on past returns, as one series."""

import re
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrisk.errors import unknown
from jaxrisk.models.core import Inputs
from jaxrisk.models.portfolios import margins
from jaxrisk.models.portfolios.base import Portfolio, PortfolioState
from jaxrisk.models.portfolios.composite import CompositeDCC
from jaxrisk.models.portfolios.dcc import DCC
from jaxrisk.models.portfolios.historical import FilteredSimulation
from jaxrisk.models.portfolios.margins import LARGEST_SHOCK, Vector
from jaxrisk.parameters.inputs import takes_inputs
from jaxrisk.window import Window, input_values
from jaxrisk_kernels.numerics import gaps


class History(NamedTuple):
    """A window without gaps, whose last row is the latest date. Padding comes first.

    Attributes:
        volatilities: The root of each input, which is a variance.
    """

    returns: Float[Array, "day asset"]
    volatilities: Float[Array, "input day asset"]
    real: Bool[Array, " day"]


def _volatilities(x: Inputs, y: Array) -> Array:
    """Stack the roots of the inputs. The size of the return stands in for one that is missing."""
    roots = [
        jnp.where(jnp.isfinite(each), jnp.sqrt(each), jnp.abs(y)) for each in (x or {}).values()
    ]
    return jnp.stack(roots) if roots else jnp.zeros((0, *y.shape), y.dtype)


class _WithHistory(Portfolio):
    """A base for models that are fitted to each portfolio, whose state keeps the latest returns."""

    def _states(self, window: Window) -> tuple[PortfolioState, PortfolioState, Int[Array, ""]]:
        before, after, status = super()._states(window)
        found, given = self.filtered(window), margins.bridged(window)[0].values
        shocks = gaps.filled(found.shocks, jnp.isfinite(found.shocks), LARGEST_SHOCK)[0]
        level = margins.typical(found.spread, found.modelled[:, None] & jnp.isfinite(found.spread))
        spread = jnp.where(
            jnp.isfinite(found.spread), found.spread, found.relative[:, None] * level
        )
        own = gaps.single_days(jnp.isfinite(given.T) & window.valid)
        returns = jnp.where(own, given.T, jnp.nan_to_num(spread * shocks)).T
        x = _volatilities(input_values(window) if takes_inputs(self) else None, returns)
        shift = len(returns) - window.size
        history = History(
            jnp.roll(returns, shift, 0), jnp.roll(x, shift, 1), jnp.roll(window.valid, shift)
        )
        return before._replace(history=history), after._replace(history=history), status

    def update(self, state: PortfolioState, y: Vector, x: Inputs = None) -> PortfolioState:
        (mean, spread, _), past = self.moments(state), state.history
        shocks = state.filling.expected((state.twins.expected(y) - mean) / spread)[0]
        returns = mean + spread * shocks
        roots = _volatilities(x if len(past.volatilities) else None, returns)
        history = History(
            jnp.concatenate([past.returns[1:], returns[None]]),
            jnp.concatenate([past.volatilities[:, 1:], roots[:, None]], axis=1),
            jnp.append(past.real[1:], True),
        )
        return super().update(state, y, x)._replace(history=history)


def _margin(inputs: bool) -> str:
    return "zero-gjrx-std" if inputs else "zero-gjr-std"


class VirtualPortfolio(_WithHistory, FilteredSimulation):
    """A portfolio model that fits one series, made of today's weights and the window's returns.

    This is the virtual historical simulation of Francq and Zakoian (2020), with a GJR variance, no
    drift, and generalised Pareto tails. Simulations and stress tests are those of `fhs`.

    Args:
        inputs: Also read variances, such as the `range`, for each asset.

    Example:
        >>> type(as_model("virtualx")).__name__
        'VirtualPortfolio'
    """

    virtual_share: ClassVar[float] = 1.0

    def __init__(self, *, inputs: bool = False) -> None:
        FilteredSimulation.__init__(self, _margin(inputs))

    def default_name(self) -> str:
        return "virtual" + "x" * takes_inputs(self.margin)


class VirtualDCC(_WithHistory, CompositeDCC):
    """The mean of the VaRs, and of the ESs, of `VirtualPortfolio` and of composite DCC.

    Neither has a drift. Simulations and stress tests are those of the DCC.

    Args:
        inputs: Let both read variances, such as the `range`, for each asset.

    Example:
        >>> as_model("virtual-dcc").name
        'virtual-dcc'
    """

    virtual_share: ClassVar[float] = 0.5

    def __init__(self, *, inputs: bool = False) -> None:
        full = DCC(_margin(inputs))
        CompositeDCC.__init__(self, full.margin, full.dependence)

    def default_name(self) -> str:
        return f"virtual{'x' * takes_inputs(self.margin)}-dcc"


def parse_virtual_model(name: str) -> Portfolio:
    if not (match := re.fullmatch(r"virtual(x)?(-dcc)?", name)):
        raise unknown("model", name, ["virtual", "virtualx", "virtual-dcc", "virtualx-dcc"])
    return (VirtualDCC if match[2] else VirtualPortfolio)(inputs=bool(match[1]))
