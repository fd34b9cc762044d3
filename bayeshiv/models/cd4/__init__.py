"""Back-calculation of infections from HIV diagnoses and their CD4 counts (van Sighem et al. 2015)."""

from .model import CD4BackCalculation

__all__ = ["CD4BackCalculation"]
