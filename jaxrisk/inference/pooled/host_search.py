"""SciPy's L-BFGS-B, the default solver of a penalised network.

Such a network stops long before its gradient vanishes, so its weights depend on the solver's path.
Another default would change the fits of existing programs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxrisk.inference.pooled.descent import Reached
from jaxrisk.inference.pooled.objective import Rows, penalty, window_losses
from jaxrisk.parameters.space import Coordinates, ParameterSpace
from jaxrisk.runtime.batches import grouped, take, to_host
from jaxrisk.runtime.compilation import compiled

_FLAT = 1e-4  # a slope for each return
_REFUSED = 1e3  # stands for a value that is not finite, from which the line search then retreats


class OnHost:
    """The penalised loss for each return, summed on the host over groups of `lanes` rows."""

    def __init__(self, space: ParameterSpace, rows: Rows, lanes: int) -> None:
        self._space, self._size, self._dtype = space, float(rows.size), rows.windows.mean.dtype
        groups = grouped(to_host(rows)._replace(weight=np.asarray(rows.weight) != 0), lanes)
        self._groups = [jax.device_put(take(groups, k)) for k in range(len(groups.weight))]

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        terms = [
            _value_and_gradient(self._space, point.astype(self._dtype), rows, np.asarray(k == 0))
            for k, rows in enumerate(self._groups)
        ]
        value, gradient = (np.sum(each, 0, float) / self._size for each in zip(*terms, strict=True))
        return float(value) if np.isfinite(gradient).all() else np.inf, gradient

    def minimised(
        self,
        start: np.ndarray,
        offset: float,
        tolerance: float,
        epochs: int,
        report: Callable[[np.ndarray], None],
    ) -> Reached:
        """Minimise the loss by L-BFGS-B from `start`.

        `offset` takes out the data's unit, on which a relative tolerance would depend.
        """
        from scipy import optimize  # slow to load

        history = [[np.inf, np.nan]]

        def centred(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(point)
            history.append([np.fmin(value, history[-1][0]), np.nan])
            report(np.array(history[-1:]))
            return (value - offset, gradient) if np.isfinite(value) else (_REFUSED, 0 * point)

        options = {"maxfun": epochs, "ftol": tolerance, "gtol": 0, "maxcor": 30}
        bounds = optimize.Bounds(*self._space.box)
        end = optimize.minimize(
            centred, start.astype(float), (), "L-BFGS-B", True, bounds=bounds, options=options
        )
        # A line search may also fail at a maximum, where only rounding is left.
        slope = np.clip(end.x - end.jac, *self._space.box) - end.x
        flat = end.status == 2 and end.fun < _REFUSED and np.abs(slope).max() < _FLAT
        return Reached(end.x, end.fun + offset, bool(end.success or flat), np.array(history[1:]))


@compiled
def _value_and_gradient(
    space: ParameterSpace, point: Coordinates, rows: Rows, with_penalty: Array
) -> tuple[Scalar, Coordinates]:
    def total(u: Coordinates) -> Scalar:
        losses, cost = window_losses(space, u, rows), penalty(space, u, rows)
        return jnp.where(rows.weight, losses, 0).sum() + with_penalty * cost

    return jax.value_and_grad(total)(point)
