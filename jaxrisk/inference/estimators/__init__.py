"""Estimate one model on batch after batch of windows."""
