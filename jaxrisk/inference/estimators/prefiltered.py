"""Maximum likelihood for a `Prefiltered` model: the mean is fitted once for each window."""

import numpy as np

from jaxrisk.inference.estimators.base import Carry, Estimates, Estimator, Workload
from jaxrisk.models.means.prefiltered import Prefiltered
from jaxrisk.parameters.space import ParameterSpace
from jaxrisk.window import Window


class OnResiduals(Estimator):
    """Runs `inner`, an estimator of the wrapped model, on each window's residuals."""

    def __init__(self, model: Prefiltered, inner: Estimator, workload: Workload) -> None:
        self.space, self._inner, self._devices = ParameterSpace(model), inner, workload.devices

    def refit(
        self, windows: Window, active: np.ndarray, positions: np.ndarray, carry: Carry | None
    ) -> tuple[Estimates, Carry]:
        model = self.space.template
        residuals = self._devices.map(Prefiltered.inner_window, model, windows)
        estimates, carry = self._inner.refit(residuals, active, positions, carry)
        return estimates._replace(models=model._with(model=estimates.models)), carry
