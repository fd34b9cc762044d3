"""What is done with fits: comparing estimators, ranking and averaging models, calibration and backtests."""

from .backtesting import backtest
from .calibration import calibrate
from .comparison import compare
from .ranking import average, rank_models

__all__ = ["average", "backtest", "calibrate", "compare", "rank_models"]
