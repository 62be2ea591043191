"""Markov switching between models."""
