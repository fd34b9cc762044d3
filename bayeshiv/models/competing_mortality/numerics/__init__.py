"""The integrals that a constant death rate adds to Weibull stages."""
