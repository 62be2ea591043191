"""Priors, Markov chains and posterior summaries. Importing `priors` starts JAX's backend."""
