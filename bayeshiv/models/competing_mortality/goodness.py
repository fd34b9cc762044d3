"""The staged model's checks, with the remedies that this model has."""

from __future__ import annotations

from collections.abc import Iterator

from bayeshiv.core.goodness import Finding
from bayeshiv.core.parameters import Level
from bayeshiv.models.staged_markov import goodness as staged
from bayeshiv.results.parametric import ParametricFit

from .numerics.deaths import DEAD

_BREAKPOINTS = "`StagedMarkov` with `breakpoints`"


def findings(fit: ParametricFit, level: Level) -> Iterator[Finding]:
    constant = fit.study.setup.scheme.death == "constant"
    other = f'death="{"weibull" if constant else "constant"}", or {_BREAKPOINTS}. Check that `exact_entry` is right'
    remedies = staged.Remedies(
        "`StagedMarkov` with phases={{{!r}: {}}}", _BREAKPOINTS, other, "`StagedMarkov` with `phases`"
    )
    return staged.findings(fit, level, remedies, DEAD if constant else -1)
