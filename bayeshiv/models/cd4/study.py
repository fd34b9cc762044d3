"""The study of a CD4 back-calculation."""

from __future__ import annotations

from bayeshiv.core.study import Study

from .data import Calendar
from .likelihood import CD4Likelihood

type CD4Study = Study[CD4Likelihood, Calendar]
