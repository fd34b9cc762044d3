"""The table of counts, as one run of periods that every group shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeshiv.core.parameters import Level, for_level
from bayeshiv.errors import DataError, listing
from bayeshiv.files import Table
from bayeshiv.limits import within_limit
from bayeshiv.periods import SLACK, Periods, are_days, named_by


@dataclass(frozen=True, eq=False)
class Series:
    """One group's columns, by period. `rows` are the places of its rows in the table, in time order."""

    rows: np.ndarray
    counts: np.ndarray
    at_risk: np.ndarray
    reported: np.ndarray

    @property
    def counted(self) -> np.ndarray:
        """The periods that have a count."""
        return np.flatnonzero(~np.isnan(self.counts) & (self.reported > 0))

    def over(self, periods: Periods) -> Series:
        """On a longer run of periods, which have no counts and the nearest number at risk."""
        ends = (periods.before, periods.after)
        counts = np.pad(self.counts, ends, constant_values=np.nan)
        return Series(self.rows, counts, np.pad(self.at_risk, ends, "edge"), np.pad(self.reported, ends))

    def mask(self, chosen: np.ndarray, periods: Periods, size: int) -> np.ndarray:
        """The table's rows for a mask over periods."""
        return np.isin(np.arange(size), self.rows[chosen[periods.before : periods.before + len(self.rows)]])


def read_counts(
    table: Table, columns: dict[str, Any], reach: dict[str, Any], counts: np.ndarray | None = None
) -> tuple[Periods, dict[Level, Series]]:
    """The periods, out to the `reach` of `infections_from` and `forecast_until`, and each group's own rows.

    A model whose `counts` need not be whole reads them itself.
    """
    start, end = table.times(columns["start"]), table.times(columns["end"])
    counts = table.counts(columns["count"], missing=True) if counts is None else counts
    at_risk, reported = _at_risk(table, columns["at_risk"]), _reported(table, columns, counts)
    strata = {level: np.flatnonzero(mask) for level, mask in table.strata(columns["by"]).items()}
    strata = {level: rows[np.argsort(start.left[rows], kind="stable")] for level, rows in strata.items()}
    within_limit("periods", max(map(len, strata.values()), default=0), "Merge neighbouring periods.")

    # A date in `end` is either a period's last day or the first day of the next: the table shows which.
    meets = [np.isin(ends, start.left).sum() for ends in (end.right, end.left)]
    inclusive = bool(np.any(end.left <= start.left) or np.max(end.left) <= np.max(start.left) or meets[0] > meets[1])
    left, right = start.left, end.right if inclusive else end.left
    if np.array_equal(start.left, end.left) and np.isfinite(left).all():
        left, right = _named_periods(table, left, right)
    names = list(dict.fromkeys([columns["start"], columns["end"]]))
    table.problem(right <= left, names, "the period does not end after it starts", "Correct its ends.")
    for level, rows in strata.items():
        if np.all(right[rows] > left[rows]):
            _check_run(table, rows, left, right, names, columns["by"])
        if np.all(np.isnan(counts[rows]) | (reported[rows] == 0)):
            table.fail(f"Column {columns['count']!r} has no count{for_level(level)}. Give at least one.")
    table.finish()

    runs = {level: np.append(left[rows], right[rows[-1]]) for level, rows in strata.items()}
    periods = Periods(_shared_edges(runs, strata, table), table.clock)
    for argument, forward in (("infections_from", False), ("forecast_until", True)):
        if reach[argument] is not None:
            time = table.moment(argument, reach[argument], end=forward and inclusive)
            if time <= periods.edges[0] if forward else time > periods.edges[0] + SLACK * periods.lengths[0]:
                side = "after" if forward else "no later than"
                raise DataError(f"`{argument}` must be {side} the first period's start, {periods.edge_text(0)}.")
            periods = periods.reaching(time, argument, forward)
    return periods, {level: Series(rows, counts[rows], at_risk[rows], reported[rows]) for level, rows in strata.items()}


