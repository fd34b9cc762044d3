"""Back-calculation of infections from counts of diagnoses (Heisterkamp et al. 2008)."""

from .model import BackCalculation

__all__ = ["BackCalculation"]
