"""The accuracy of point forecasts, and of calls of extreme days."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxrisk.errors import InputError, check_choice, check_count, check_level
from jaxrisk.evaluation.inputs import complete_days
from jaxrisk.evaluation.losses import qlike_loss
from jaxrisk.evaluation.sample import SIDES, Row, mean_or_nan


def forecast_errors(actual: ArrayLike, forecast: ArrayLike) -> pd.Series:
    """RMSE, MAE, MAPE, MPE and QLIKE of the errors actual - forecast.

    MAPE and MPE are in percent of the actual value, and leave out days when that is zero. QLIKE,
    the mean of log(forecast) + actual / forecast, is for variances: it is NaN unless every forecast
    is positive and no actual value is negative.

    Args:
        actual, forecast: A value for each day. Series are paired by label, and arrays by position.

    Returns:
        A Series with rmse, mae, mape, mpe and qlike.

    Example:
        >>> float(forecast_errors([1.0, 4.0], [2.0, 2.0])["mae"])
        1.5
    """
    y, f = complete_days(actual=actual, forecast=forecast).to_numpy().T
    error = y - f
    percent = 100 * error[y != 0] / y[y != 0]
    variances = (f > 0).all() and (y >= 0).all()
    return pd.Series(
        {
            "rmse": np.sqrt(np.mean(error**2)),
            "mae": np.mean(np.abs(error)),
            "mape": mean_or_nan(np.abs(percent)),
            "mpe": mean_or_nan(percent),
            "qlike": qlike_loss(y, f).mean() if variances else np.nan,
        }
    )


def _classification_scores(extreme: np.ndarray, called: np.ndarray) -> Row:
    def ratio(part: float, whole: float) -> float:
        return part / whole if whole else np.nan

    tn, fp, fn, tp = np.bincount(2 * extreme + called, minlength=4).tolist()
    margins = float((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn))
    recall = ratio(tp, tp + fn)
    return {
        "n": extreme.size,
        "extreme": tp + fn,
        "called": tp + fp,
        "precision": ratio(tp, tp + fp),
        "recall": recall,
        "f1": ratio(2 * tp, 2 * tp + fp + fn),
        "mcc": ratio(tp * tn - fp * fn, margins**0.5),
        "balanced_rate": (recall + ratio(tn, tn + fp)) / 2,
    }


def extreme_day_calls(
    realized: ArrayLike, var: ArrayLike, level: float = 0.05, *, folds: int = 10, side: str = "long"
) -> pd.DataFrame:
    """How well a severe VaR calls extreme days, with a row for each forward fold.

    The days are cut into `folds + 1` consecutive blocks, and each block after the first is judged
    with cut-offs from all the days before it. A day is extreme if its return is beyond the `level`
    quantile of those returns, and is called if its VaR (or ES) is beyond that quantile of those
    forecasts. The scores are precision, recall, F1, Matthews' correlation and the mean of recall
    and specificity; each is NaN where its denominator is zero.

    Args:
        realized, var: Each day's return, and its VaR or ES.
        level: The share of days that count as extreme.
        folds: The number of blocks that are judged.
        side: "long" for the left tail, "short" for the right.

    Returns:
        A row for each fold: first, last, n, extreme, called, precision, recall, f1, mcc and
        balanced_rate.

    Example:
        >>> y = np.random.default_rng(0).normal(size=1000)
        >>> extreme_day_calls(y, y - 1, folds=2)["recall"].tolist()  # perfect foresight
        [1.0, 1.0]
    """
    level, folds = check_level(level), check_count("folds", folds)
    days = complete_days(realized=realized, var=var)
    y, q = days.to_numpy().T * (1 if check_choice("side", side, SIDES) == "long" else -1)
    needed = (folds + 1) * int(np.ceil(1 / level))
    if y.size < needed:
        raise InputError(f"{folds} folds at level {level:g} need {needed} days; got {y.size}")
    rows = []
    for block in np.array_split(np.arange(y.size), folds + 1)[1:]:
        extreme, called = (x[block] < np.quantile(x[: block[0]], level) for x in (y, q))
        span = {"first": days.index[block[0]], "last": days.index[block[-1]]}
        rows.append(span | _classification_scores(extreme, called))
    return pd.DataFrame(rows, index=pd.RangeIndex(1, folds + 1, name="fold"))
