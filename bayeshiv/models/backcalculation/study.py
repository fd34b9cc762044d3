"""The study of a back-calculation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayeshiv.core.parameters import Level
from bayeshiv.core.study import Study
from bayeshiv.periods import Periods

from .assumptions import Assumptions
from .chosen_draws import chosen_draws
from .likelihood import CountLikelihood


@dataclass(frozen=True, eq=False)
class Setup:
    periods: Periods
    assumptions: Assumptions


type CountStudy = Study[CountLikelihood, Setup]


def study_at(study: CountStudy, point: np.ndarray, exact: bool = True) -> CountStudy:
    """The study at one point of its assumptions."""
    return replace(study, strata={level: item.at(point, exact) for level, item in study.strata.items()})


def drawn_matrices(study: CountStudy, count: int, by_speed: bool = False) -> dict[Level, Iterator[np.ndarray]]:
    """For each group with an uncertain incubation, its matrix under each of `count` draws."""
    courses = {level: item.outputs.course for level, item in study.strata.items()}
    drawn = chosen_draws(dict.fromkeys(courses.values()), count, by_speed)
    return {level: course.matrices(drawn[course]) for level, course in courses.items() if course in drawn}
