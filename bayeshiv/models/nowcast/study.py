"""What a nowcast's groups share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayeshiv.core.parameters import Level
from bayeshiv.core.study import Study

from .calendar import Calendar
from .likelihood import NowcastLikelihood

TOTAL = "total"


@dataclass(frozen=True, eq=False)
class Setup:
    """No fit reads `eventual`.

    Attributes
    ----------
    eventual
        Each group's count in each period, with the rows held back. It is NaN where the table ends too early to tell.
    added
        The groups that make up the total, if there is one.
    """

    calendar: Calendar
    eventual: Mapping[Level, np.ndarray]
    added: tuple[Level, ...]

    def with_total(self, parts: Mapping[Level, np.ndarray]) -> dict[Level, np.ndarray]:
        return {**parts, **({TOTAL: np.sum([parts[level] for level in self.added], axis=0)} if self.added else {})}


type NowcastStudy = Study[NowcastLikelihood, Setup]
