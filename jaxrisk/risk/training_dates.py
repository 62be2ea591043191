"""Which returns a frozen fit has seen, and so cannot be judged on."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jaxrisk.data.indexes import is_intraday, local_days

# Data without dates is recognised by so many of its last returns.
_RECOGNISED_BY = 8


class TrainingDates(NamedTuple):
    """The last date of training, and each training series' last returns."""

    last: pd.Timestamp | None
    endings: list[np.ndarray]
    assets: list[str]

    @classmethod
    def of(cls, samples: Sequence[Any]) -> Self:
        ends = [_clock(s.index)[-1] for s in samples if isinstance(s.index, pd.DatetimeIndex)]
        endings = [_sums(each)[-_RECOGNISED_BY:] for each in samples]
        return cls(max(ends, default=None), endings, list(getattr(samples[0], "columns", ())))

    @property
    def end(self) -> str | None:
        return None if self.last is None else str(self.last.date())

    def seen(self, returns: Any) -> int:
        """How many of the first returns are no later than the training. Any series counts."""
        if self.last is not None and isinstance(returns.index, pd.DatetimeIndex):
            return int(_clock(returns.index).searchsorted(self.last, "right"))
        values = _sums(returns)
        runs = sliding_window_view(values, min(_RECOGNISED_BY, len(values)))
        found = [np.flatnonzero(np.isclose(runs, each).all(axis=1)) for each in self.endings]
        return max((int(at[0]) + _RECOGNISED_BY for at in found if len(at)), default=0)


def _sums(returns: Any) -> np.ndarray:
    return np.nansum(returns.to_numpy().reshape(len(returns), -1), axis=1)


def _clock(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return when each return is known: a daily one by the end of its day, in any zone."""
    if is_intraday(index):
        return index if index.tz is None else index.tz_convert(None)
    return local_days(index) + pd.Timedelta(days=1) - pd.Timedelta(seconds=1)
