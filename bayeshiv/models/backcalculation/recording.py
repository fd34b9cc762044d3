"""Signs that a table of counts, or the reach of its periods, is not what the user meant."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy import stats

from bayeshiv.core.parameters import Level, for_level
from bayeshiv.errors import DataError, plural
from bayeshiv.files import Table
from bayeshiv.notes import Note
from bayeshiv.periods import Periods

from .course import Course
from .data import Series

#: A value this many times above or below all its neighbours, which agree among themselves, looks mistyped.
_JUMP = 5.0
#: Below this, counts can differ that much by chance.
_LEAST_COUNT = 50
#: The log-likelihood ratio for running totals past which they are noted.
_EVIDENCE = 6.0


def table_notes(
    table: Table, columns: Mapping[str, str | None], periods: Periods, groups: Mapping[Level, Series]
) -> Iterator[Note]:
    """`groups` are as they were read, without the added periods."""
    lengths = periods.lengths[periods.before : len(periods) - periods.after]
    count, at_risk = columns["count"], columns["at_risk"]
    odd = {name: np.zeros(len(table), dtype=bool) for name in ("start", "count", "at_risk")}
    for level, series in groups.items():
        exposure = np.where(series.reported > 0, series.reported, np.nan) * lengths
        if _are_running_totals(series.counts[series.counted], str(count)):
            message = (
                f"The counts in column {count!r}{for_level(level)} never fall, and look like running totals. They are "
                "fitted as each period's new diagnoses. If they are cumulative, give each one less the one before."
            )
            yield Note("check_design", message, level=level)
        odd["count"][series.rows] = _jumps((series.counts + 1) / exposure, _LEAST_COUNT / exposure)
        odd["at_risk"][series.rows] = _jumps(series.at_risk, 0 * lengths)
        if len(lengths) > 4:
            odd["start"][series.rows] = lengths > _JUMP * np.sort(lengths)[-2]
    far = f"over {_JUMP:g} times above or below those of the periods around it"
    for name, cause in {
        "start": f"the period is over {_JUMP:g} times as long as any other",
        "count": f"the count in column {count!r} is {far}",
        "at_risk": f"the number in column {at_risk!r} is {far}",
    }.items():
        if odd[name].any():
            incomplete = ", or give `reported` if it is incomplete" * (name == "count")
            yield Note(
                "check_design", f"In {table.rows(odd[name])}, {cause}. Correct it if it is mistyped{incomplete}."
            )


def _jumps(values: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The one or two values that leap from the four nearest; more would be a pattern, such as weekends."""
    known, found = np.flatnonzero(~np.isnan(values)), np.zeros(len(values), dtype=bool)
    if len(known) < 6:
        return found
    places = np.arange(len(known))
    window = np.clip(places - 2, 0, len(known) - 5)[:, None] + np.arange(5)
    near = values[known][window[window != places[:, None]].reshape(-1, 4)]
    own, low, high = values[known], near.min(axis=1), near.max(axis=1)
    above, below = own > np.maximum(_JUMP * high, least[known]), low > np.maximum(_JUMP * own, least[known])
    below[0] &= not own[0] < least[known[0]]  # an epidemic, or its recording, may start abruptly
    found[known] = (above | below) & (high < 4 * low)
    return found & (found.sum() <= 2)


def _are_running_totals(counts: np.ndarray, column: str) -> bool:
    """Whether counts never fall, and vary about their trend as sums of Poisson counts do, not as Poisson counts."""
    steps = np.diff(counts)
    if len(counts) < 5 or steps.min() < 0 or not steps.any():
        return False
    if column.casefold().startswith(("cum", "running")) or "cumul" in column.casefold():
        return True
    counts = counts[counts > 0]
    if len(counts) < 8:
        return False
    # Fourth differences are all but free of the trend, and what is left of it counts against running totals.
    noise = np.diff(counts, 4)
    as_new = np.convolve(counts, [1, 16, 36, 16, 1], "valid")
    as_sums = np.convolve(np.diff(counts) + 1, [1, 9, 9, 1], "valid")
    evidence = np.sum(stats.norm.logpdf(noise, scale=as_sums**0.5) - stats.norm.logpdf(noise, scale=as_new**0.5))
    # A formula's values are smoother than either.
    return bool(evidence > _EVIDENCE and np.mean(noise**2 / as_sums) > 0.1)


def reach_notes(periods: Periods, courses: Iterable[Course], refuse: bool) -> Iterator[Note]:
    """Notes on added periods that only cost time. Hundreds of them before the counts are a mistyped date."""
    rows = len(periods) - periods.before - periods.after
    chance = np.max([course.matrix[periods.before : periods.before + rows].sum(axis=0) for course in courses], axis=0)
    idle = int(np.argmax(chance > 1e-4 * chance.max()))
    if periods.before >= idle > max(rows, 20):
        message = (
            f"`infections_from` adds {plural(periods.before, 'period')} from {periods.edge_text(0)}, but hardly anyone "
            f"infected before {periods.edge_text(idle)} would be in any count. Correct it, or raise it to that time."
        )
        if refuse and idle > max(10 * rows, 500):
            raise DataError(message)
        yield Note("check_design", message)
    if periods.after > max(3 * rows, 30):
        message = (
            f"`forecast_until` adds {plural(periods.after, 'period')}, up to {periods.edge_text(-1)}, to the table's "
            f"{rows}. Check it: the counts say nothing that far ahead, and each period slows the fit."
        )
        yield Note("check_design", message)
