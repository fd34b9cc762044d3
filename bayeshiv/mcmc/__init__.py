"""The Bayesian engine: it builds a study's PyMC model, compiles it and samples it."""
