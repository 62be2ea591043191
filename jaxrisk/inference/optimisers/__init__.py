"""Minimise many objectives at once."""
