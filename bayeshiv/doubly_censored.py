"""The doubly censored model's public names."""

from .models.doubly_censored import DoublyCensored, fit_masses

__all__ = ["DoublyCensored", "fit_masses"]
