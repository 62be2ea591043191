"""Extreme-value models, and tails on other models' residuals."""
