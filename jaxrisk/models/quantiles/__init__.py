"""Models of the VaR and the ES themselves, which are fitted by a loss."""
