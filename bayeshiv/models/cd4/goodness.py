"""Checks of the counts against the fitted curves, and of the natural history against the counts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from bayeshiv.components.count_checks import Counts, latest_finding, spread_finding
from bayeshiv.components.score_tests import Residuals
from bayeshiv.core.goodness import Finding, Tally, Test
from bayeshiv.core.parameters import Level, base_name
from bayeshiv.results.extended import ExtendedPosterior
from bayeshiv.results.parametric import ParametricFit

from .data import STRATA
from .history import STAGES
from .likelihood import CD4Likelihood

_LOWEST_CD4 = np.array([500.0, 350, 200, 0])


def fitted(item: CD4Likelihood) -> tuple[Counts, Residuals, np.ndarray, np.ndarray]:
    """At the empirical-Bayes fit; with each count's period and column."""
    smoother, records, centre = item.smoother, item.records, item.mode.centre
    local, settings = smoother._near(centre[: smoother.size]), centre[smoother.size :]
    slopes, extra = smoother._weighted(local, smoother._noise(settings))
    expected = records.series(local.means)
    period, column = cells = np.nonzero((records.counts >= 0) & (expected > 1e-9))
    counts = Counts(records.counts[cells], expected[cells], (expected / (1 - extra))[cells])
    return counts, Residuals.penalised(counts.pearson, slopes[cells], smoother._precisions(settings)), period, column


def findings(fit: ParametricFit, level: Level) -> Iterator[Finding]:
    item = fit.study.strata[level]
    smoother, records, centre = item.smoother, item.records, item.mode.centre
    counts, residuals, period, column = fitted(item)
    starts, whole = item.periods.edges[:-1], column >= STAGES

    def by_period(own: Counts) -> Tally:
        return own.tally("start of the period", "calendar", starts, np.where(whole, period, -1), "diagnoses")

    tally = by_period(counts)
    if not item.overdispersed:
        # The strata of a period keep their observed sum.
        shares = np.where(whole, 0.0, counts.expected / (records.staged[period] + 1e-9))
        leverage, series = np.sum(residuals.basis**2, axis=1) + shares, np.maximum(column, STAGES - 1)
        tests = [counts.spread(np.where(series == own, leverage, 1.0)) for own in np.unique(series)]
        test = min(tests, key=lambda own: (bool(own.why_not), own.p_value))
        yield spread_finding(replace(test, p_value=min(test.p_value * len(tests), 1.0)), tally)

    place = np.full((len(starts) + 1, STAGES + 2), -1)
    place[period, column] = np.arange(len(period))
    after = place[period + 1, column]
    test = counts.together(residuals, np.flatnonzero(after >= 0), after[after >= 0])
    remedy = "another `incubation`, or a later first period if the way of counting changed"
    yield Finding("correlation", "runs of counts above and below the fit", remedy, test, tally)

    early = counts.reach * (column == STAGES)[:, None]
    test = residuals.scan(early * (period[:, None] == np.arange(len(starts))), "They are about {} too {}", outlier=True)
    when = "" if test.why_not else f", from {item.periods.edge_text(test.worst)},"
    yield Finding("dip", f"a period{when} whose diagnoses are out of line", "that period among the `dips`", test, tally)
    yield latest_finding(counts, residuals, np.where(whole, period.max() - period, np.inf), by_period)

    own_stays = isinstance(fit, ExtendedPosterior) or (
        fit.kind == "posterior" and "mean_stay" in map(base_name, fit.study.priors)
    )
    if item.history.uncertain and not own_stays:
        logs = np.log(item.process.stays(smoother.values(centre)) / item.history.stages.mean_stay)
        # An estimate varies less than its prior, by as much as the counts leave unsettled.
        nudges = item.process.stays(smoother.values(centre + 1e-5 * item.mode.spreads)) / item.history.stages.mean_stay
        sds = np.maximum(item.history.sds, 0.01)
        variances = np.maximum(sds**2 - np.sum(((np.log(nudges) - logs) / 1e-5) ** 2, axis=0), (sds / 3) ** 2)
        worst = int(np.argmax(squares := logs**2 / variances))
        meaning = f"They move the stay in {STRATA[worst]} {'up' if logs[worst] > 0 else 'down'} by {{}}"
        p = min(STAGES * special.chdtrc(1, squares[worst]), 1.0)
        test = Test(squares[worst], 1, p, abs(np.expm1(logs[worst])), meaning, located=True)
        remedy = "an `incubation` that suits this population, and check that no year's counts are incomplete"
        ratios = np.exp(logs), np.ones(STAGES), variances
        tally = Tally("stratum's lowest CD4 count", "", _LOWEST_CD4, *ratios, "mean stay, against its prior")
        yield Finding("stays", "counts that pull the mean stays away from the natural history", remedy, test, tally, 2)
