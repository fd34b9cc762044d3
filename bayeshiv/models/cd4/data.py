"""The table of diagnoses by CD4 stratum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayeshiv.arguments import number
from bayeshiv.core.parameters import Level, for_level
from bayeshiv.errors import DataError, plural
from bayeshiv.files import Table
from bayeshiv.models.backcalculation.data import Series, read_counts
from bayeshiv.models.backcalculation.mappings import for_levels
from bayeshiv.models.backcalculation.recording import table_notes
from bayeshiv.notes import Note
from bayeshiv.periods import SLACK, Periods
from bayeshiv.units import conversion

from .history import STAGES

STRATA = ("500+", "350-499", "200-349", "0-199")
#: Adjusted counts are often rounded, so parts may exceed their total by this much.
_ROUNDING = 0.05
_MOST_YEARS = 100


@dataclass(frozen=True, eq=False)
class Calendar:
    """The periods, with the share of each in which there was testing, and a row for each dip that marks its periods."""

    periods: Periods
    tested: np.ndarray
    dips: np.ndarray
    dip_labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Records:
    """One group's columns by period, with NaN where a count is unobserved or not to be fitted.

    `rows` are the places of its rows in the table. `change` is what deaths and migration add to the diagnosed.
    """

    rows: np.ndarray
    total: np.ndarray
    strata: np.ndarray
    late: np.ndarray
    aids: np.ndarray
    reported: np.ndarray
    tested: np.ndarray
    diagnosed_at_start: float
    change: np.ndarray | None

    @cached_property
    def form(self) -> np.ndarray:
        """The kernel's."""
        return np.column_stack([np.isnan(self.late), ~np.isnan(self.aids)]).astype(np.int64)

    @cached_property
    def counts(self) -> np.ndarray:
        """The kernel's. Before testing began, only diagnoses with AIDS can be fitted."""
        early = np.maximum(self.total - np.nan_to_num(self.late), 0)
        table = np.column_stack([self.strata, early, np.where(np.isnan(self.aids), self.late, self.aids)])
        table[~self.tested, :STAGES] = np.nan
        table[~self.tested & ~np.isnan(table[:, -1]), STAGES] = np.nan
        table[self.reported == 0] = np.nan
        return np.ascontiguousarray(np.nan_to_num(table, nan=-1.0))

    @cached_property
    def counted(self) -> np.ndarray:
        """The periods that have a count to fit."""
        return np.flatnonzero((self.counts >= 0).any(axis=1))

    @property
    def constants(self) -> np.ndarray:
        """The part of each period's log-likelihood that no parameter changes."""
        counts = np.maximum(self.counts, 0)
        return special.gammaln(counts[:, :STAGES].sum(axis=1) + 1) - special.gammaln(counts + 1).sum(axis=1)

    def series(self, means: np.ndarray) -> np.ndarray:
        """What the six `counts` are expected to be, from the kernel's means. The strata keep their observed sum."""
        seen = np.where(self.counts[:, :STAGES] >= 0, means[..., :STAGES], 0.0)
        strata = seen / (seen.sum(axis=-1, keepdims=True) + 1e-300) * self.staged[:, None]
        early = means[..., :STAGES].sum(axis=-1) + self.form[:, 0] * means[..., 4]
        late = np.where(self.form[:, 1], means[..., 5], means[..., 4])
        return np.concatenate([strata, np.stack([early, late], axis=-1) * self.reported[:, None]], axis=-1)

    @property
    def staged(self) -> np.ndarray:
        """How many diagnoses have a CD4 count that is fitted."""
        return np.maximum(self.counts[:, :STAGES], 0).sum(axis=1)

    def diagnosed(self, expected: np.ndarray) -> np.ndarray:
        """The diagnosed alive at each period's end. What is unobserved or still to be reported is `expected`."""
        known = ~np.isnan(self.total)
        new = np.where(known, self.total, 0) + np.where(known, 1 - self.reported, 1) * expected
        return self.diagnosed_at_start + np.cumsum(new + self.change, axis=-1)


def read_records(
    table: Table, columns: Mapping[str, Any], given: Mapping[str, Any]
) -> tuple[Calendar, dict[Level, Records], list[Note]]:
    """`given` holds the arguments `aids_until`, `testing_from`, `dips` and `diagnosed_at_start`."""
    strata = np.column_stack([_amounts(table, name) for name in columns["cd4"]])
    late, aids = (_amounts(table, columns[name]) for name in ("late", "aids"))
    deaths = None if columns["deaths"] is None else _amounts(table, columns["deaths"], missing=False)
    moved = 0.0 if columns["migration"] is None else table.numbers(columns["migration"])
    total, plain = _amounts(table, columns["count"]), {**columns, "at_risk": None}
    _check_sums(table, columns, total, strata, late, aids)
    periods, groups = read_counts(table, plain, {"infections_from": None, "forecast_until": None}, total)
    years = np.ptp(periods.edges) / conversion("years", table.clock.units)
    if len(periods) < 2 or not 1 <= years + SLACK <= _MOST_YEARS:
        raise DataError(
            f"The table has {plural(len(periods), 'period')}, over {years:.3g} years. The model needs two or more, "
            f"over 1 to {_MOST_YEARS} years. If the times are not in {table.clock.units}, give `unit`."
        )
    calendar = Calendar(periods, _tested(table, periods, given["testing_from"]), *_dips(table, periods, given["dips"]))
    if np.any(calendar.dips @ calendar.tested == 0):
        raise DataError("One of `dips` comes before `testing_from`, when there was no testing to dip.")
    untreated = np.zeros(len(periods), dtype=bool)
    if given["aids_until"] is not None:
        until = _end_of(table, periods, "aids_until", given["aids_until"], columns["start"] == columns["end"])
        untreated = periods.edges[1:] <= until + SLACK * periods.lengths
        if not untreated.any():
            raise DataError(f"No period ends by `aids_until`; the first ends at {periods.edge_text(1)}.")
    before = for_levels("diagnosed_at_start", given["diagnosed_at_start"], list(groups))

    def records(level: Level, series: Series) -> Records:
        rows = series.rows
        own = Records(
            rows,
            series.counts,
            strata[rows],
            late[rows],
            np.where(untreated, aids[rows], np.nan),
            series.reported,
            calendar.tested > 0,
            number("diagnosed_at_start", before[level] or 0, least=0),
            None if deaths is None else (moved - deaths)[rows],
        )
        if np.all(own.counts[:, -1] < 0) or (not own.staged.any() and np.any(own.counts[:, STAGES] > 0)):
            raise DataError(
                f"The model needs counts by CD4 stratum and counts of late diagnoses, and one kind is absent"
                f"{for_level(level)}. Without both, it cannot tell more infection from more testing."
            )
        return own

    notes = list(table_notes(table, plain, periods, groups))
    return calendar, {level: records(level, series) for level, series in groups.items()}, notes


