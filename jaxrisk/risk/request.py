"""Which forecasts are wanted."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from jaxrisk.errors import InputError, check_choice, check_count, check_level
from jaxrisk.risk.compounding import UNITS

MAX_HORIZON = 2_520
MAX_PATHS = 10_000_000
MAX_SIMULATED = 200_000_000
# With fewer paths than this beyond a level's VaR, the simulated ES is mostly noise.
_LEAST_TAIL_PATHS = 10


@dataclasses.dataclass(frozen=True)
class Request:
    """Tail probabilities, horizons in days, the position's side, and paths to simulate.

    Attributes:
        compound: The unit of log returns that a portfolio is to compound exactly, or None.
        contributions: Whether a backtest records each asset's part of VaR and ES.
    """

    levels: tuple[float, ...]
    horizons: tuple[int, ...]
    side: str
    paths: int
    compound: str | None = None
    contributions: bool = False

    @classmethod
    def checked(
        cls,
        levels: Any,
        horizons: Any,
        side: str,
        paths: int,
        compound: str | None = None,
        contributions: bool = False,
    ) -> Self:
        if compound and compound not in list(UNITS):
            raise InputError(
                "compound takes the unit of the log returns, 'percent' or 'decimal'; "
                f"got {compound!r}"
            )
        levels = tuple(sorted({check_level(level) for level in _listed("levels", levels)}))
        days = {check_count("horizon", h, most=MAX_HORIZON) for h in _listed("horizons", horizons)}
        check_simulation(max(days), paths)
        if max(days) > 1:
            check_tail_paths(levels[0], paths, "beyond one day")
        side = check_choice("side", side, ("long", "short"))
        return cls(
            levels, tuple(sorted(days)), side, int(paths), compound or None, bool(contributions)
        )

    def describe(self) -> dict[str, Any]:
        """Return the settings in use. Older runs lack the unused ones for portfolios."""
        return {name: value for name, value in dataclasses.asdict(self).items() if value}

    def check_for_one_series(self) -> None:
        for name in ("compound", "contributions"):
            if getattr(self, name):
                raise InputError(f"{name} needs a portfolio model, such as 'dcc' or 'fhs'")

    @property
    def upper(self) -> bool:
        return self.side == "short"

    @property
    def longer_horizons(self) -> tuple[int, ...]:
        return tuple(horizon for horizon in self.horizons if horizon > 1)


def check_tail_paths(level: float, paths: int, where: str) -> None:
    if level * paths < _LEAST_TAIL_PATHS:
        needed = int(np.ceil(_LEAST_TAIL_PATHS / level))
        raise InputError(f"level {level:g} needs at least {needed:,} paths {where}; got {paths:,}")


def check_simulation(steps: int, paths: int) -> None:
    if check_count("steps", steps) * check_count("paths", paths, most=MAX_PATHS) > MAX_SIMULATED:
        raise InputError(
            f"{paths:,} paths of {steps:,} days exceed the limit of {MAX_SIMULATED:,} path-days"
        )


def _listed(name: str, values: Any) -> list[Any]:
    values = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    if not values:
        raise InputError(f"{name} is empty; give at least one")
    return values
