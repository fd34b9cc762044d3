"""The study of a doubly censored model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayeshiv.components.predictor import Covariates
from bayeshiv.core.study import Study
from bayeshiv.families import Family

from .data import Records
from .likelihood import WindowLikelihood
from .origins import Uniform


@dataclass(frozen=True, eq=False)
class Setup:
    """What all strata share. `records` are the distinct ones of them all."""

    records: Records
    origins: Uniform
    family: type[Family]
    covariates: Covariates

    @property
    def right_truncated(self) -> bool:
        return bool(np.isfinite(self.records.until).all())


type CohortStudy = Study[WindowLikelihood, Setup]
