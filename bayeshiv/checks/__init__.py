"""What is done with fits: comparing estimators, ranking and averaging models, and calibration."""

from .calibration import calibrate
from .comparison import compare
from .ranking import average, rank_models

__all__ = ["average", "calibrate", "compare", "rank_models"]
