"""The study of a staged model."""

from __future__ import annotations

from dataclasses import dataclass

from bayeshiv.core.parameters import Level
from bayeshiv.core.study import Study

from .data import Columns
from .likelihood import PanelLikelihood
from .panel import Panel
from .scheme import Scheme


@dataclass(frozen=True, eq=False)
class Setup:
    """`panels` is empty without data. With `calendar`, dates count from the study's first visit, not each subject's."""

    scheme: Scheme
    panels: dict[Level, Panel]
    columns: Columns
    calendar: bool


type StagedStudy = Study[PanelLikelihood, Setup]
