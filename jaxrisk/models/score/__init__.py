"""Score-driven models."""
