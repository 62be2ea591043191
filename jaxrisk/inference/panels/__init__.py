"""Estimation of portfolio models that take gaps. Importing the modules registers them."""

from jaxrisk.inference.panels import estimator, result  # noqa: F401
