"""Infer unseen infections and delays from censored, truncated or aggregated records.

Names load on first use, so ``import bayeshiv`` is quick and never imports PyMC or matplotlib.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .caches import ensure_writable_cache
from .catalog import MODELS
from .errors import DataError
from .notes import Note, NoteWarning

if TYPE_CHECKING:
    from . import datasets
    from .checks import average, backtest, calibrate, compare, rank_models
    from .core.priors import Prior
    from .families import (
        Exponential,
        Gamma,
        GeneralisedGamma,
        Gompertz,
        LinearHazard,
        LogLogistic,
        LogNormal,
        Spline,
        Weibull,
    )
    from .models.backcalculation import BackCalculation
    from .models.cd4 import CD4BackCalculation
    from .models.competing_mortality import CompetingMortality
    from .models.doubly_censored import DoublyCensored
    from .models.nowcast import Nowcast
    from .models.poisson_plane import PoissonPlane
    from .models.staged_markov import StagedMarkov
    from .reporting import report
    from .results.loading import load

__version__ = "0.1.0"

ensure_writable_cache()

_FAMILIES = (
    "Exponential",
    "Gamma",
    "GeneralisedGamma",
    "Gompertz",
    "LinearHazard",
    "LogLogistic",
    "LogNormal",
    "Spline",
    "Weibull",
)
_HOMES = {
    **{name: f"models.{package}" for name, package in MODELS.items()},
    **dict.fromkeys(_FAMILIES, "families"),
    "Prior": "core.priors",
    **dict.fromkeys(("average", "backtest", "calibrate", "compare", "rank_models"), "checks"),
    "load": "results.loading",
    "report": "reporting",
}

__all__ = [
    "BackCalculation",
    "CD4BackCalculation",
    "CompetingMortality",
    "DataError",
    "DoublyCensored",
    "Exponential",
    "Gamma",
    "GeneralisedGamma",
    "Gompertz",
    "LinearHazard",
    "LogLogistic",
    "LogNormal",
    "Note",
    "NoteWarning",
    "Nowcast",
    "PoissonPlane",
    "Prior",
    "Spline",
    "StagedMarkov",
    "Weibull",
    "average",
    "backtest",
    "calibrate",
    "compare",
    "datasets",
    "load",
    "rank_models",
    "report",
]


def __getattr__(name: str) -> Any:
    if name in ("datasets", "doubly_censored"):
        return import_module(f"bayeshiv.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayeshiv' has no attribute {name!r}")
    return getattr(import_module(f"bayeshiv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
