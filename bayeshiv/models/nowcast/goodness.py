"""Checks of whether the cells of the triangle are independent, and of whether the latest delays are like the rest."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayeshiv.components.count_checks import Counts
from bayeshiv.components.score_tests import STEP, Residuals, differences
from bayeshiv.core.goodness import Finding
from bayeshiv.core.parameters import Level
from bayeshiv.numerics import NUMPY
from bayeshiv.results.parametric import ParametricFit

#: For each check: the step in origin and delay to a cell's neighbour, what it looks for, and the remedy.
_NEIGHBOURS = {
    "batches": (
        1,
        -1,
        "reports that come in batches which the model does not follow",
        "`holidays`, or a longer `step`",
    ),
    "drift": (1, 0, "delays whose shape changes with the time of origin", "a shorter `history`"),
}


def findings(fit: ParametricFit, level: Level) -> Iterator[Finding]:
    item = fit.study.strata[level]
    mode, triangle, calendar = item.mode, item.triangle, item.calendar
    moved = item.values_at(mode.steps + STEP * np.vstack([0 * mode.steps, mode.root]), mode.settings)
    means = item.means(NUMPY, moved, item.structure.arrays) + 1e-9
    counts = Counts(item.outcomes(), means[0], means[0] + means[0] ** 2 / item.sizes(moved))
    residuals = Residuals(counts.pearson, counts.reach * differences(np.log(means)))
    origin, delay = np.nonzero(triangle.seen)
    place = np.full((triangle.size + 1, triangle.max_delay + 2), -1)
    place[origin, delay] = np.arange(len(origin))
    starts = calendar.starts(np.arange(triangle.size) + calendar.count - triangle.size)
    shares = np.bincount(delay, means[0]) / means[0].sum()
    sooner = (1 - 2 * np.cumsum(shares) + shares)[delay]
    by_origin, by_report = (
        counts.tally(axis, "calendar", starts, np.where(sooner >= 0, bins, -1), "cases with a short delay")
        for axis, bins in (("time of origin", origin), ("time of report", origin + delay))
    )
    for name, (down, across, fault, remedy) in _NEIGHBOURS.items():
        beside = place[origin + down, delay + across]
        test = counts.together(residuals, np.flatnonzero(beside >= 0), beside[beside >= 0])
        yield Finding(name, fault, remedy, test, by_report if across < 0 else by_origin)

    since = triangle.size - np.unique(np.geomspace(2, max(triangle.max_delay, 3), 8).round().astype(int))
    recent = counts.reach * (origin[:, None] >= since)
    directions = np.hstack([recent * sooner[:, None], recent * (sooner**2 - 1 / 3)[:, None]])
    test = residuals.scan(directions, "Their shortest delays are about {} too {} in number")
    first = since[test.worst % len(since)]
    when = "" if test.why_not else f" from about {calendar.text(first + calendar.count - triangle.size)}"
    delays = np.arange(triangle.max_delay + 1.0)
    tally = counts.tally("delay in periods", "", delays, np.where(origin >= first, delay, -1), "recent cases")
    remedy = "a shorter `history`, and `backtest` before you quote the latest periods"
    yield Finding("latest", f"delays that changed for the latest origins{when}", remedy, test, tally)
