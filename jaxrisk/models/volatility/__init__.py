"""GARCH-type recursions, and the simple baselines."""