def _named_periods(table: Table, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of periods that are each named by one number or one day, such as a year or a Monday."""
    clock, starts = table.clock, np.unique(left)
    if len(starts) < 2 or (clock.dated and not are_days(clock, np.column_stack([left, right]))):
        return left, right
    gaps = np.diff(starts)
    usual = np.quantile(gaps, 0.5, method="lower")
    if usual < 1.5 * np.max(right - left):
        return left, right
    if clock.dated and (cadence := named_by(clock, left)):
        table.inferred.append(
            f"Each date names a period of {cadence}{'' if cadence.ticks.monthly else ' that starts with it'}."
        )
        return tuple(cadence.around(left).T)
    table.inferred.append(f"Each time starts a period of {clock.duration(usual)}.")
    # Months differ in length, and files round. Any other gap is left to be reported with its row.
    regular = np.abs(gaps / usual - 1) < 0.12
    ends = np.append(np.where(regular, starts[1:], starts[:-1] + usual), starts[-1] + usual)
    return left, ends[np.searchsorted(starts, left)]


def _at_risk(table: Table, column: str | None) -> np.ndarray:
    if column is None:
        return np.ones(len(table))
    values = table.numbers(column)
    table.problem(values <= 0, column, "the number at risk must be above 0", "Correct it.")
    return values


def _reported(table: Table, columns: dict[str, Any], counts: np.ndarray) -> np.ndarray:
    column = columns["reported"]
    if column is None:
        return np.ones(len(table))
    shares = table.numbers(column, missing=True)
    table.problem(np.isnan(shares) & (counts >= 0), column, "the share reported is missing", "Give 1 if it is whole.")
    table.problem((shares < 0) | (shares > 1), column, "a share lies between 0 and 1", "Give 0.8 for 80%.")
    both = [columns["count"], column]
    table.problem((shares == 0) & (counts > 0), both, "there are diagnoses, but none is reported", "Correct one.")
    return np.nan_to_num(shares)


def _check_run(
    table: Table, rows: np.ndarray, left: np.ndarray, right: np.ndarray, names: list[str], by: str | None
) -> None:
    gap = (left[rows[1:]] - right[rows[:-1]]) / (right - left)[rows[1:]]
    split = "" if by else " If the rows belong to several groups, give `by`."
    for wrong, cause, remedy in [
        (gap < -SLACK, "the period overlaps the one before", f"Make each start where the one before ends.{split}"),
        (
            gap > SLACK,
            "there is a gap between this period and the one before",
            "Make each start where the one before ends, or add a row with an empty count for the gap.",
        ),
    ]:
        table.problem(np.isin(np.arange(len(table)), rows[1:][wrong]), names, cause, remedy)


def _shared_edges(runs: dict[Level, np.ndarray], strata: dict[Level, np.ndarray], table: Table) -> np.ndarray:
    clock, longest = table.clock, max(runs, key=lambda level: len(runs[level]))
    edges = runs[longest]
    slack = SLACK * np.diff(edges).min()
    odd = [level for level, own in runs.items() if len(own) != len(edges) or np.abs(own - edges).max() > slack]
    if odd and len(runs[odd[0]]) == len(edges):
        moved = np.abs(runs[odd[0]] - edges) > slack
        place = np.argmax(moved[:-1] | moved[1:])
        pair = np.isin(np.arange(len(table)), [strata[longest][place], strata[odd[0]][place]])
        raise DataError(
            f"Every group needs the same periods, but those of {odd[0]} differ from those of {longest}, first in "
            f"{table.rows(pair)}. Correct their ends."
        )
    if odd:
        raise DataError(
            f"Every group needs the same periods, but those of {listing(odd)} differ from the {len(edges) - 1} of "
            f"{longest} ({clock.text(edges[0])} to {clock.text(edges[-1])}). Add the missing rows, with a count of 0 "
            "if there was no diagnosis and an empty one if it is unknown."
        )
    return edges
