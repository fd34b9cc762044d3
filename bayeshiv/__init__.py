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
    from .backcalculation import BackCalculation
    from .checks import average, calibrate, compare, rank_models
    from .competing_mortality import CompetingMortality
    from .doubly_censored import DoublyCensored
    from .families import Exponential, Gamma, Gompertz, LinearHazard, LogLogistic, LogNormal, Weibull
    from .inference.saving import load
    from .poisson_plane import PoissonPlane
    from .priors import Prior
    from .reporting import report
    from .staged_markov import StagedMarkov

__version__ = "0.1.0"

ensure_writable_cache()

_FAMILIES = ("Exponential", "Gamma", "Gompertz", "LinearHazard", "LogLogistic", "LogNormal", "Weibull")
_HOMES = {
    **MODELS,
    **dict.fromkeys(_FAMILIES, "families"),
    "Prior": "priors",
    **dict.fromkeys(("average", "calibrate", "compare", "rank_models"), "checks"),
    "load": "inference.saving",
    "report": "reporting",
}

__all__ = [
    "BackCalculation",
    "CompetingMortality",
    "DataError",
    "DoublyCensored",
    "Exponential",
    "Gamma",
    "Gompertz",
    "LinearHazard",
    "LogLogistic",
    "LogNormal",
    "Note",
    "NoteWarning",
    "PoissonPlane",
    "Prior",
    "StagedMarkov",
    "Weibull",
    "average",
    "calibrate",
    "compare",
    "datasets",
    "load",
    "rank_models",
    "report",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("bayeshiv.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayeshiv' has no attribute {name!r}")
    return getattr(import_module(f"bayeshiv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
