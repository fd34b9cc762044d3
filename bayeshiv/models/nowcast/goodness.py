"""Checks of whether the cells of the triangle are independent, and of whether the latest delays are like the rest."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayeshiv.components.count_checks import Counts
from bayeshiv.components.score_tests import STEP, Residuals, differences
from bayeshiv.core.goodness import KEY, Finding
from bayeshiv.core.parameters import Level
from bayeshiv.numerics import NUMPY
from bayeshiv.results.parametric import ParametricFit


def findings(fit: ParametricFit, level: Level) -> Iterator[Finding]:
    item = fit.study.strata[level]
    mode, triangle, calendar = item.mode, item.triangle, item.calendar
    moved = item.values_at(mode.steps + STEP * np.vstack([0 * mode.steps, mode.root]), mode.settings, mode.coupling)
    means = item.means(NUMPY, moved, item.structure.arrays) + 1e-9
    counts = Counts(item.outcomes(), means[0], means[0] + means[0] ** 2 / item.sizes(moved))
    residuals = Residuals(counts.pearson, counts.reach * differences(np.log(means)))
    origin, delay = np.nonzero(triangle.seen)
    place = np.full((triangle.size + 1, triangle.max_delay + 2), -1)
    place[origin, delay] = np.arange(len(origin))
    starts = calendar.starts(np.arange(triangle.size) + calendar.count - triangle.size)
    shares = np.bincount(delay, means[0]) / means[0].sum()
    sooner = (1 - 2 * np.cumsum(shares) + shares)[delay]
    # The next origin's cell with the same period of report.
    beside = place[origin + 1, delay - 1]
    test = counts.together(residuals, np.flatnonzero(beside >= 0), beside[beside >= 0])
    report = np.where(sooner >= 0, origin + delay, -1)
    tally = counts.tally("time of report", "calendar", starts, report, "cases with a short delay")
    fault = "reports that come in batches which the model does not follow"
    yield Finding("batches", fault, "`holidays`, or a longer `step`", test, tally)

    since = triangle.size - np.unique(np.geomspace(2, max(triangle.max_delay, 3), 40).round().astype(int))
    recent = counts.reach * (origin[:, None] >= since)
    directions = np.hstack([recent * sooner[:, None], recent * (sooner**2 - 1 / 3)[:, None]])
    test = residuals.scan(directions, "Their shortest delays are about {} too {} in number")
    first = since[test.worst % len(since)]
    when = "" if test.why_not else f" from about {calendar.text(first + calendar.count - triangle.size)}"
    delays, bins = np.arange(triangle.max_delay + 1.0), np.where(origin >= first, delay, -1)
    tally = counts.unswayed(residuals, directions, test).tally("delay in periods", "", delays, bins, "recent cases")
    remedy = "`backtest` before you quote the latest periods; no argument mends this"
    yield Finding("latest", f"delays that changed for the latest origins{when}", remedy, test, tally, KEY)
