"""Declare a model's parameters, and map them to numbers that an optimiser may move freely."""

from jaxrisk.parameters.constraints import Constraint, Interval, Location, Real, param
from jaxrisk.parameters.unbounded import constrain, unconstrain

__all__ = ["Constraint", "Interval", "Location", "Real", "constrain", "param", "unconstrain"]
