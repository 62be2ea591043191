"""Conditional means, and the models that put one in front of a model of residuals."""
