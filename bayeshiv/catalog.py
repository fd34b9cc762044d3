"""The models by name, for specs and saved fits. Nothing outside this table is ever imported by name."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from .errors import one_of

MODELS = {
    "BackCalculation": "backcalculation",
    "CD4BackCalculation": "cd4",
    "CompetingMortality": "competing_mortality",
    "DoublyCensored": "doubly_censored",
    "Nowcast": "nowcast",
    "PoissonPlane": "poisson_plane",
    "StagedMarkov": "staged_markov",
}
#: The models that `backtest` takes, and the package whose `replay.py` has their `past_dates` and `replayed`.
REPLAYS = {"Nowcast": "nowcast", "BackCalculation": "backcalculation", "CD4BackCalculation": "backcalculation"}


def model_class(name: object) -> Any:
    """The model class of that name."""
    known = one_of("model", name, list(MODELS))
    return getattr(import_module(f"bayeshiv.models.{MODELS[known]}"), known)
