"""Combine a run's forecasts, with weights that depend on past forecasts alone."""
