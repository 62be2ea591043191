"""Optional methods of a law. A law declares one by defining it."""

from typing import Protocol, runtime_checkable

from jaxtyping import Array, Float, Scalar

from jaxrisk.distributions.law import Law

Nodes = Float[Array, " node"]


@runtime_checkable
class NeedsNoVariance(Protocol):
    """A law of shocks that need not have a variance.

    GARCH-type models hold such a law to strict stationarity, not to a finite variance.
    """

    def log_moment_rule(self) -> tuple[Nodes, Nodes]:
        """Quadrature nodes and weights, for means such as E log(b + a z^2)."""


@runtime_checkable
class HasLogMoments(Protocol):
    def log_moments(self) -> tuple[Scalar, Scalar]:
        """P(z < 0) and E log |z|, which give some of those bounds in closed form."""


@runtime_checkable
class HasLoopForm(Protocol):
    def for_loops(self) -> Law:
        """The same law, with a log-density that is cheaper inside a loop over time."""


def for_loops(law: Law) -> Law:
    return law.for_loops() if isinstance(law, HasLoopForm) else law
