"""The study of a Poisson plane."""

from __future__ import annotations

from dataclasses import dataclass

from bayeshiv.components.predictor import Covariates
from bayeshiv.core.parameters import Level
from bayeshiv.core.study import Study

from .cases import Cases, Plane
from .grid import Grid
from .likelihood import PlaneLikelihood


@dataclass(frozen=True, eq=False)
class Setup:
    """`with_late` and `all_cases` also hold the cases past `max_delay`: by level, and all together."""

    plane: Plane
    grid: Grid | None
    covariates: Covariates
    with_late: dict[Level, Cases]
    all_cases: Cases


type PlaneStudy = Study[PlaneLikelihood, Setup]
