"""What a study assumes or leaves out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayeshiv.core.parameters import Level, for_level, row_label
from bayeshiv.errors import listing, plural
from bayeshiv.notes import Note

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
            yield Note("check_design", message, living, level=level)
        if records.change is not None and not np.isnan(records.total).any():
            short = np.flatnonzero(records.diagnosed(records.total / np.maximum(records.reported, 1e-9)) < -1)
            if len(short):
                message = (
                    f"By the end of the period from {item.periods.labels[short[0]]}, more people{where} have died or "
                    "left than were diagnosed. The diagnosed are counted as 0 while that lasts. Check that the deaths "
                    "are of diagnosed people and not running totals, or give `diagnosed_at_start`."
                )
                yield Note("check_design", message, living, level=level)
        if under_way and records.form[:, 1].any():
            message = (
                f"The first count{where} is already high, but the AIDS diagnoses are fitted as if nobody had been "
                f"diagnosed before {first}. Leave `aids` out, or start the table when the epidemic did."
            )
            yield Note("check_design", message, level=level)
        if len(sparse := np.flatnonzero((records.staged >= 10) & (records.staged < _FEW * records.counts[:, STAGES]))):
            message = (
                f"In {plural(len(sparse), 'period')}{where} ({listing(item.periods.labels[at] for at in sparse)}), "
                "under a quarter of the diagnoses have a CD4 count. The model takes those few as typical. If the ill "
                "were measured first, it dates infections too early: empty the strata of those periods."
            )
            yield Note("check_design", message, level=level)
        columns = [*zip(arguments["cd4"], records.strata.T, strict=True), (arguments["late"], records.late)]
        empty = [repr(name) for name, own in columns if np.nansum(own) == 0 and records.staged[own == 0].sum() > _MANY]
        if empty:
            message = (
                f"Column {listing(empty)} is 0 throughout{where}, and is fitted so. If those diagnoses were not "
                "recorded apart, the estimates are wrong."
            )
            yield Note("check_design", message, level=level)
        if (early := np.nansum((records.total - records.late)[~records.tested])) > 0:
            message = f"{early:,.0f} diagnoses without AIDS{where} come before `testing_from`, and are not fitted."
            yield Note("left_out", message, level=level)


def fit_notes(item: CD4Likelihood, level: Level) -> Iterator[Note]:
    periods, where = item.periods, for_level(level)
    if item.informed < len(periods):
        last = plural(len(periods) - item.informed, "period").removeprefix("1 ")
        message = (
            f"Under a third of those infected{where} in the last {last} "
            f"({listing(periods.labels[item.informed :])}) have been diagnosed so far. Those infections rest mostly on "
            "the prior, which carries on the earlier trend, and plots shade them."
        )
        yield Note("prior_driven", message, (row_label("yearly_infections", level),), level=level)
