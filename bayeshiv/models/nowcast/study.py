"""What a nowcast's groups share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayeshiv.core.parameters import Level
from bayeshiv.core.study import Study

from .calendar import Calendar
from .likelihood import NowcastLikelihood


@dataclass(frozen=True, eq=False)
class Setup:
    """No fit reads `eventual`: each group's count in each period, with the rows held back.

    It is NaN where the table ends too early to tell.
    """

    calendar: Calendar
    eventual: Mapping[Level, np.ndarray]


type NowcastStudy = Study[NowcastLikelihood, Setup]