def _amounts(table: Table, column: str | None, missing: bool = True) -> np.ndarray:
    """Counts, which may be fractional after an adjustment."""
    if column is None:
        return np.full(len(table), np.nan)
    values = table.numbers(column, missing=missing, whole=True)
    table.problem(values < 0, column, "a count cannot be negative", "Correct it, or empty the cell if it is unknown.")
    return np.where(values < 0, np.nan, values)


def _check_sums(
    table: Table, columns: Mapping[str, Any], total: np.ndarray, strata: np.ndarray, late: np.ndarray, aids: np.ndarray
) -> None:
    staged, room = np.nansum(strata, axis=1), total - np.nan_to_num(late)
    used = (staged > 0) & ~np.isnan(room)
    for whole, kind in ((100, "percentages"), (1, "shares")):
        alike = used.sum() > 2 and np.all(np.abs(staged[used] / whole - 1) < 0.021) and np.ptp(room[used]) > 0.1 * whole
        if alike and (whole > 1 or np.any(strata % 1 > 0)):
            table.fail(
                f"The columns in `cd4` add up to {whole} in every row, so they look like {kind}. "
                "Give the number of diagnoses in each stratum."
            )
            return
    count, slack = columns["count"], _ROUNDING + 1e-6 * total
    remedy = f"Column {count!r} must hold all new diagnoses, the late ones too."
    table.problem(room < -slack, [count, columns["late"]], "there are more late diagnoses than diagnoses", remedy)
    table.problem(
        (room >= -slack) & (staged > room + slack),
        [count, *columns["cd4"], columns["late"]],
        "the CD4 strata and the late diagnoses add up to more than the total",
        f"{remedy} The strata hold only those without AIDS.",
    )
    if columns["aids"] is not None:
        table.problem(
            late > aids + _ROUNDING,
            [columns["late"], columns["aids"]],
            "there are more late diagnoses than AIDS diagnoses",
            f"Column {columns['aids']!r} must hold all AIDS diagnoses, the late ones too.",
        )


def _end_of(table: Table, periods: Periods, name: str, value: object, named: bool) -> float:
    """Where one column names the periods, a time that names one of them stands for all of it."""
    start = table.moment(name, value, end=False)
    (same,) = np.nonzero(np.abs(periods.starts - start) < SLACK * periods.lengths)
    end = table.moment(name, value, end=True)
    return max(periods.edges[same[0] + 1], end) if named and len(same) else end


def _tested(table: Table, periods: Periods, since: object) -> np.ndarray:
    if since is None:
        return np.ones(len(periods))
    shares = np.clip((periods.edges[1:] - table.moment("testing_from", since, end=False)) / periods.lengths, 0, 1)
    if np.sum(shares > SLACK) < 2:
        raise DataError(f"`testing_from` must leave two or more periods before the end, {periods.edge_text(-1)}.")
    return np.where(shares > SLACK, shares, 0.0)


def _dips(table: Table, periods: Periods, dips: Sequence[Any]) -> tuple[np.ndarray, tuple[str, ...]]:
    marks, starts = np.zeros((len(dips), len(periods))), periods.starts + SLACK * periods.lengths
    for mark, dip in zip(marks, dips, strict=True):
        ends = dip if isinstance(dip, list) else [dip, dip]
        if len(ends) != 2:
            raise DataError(f"Each of `dips` is a time, or a pair of the first and the last; not {dip!r}.")
        first, last = table.moment("dips", ends[0], end=False), table.moment("dips", ends[1], end=True)
        # A number is an instant in its period, and a date ends where the next period may start.
        begun = starts < last if table.clock.dated else periods.starts - SLACK * periods.lengths < last
        mark[begun & (periods.edges[1:] - SLACK * periods.lengths > first)] = 1
        if not mark.any():
            raise DataError(
                f"The dip {dip!r} covers none of the periods, from {periods.edge_text(0)} to {periods.edge_text(-1)}."
            )
    if np.any(marks.sum(axis=0) > 1):
        raise DataError("Two of `dips` cover the same period. Keep one.")
    return marks, tuple(periods.labels[int(np.argmax(mark))] for mark in marks)
