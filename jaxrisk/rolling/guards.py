"""Which forecasts of a backtest stand. `jaxrisk.risk.judging` has the checks themselves."""

import numpy as np

from jaxrisk.risk import judging
from jaxrisk.risk.judging import Yardsticks as Yardsticks
from jaxrisk.risk.request import Request
from jaxrisk.rolling.plan import Settings
from jaxrisk.status import Status


def yardsticks(
    returns: np.ndarray, weights: np.ndarray | None, settings: Settings, by_asset: bool = False
) -> Yardsticks:
    return judging.yardsticks(returns, weights, settings.window, settings.expanding, by_asset)


def judge(
    columns: dict[str, np.ndarray],
    facts: Yardsticks,
    request: Request,
    hedged: bool,
    offered: np.ndarray | None = None,
) -> np.ndarray:
    """A status for each row and day: the gravest of any horizon."""
    return judging.statuses(columns, facts, request, hedged, offered).max(axis=-1)


def carried_forward(status: np.ndarray) -> np.ndarray:
    """For each origin, the one whose forecast stands: itself, the last good one, or -1."""
    return np.maximum.accumulate(np.where(status < Status.IMPLAUSIBLE, np.arange(len(status)), -1))
