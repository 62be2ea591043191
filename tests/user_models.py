"""Models as a user would write them, from the public names alone."""

import jax.numpy as jnp

from jaxrisk.distributions import LocationScale, Normal
from jaxrisk.models import FittedByLoss, Model, ReadsInputs, TailForecast
from jaxrisk.parameters import Interval, param


class Smoother(Model):
    decay: float = param(0.94, Interval(0.5, 0.999))

    def init(self, window):
        return window.mean_square

    def predict(self, variance):
        return LocationScale(Normal(), 0.0, jnp.sqrt(variance))

    def update(self, variance, y):
        return self.decay * variance + (1 - self.decay) * y**2


class RangeSmoother(ReadsInputs, Smoother):
    def update(self, variance, y, x):
        return self.decay * variance + (1 - self.decay) * x["range"]


class AbsoluteValue(FittedByLoss):
    """A quantile that follows the size of recent returns."""

    weight: float = param(0.2, Interval(0.0, 2.0))
    decay: float = param(0.9, Interval(0.0, 0.999))

    def init(self, window):
        return -2 * window.scale

    def predict(self, var):
        return TailForecast(var)

    def update(self, var, y):
        return self.decay * var - self.weight * jnp.abs(y)


class AbsoluteValueWithES(AbsoluteValue):
    ratio: float = param(1.3, Interval(1.0, 3.0))

    def predict(self, var):
        return TailForecast(var, self.ratio * var)
