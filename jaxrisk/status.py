"""How a fit or a forecast ended. Inside a batch nothing raises; each result carries a status."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """Ordered by gravity, so that the larger of two codes is the one to report.

    Tables hold the lower-case name. A run's raw parts hold the number of `stored_codes`.
    """

    OK = 0
    NOT_CONVERGED = enum.auto()
    CHAINS_DISAGREE = enum.auto()
    VARIANCE_FLOOR = enum.auto()
    VARIANCE_CEILING = enum.auto()
    STALE_DATA = enum.auto()
    LAGGED_DEPENDENCE = enum.auto()
    LOOSE_HEDGE = enum.auto()
    SHORT_HISTORY = enum.auto()
    LATE_PRICE = enum.auto()
    ES_UNDEFINED = enum.auto()
    FALLBACK = enum.auto()
    IMPLAUSIBLE = enum.auto()
    CONSTANT_WINDOW = enum.auto()
    FAILED = enum.auto()
    IN_SAMPLE = enum.auto()


# Statuses that were added after runs were first stored take the next numbers there.
_ADDED = (Status.LAGGED_DEPENDENCE, Status.SHORT_HISTORY, Status.LATE_PRICE, Status.LOOSE_HEDGE)
_AS_STORED = np.array([*(status for status in Status if status not in _ADDED), *_ADDED])


def stored_codes(codes: np.ndarray) -> np.ndarray:
    return np.argsort(_AS_STORED).astype(np.int8)[codes]


def restored_codes(stored: np.ndarray) -> np.ndarray:
    return _AS_STORED[stored]


def status_names(codes: np.ndarray) -> np.ndarray:
    return np.array([status.name.lower() for status in Status], dtype=object)[codes]


MEANINGS = {
    "ok": "nothing is amiss",
    "not_converged": "the optimiser ran out of evaluations or ended abnormally, from every start",
    "chains_disagree": "the sampler's chains or groups disagree, or hold few effective draws",
    "variance_floor": "a variance fell to its floor, as it does where many returns are zero",
    "variance_ceiling": "a variance rose to its ceiling, as it can after a bad tick",
    "stale_data": "the window holds a long run of identical returns, or too many zeros for the "
    "forecast",
    "lagged_dependence": "one held asset follows another by a day, which a longer horizon misses",
    "loose_hedge": "the model gives a tight hedge over twice the risk that its own past shows",
    "short_history": "a held asset has under 100 returns, so its risk is taken from other assets",
    "late_price": "a held asset has no return at the origin, so the unseen days add to the risk",
    "es_undefined": "the fitted tail is too heavy to have a mean, so ES is infinite",
    "fallback": "a run of an earlier release used the last good parameters, as its fit had failed",
    "implausible": "the model's forecast is absurd for its window, so a stand-in replaces it",
    "constant_window": "all returns in the window are equal, so a stand-in replaces the forecast",
    "failed": "no start gave a finite likelihood, so a stand-in replaces the forecast",
    "in_sample": "the frozen fit was trained on this date or later ones, so no test counts it",
}
