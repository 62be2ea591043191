"""Estimation, written once against the filter protocol."""
