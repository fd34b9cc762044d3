"""What a study assumes or leaves out, and what its counts say against the model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats

from bayeshiv.core.parameters import Level, Values, for_level, row_label
from bayeshiv.errors import listing, plural
from bayeshiv.notes import Note

from .data import STRATA
from .history import STAGES
from .likelihood import CD4Likelihood
from .outputs import LIVING

ABROAD = (
    "Infection abroad is not modelled. Anyone in the counts is taken to have been infected here, and to have lived "
    "here undiagnosed since, so immigration of undiagnosed people raises the estimates."
)
#: A first count at this share of the highest shows that the epidemic was under way.
_UNDER_WAY = 0.1
#: With a CD4 count for less than this share, those who have one are unlikely to be a random sample.
_FEW = 0.25
#: Among this many diagnoses, each stratum and the late diagnoses should have some.
_MANY = 300
#: Past this many of its prior's standard deviations, the counts are at odds with a mean stay.
_CONFLICT = 3.0


def design_notes(strata: Mapping[Level, CD4Likelihood], arguments: Mapping[str, Any]) -> Iterator[Note]:
    yield Note("assumption", ABROAD)
    for level, item in strata.items():
        records, where, first = item.records, for_level(level), item.periods.edge_text(0)
        living = tuple(row_label(name, level) for name in LIVING)
        counts = np.fmax(records.total, records.aids)
        rates = (counts / item.periods.lengths)[counts >= 0]
        under_way = rates[0] > _UNDER_WAY * rates.max() and counts[counts >= 0][0] >= 10
        if records.change is not None and under_way and arguments["diagnosed_at_start"] is None:
            message = (
                f"The first count{where} is already high, but nobody diagnosed before {first} is among the living, so "
                "the undiagnosed share may be far too high. Give `diagnosed_at_start`, even if it is 0."
            )
            yield Note("check_design", message, living)
        if records.change is not None and not np.isnan(records.total).any():
            short = np.flatnonzero(records.diagnosed(records.total / np.maximum(records.reported, 1e-9)) < -1)
            if len(short):
                message = (
                    f"By the end of the period from {item.periods.labels[short[0]]}, more people{where} have died or "
                    "left than were diagnosed. The diagnosed are counted as 0 while that lasts. Check that the deaths "
                    "are of diagnosed people and not running totals, or give `diagnosed_at_start`."
                )
                yield Note("check_design", message, living)
        if under_way and records.form[:, 1].any():
            message = (
                f"The first count{where} is already high, but the AIDS diagnoses are fitted as if nobody had been "
                f"diagnosed before {first}. Leave `aids` out, or start the table when the epidemic did."
            )
            yield Note("check_design", message)
        if len(sparse := np.flatnonzero((records.staged >= 10) & (records.staged < _FEW * records.counts[:, STAGES]))):
            message = (
                f"In {plural(len(sparse), 'period')}{where} ({listing(item.periods.labels[at] for at in sparse)}), "
                "under a quarter of the diagnoses have a CD4 count. The model takes those few as typical. If the ill "
                "were measured first, it dates infections too early: empty the strata of those periods."
            )
            yield Note("check_design", message)
        columns = [*zip(arguments["cd4"], records.strata.T, strict=True), (arguments["late"], records.late)]
        empty = [repr(name) for name, own in columns if np.nansum(own) == 0 and records.staged[own == 0].sum() > _MANY]
        if empty:
            message = (
                f"Column {listing(empty)} is 0 throughout{where}, and is fitted so. If those diagnoses were not "
                "recorded apart, the estimates are wrong."
            )
            yield Note("check_design", message)
        if (early := np.nansum((records.total - records.late)[~records.tested])) > 0:
            message = f"{early:,.0f} diagnoses without AIDS{where} come before `testing_from`, and are not fitted."
            yield Note("left_out", message)


def fit_notes(item: CD4Likelihood, point: Values, level: Level, own_stays: bool = False) -> Iterator[Note]:
    """`point` is the fit's estimate. With `own_stays`, the user put other priors on the mean stays."""
    periods, history, where = item.periods, item.history, for_level(level)
    if item.informed < len(periods):
        last = plural(len(periods) - item.informed, "period").removeprefix("1 ")
        message = (
            f"Under a third of those infected{where} in the last {last} "
            f"({listing(periods.labels[item.informed :])}) have been diagnosed so far. Those infections rest mostly on "
            "the prior, which carries on the earlier trend, and plots shade them."
        )
        yield Note("prior_driven", message, (row_label("yearly_infections", level),))
    if history.uncertain and not own_stays:
        ratios = item.process.stays(point) / history.stages.mean_stay
        if np.any(far := np.abs(np.log(ratios)) > _CONFLICT * np.maximum(history.sds, 0.01)):
            moved = listing(f"{STRATA[at]} × {ratios[at]:.2f}" for at in np.flatnonzero(far))
            message = (
                f"The counts{where} pull the mean stays far from the natural history that was given ({moved}). Either "
                "it does not suit this population, or the counts are incomplete in some years. Check both."
            )
            yield Note("poor_fit", message)
    if not item.overdispersed:
        records = item.records
        expected, seen = records.series(item.process.means(item.start())), records.counts >= 0
        seen[:, :STAGES] &= records.staged[:, None] > 0
        pearson = np.sum((records.counts - expected)[seen] ** 2 / np.maximum(expected[seen], 0.5))
        left = seen.sum() - np.sum(records.staged > 0) - item.mode.degrees_of_freedom
        if left >= 1 and pearson > max(stats.chi2.isf(0.001, left), 1.5 * left):
            message = (
                f"The counts{where} stray further from the fit than Poisson counts would (χ² {pearson:.0f} on "
                f'{left:.0f} degrees of freedom), so the intervals are too narrow. Use counts="negative_binomial".'
            )
            yield Note("poor_fit", message)
