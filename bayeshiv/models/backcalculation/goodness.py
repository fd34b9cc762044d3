"""Checks of the counts against the smooth curve that the walk and the incubation allow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayeshiv.components.count_checks import Counts, latest_finding, spread_finding
from bayeshiv.components.score_tests import FEWEST, Residuals
from bayeshiv.core.goodness import KEY, Finding, Tally
from bayeshiv.core.parameters import Level
from bayeshiv.numerics import NUMPY


def fitted(fit: Any, level: Level) -> tuple[Counts, Residuals]:
    """At the empirical-Bayes fit, which for a posterior is the one that guided its sampler."""
    item = fit.study.strata[level]
    if fit.kind != "posterior":
        mode = fit._modes[level]
    elif item.varying:
        mode = item.at(item.varying.assumptions.point(NUMPY, fit.point(level)), exact=False)._guide[1]
    else:
        mode = item._guide[1]
    problem = mode.problem
    means, _, slopes = problem._parts(mode.point)
    counts = Counts(problem.counts, means + 1e-9, means + 1e-9 + means**2 / problem.size)
    return counts, Residuals.penalised(counts.pearson, counts.reach * slopes, problem.precisions)


def findings(fit: Any, level: Level) -> Iterator[Finding]:
    item = fit.study.strata[level]
    if fit.kind == "posterior" and (item.joint or fit.additions):
        yield Finding.none("In this posterior the incubation may move with the counts. Check the model's mle().")
        return
    counts, residuals = fitted(fit, level)
    means, periods = counts.expected, item.outputs.periods
    places = np.arange(len(means))

    def by_period(own: Counts) -> Tally:
        return own.tally("start of the period", "calendar", periods.edges[item.counted], places, "diagnoses")

    tally = by_period(counts)
    if not item.overdispersed:
        yield spread_finding(counts.spread(np.sum(residuals.basis**2, axis=1)), tally, KEY)
    remedy = "another `incubation`, or a `treatment` era, or periods long enough to hide any seasons"
    test = counts.together(residuals, places[:-1], places[1:])
    yield Finding("correlation", "runs of counts above and below the fitted curve", remedy, test, tally)
    steps = (places[:, None] >= places[1:]) * (np.minimum(means[:-1], means[1:]) >= FEWEST)
    test = residuals.scan(counts.reach * steps, "From then on they are about {} too {} for the earlier ones")
    when = "" if test.why_not else f" at {periods.edge_text(item.counted[test.worst + 1])}"
    remedy = "a `treatment` era, or `reported` for a change in how cases are counted"
    yield Finding("jump", f"a jump in the diagnoses{when} that no curve of infections gives", remedy, test, tally)
    yield latest_finding(counts, residuals, places[::-1], by_period)
