"""Read and check a Poisson plane's table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeshiv.arguments import number
from bayeshiv.components.predictor import (
    Covariates,
    check_covariates,
    incomplete_rows,
    leave_out,
    may_be_interactions,
    read_covariates,
)
from bayeshiv.core.parameters import Level
from bayeshiv.errors import DataError, listing, plural
from bayeshiv.files import Table, TableSource, column_names
from bayeshiv.notes import Note
from bayeshiv.periods import Cadence

from .cases import Cases, Plane
from .recording import by_period, cumulative_notes, far_before, whole_periods

#: An early origin that lengthens the study more than this many times is taken for a mistyped date.
_MOST_STRETCH = 100


@dataclass(frozen=True, eq=False)
class Records:
    """`strata` hold the rows of the parametric fits; `with_late` also those with origins after `study.until`.

    `stretching` are the few rows, if any, whose early origins more than double the study's length.
    """

    table: Table
    cases: Cases
    plane: Plane
    covariates: Covariates
    strata: dict[Level, np.ndarray]
    with_late: dict[Level, np.ndarray]
    stretching: np.ndarray
    notes: list[Note]


def _delay_window(table: Table, columns: Any) -> np.ndarray:
    if isinstance(columns, str):
        window = np.repeat(table.numbers(columns)[:, None], 2, axis=1)
    elif len(columns) == 2:
        left, right = (table.numbers(column, missing=True, infinite=True) for column in columns)
        window = np.column_stack([np.nan_to_num(left, nan=0.0, neginf=0.0), np.where(np.isnan(right), np.inf, right)])
        table.problem(
            window[:, 0] > window[:, 1], columns, "the `delay` window is reversed", "Swap or correct its ends."
        )
    else:
        raise DataError(f"`delay` takes a column name, or a pair of them for a window; not {columns!r}.")
    table.problem(window[:, 0] < 0, columns, "a delay cannot be negative", "Correct it.")
    return window


def _time_window(table: Table, name: str, columns: object) -> np.ndarray:
    # Whether single dates name periods is for `by_period` to say, so the table is not asked to note it.
    window = table.times(columns) if isinstance(columns, str) else None
    if window is None or not table.clock.dated:
        window = table.window(name, columns)
    return np.column_stack([window.left, window.right])


def _before(later: np.ndarray, earlier: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether one window lies wholly before another; windows are open on the left."""
    wide = (earlier[:, 1] > earlier[:, 0]) & (later[:, 1] >= later[:, 0])
    return later[:, 1] < earlier[:, 0] + np.where(wide, tolerance, -tolerance)


def _plane(
    table: Table, cases: Cases, cadence: Cadence | None, given: dict[str, Any], revision: int
) -> tuple[Plane, float]:
    """The study, and the time by which every row must have ended."""
    if given["observed_until"] is None:
        raise DataError("Give `observed_until`: the time up to which every event was recorded.")
    end = table.moment("observed_until", given["observed_until"], end=True)
    clock, first = table.clock, given["origins_from"]
    most = np.inf if given["max_delay"] is None else number("max_delay", given["max_delay"], above=0)
    if clock.dated and (first is None or (isinstance(first, int | float) and first == 0)):
        used = cases.weight > 0
        stray = far_before(cases.origin[:, 0], used, end)
        # A far-off row that `max_delay` leaves out must not stretch the study.
        origin = cases.origin[used & ~(stray & (cases.delay[:, 0] > most) & (revision > 0))]
        known = origin[np.isfinite(origin)]
        start = float(known.min()) if known.size else end - 1
    else:
        start = table.moment("origins_from", 0 if first is None else first, end=False)
    until = end if given["origins_until"] is None else table.moment("origins_until", given["origins_until"], end=True)
    stated = end
    if cadence is not None and start < until <= end and np.any(cases.weight > 0):
        start, until, end = whole_periods(cadence, cases, start, until, end)
    if not start < until <= end:
        table.fail(
            f"`origins_from` ({clock.text(start)}) must come before `origins_until` ({clock.text(until, end=True)}), "
            f"which cannot come after `observed_until` ({clock.text(end, end=True)}). Correct them."
        )
        table.finish()
    horizon = min(until - start, most) if given["horizon"] is None else number("horizon", given["horizon"], above=0)
    lag_model = None if given["report"] is None else given["lag_model"]
    death_rate = number("death_rate", given["death_rate"], least=0)
    plane = Plane(start, until, end, clock, given["likelihood"], lag_model, horizon, most, death_rate, revision)
    return plane, max(stated, end)


def read_records(data: TableSource, given: dict[str, Any], revision: int) -> Records:
    if isinstance(given["weight"], list | tuple):
        raise DataError(
            "`weight` takes one column, with a row for each origin and delay. Make a wide triangle long first, as in "
            f"pandas.melt(triangle, id_vars={given['origin']!r}, var_name='delay', value_name='cases').dropna(), and "
            "give delay='delay' and weight='cases'."
        )
    if (given["delay"] is None) == (given["event"] is None):
        raise DataError("Give one of `delay` and `event`: the column with each case's delay, or with its event time.")
    named = ("origin", "delay", "event", "report", "covariates", "group_effects", "by", "weight")
    roles = {key: given.get(key) for key in named}
    table = Table(
        data,
        column_names(**roles),
        optional=may_be_interactions(given["covariates"]),
        **{key: given[key] for key in ("unit", "date_format", "decimal", "sheet")},
    )
    is_delay = given["event"] is None
    origin = _time_window(table, "origin", given["origin"])
    second = _delay_window(table, given["delay"]) if is_delay else _time_window(table, "event", given["event"])
    report = None if given["report"] is None else _time_window(table, "report", given["report"])
    weight = table.weights(given["weight"])
    incomplete = (weight > 0) & incomplete_rows(table, given["covariates"], given["missing"])
    leave_out(
        table, incomplete, " Totals of origins then count only the other cases." * (given["likelihood"] == "full")
    )
    weight = np.where(incomplete, 0.0, weight)
    covariates, design = read_covariates(table, given["covariates"], weight)
    table.strata(given["by"])
    cases, cadence = Cases(origin, second, is_delay, report, design, weight), None
    if revision:
        cases, cadence = by_period(
            table, cases, None if given["step"] is None else number("step", given["step"], above=0)
        )
    plane, deadline = _plane(table, cases, cadence, given, revision)
    origin, second, report = cases.origin, cases.second, cases.report
    clock, tolerance, used = plane.clock, plane.tolerance, weight > 0

    origin_columns = column_names(origin=given["origin"])
    both = column_names(origin=given["origin"], second=given["delay"] or given["event"])
    limit = f"`observed_until` ({given['observed_until']})"
    early = _before(origin, np.full_like(origin, plane.start), tolerance)
    cause = f"the origin comes before `origins_from` ({clock.text(plane.start)})"
    stray = used & early & (cases.delay[:, 0] > plane.max_delay)
    table.problem(used & early & ~stray, origin_columns, cause, "Lower `origins_from`, or correct the row.")
    cases = replace(cases, origin=np.where(stray[:, None], origin, np.maximum(origin, plane.start)))
    if not is_delay:
        table.problem(
            used & _before(second, origin, tolerance), both, "the event comes before its origin", "Correct it."
        )
    ending = np.full_like(origin, deadline)
    remedy = "A case is seen only once it has ended: correct the row, or raise `observed_until`."
    late = _before(ending, cases.event, tolerance) | _before(ending, cases.origin, tolerance)
    table.problem(used & late, both, f"the case ends after {limit}", remedy)
    if report is not None:
        columns = column_names(report=given["report"])
        table.problem(
            used & _before(report, cases.event, tolerance), columns, "the report comes before the event", "Correct it."
        )
        table.problem(used & _before(ending, report, tolerance), columns, f"the report comes after {limit}", remedy)

    partial = used & _before(np.full_like(origin, plane.end), cases.event if report is None else report, tolerance)
    used &= ~partial
    cases = _clipped(cases, plane)
    too_long = stray | (
        used
        & (cases.delay.mean(axis=1) > plane.max_delay + tolerance)
        & (cases.delay[:, 0] >= plane.max_delay - tolerance)
    )
    after = used & ~too_long & _before(np.full_like(origin, plane.until), cases.origin, tolerance)
    notes = []
    for mask, why, which in [
        (too_long, f"a delay above `max_delay` ({plane.max_delay:g})", "all fits"),
        (partial, f"an end in the last period, which {limit} cuts short", "all fits"),
        (after, f"an origin after `origins_until` ({given['origins_until']})", "the posterior and the MLE"),
    ]:
        if mask.any():
            message = f"{plural(weight[mask].sum(), 'case')} with {why}: left out of {which} ({table.rows(mask)})."
            notes.append(Note("rows_left_out", message))
    strata = table.strata(given["by"], used & ~too_long & ~after)
    with_late = table.strata(given["by"], used & ~too_long)
    if strata and (lost := [level for level in table.strata(given["by"], used) if level not in strata]):
        notes.append(Note("rows_left_out", f"No cases are left for {listing(lost)}, which is not fitted."))
    stretching = far_before(cases.origin[:, 0], used & ~too_long, plane.end)
    if revision and clock.dated and given["origins_from"] in (None, 0) and stretching.any():
        rest = plane.end - cases.origin[used & ~too_long & ~stretching, 0].min()
        cause = f"this origin alone makes the study over {_MOST_STRETCH} times as long"
        remedy = "Correct it, or give `origins_from` if it is right."
        table.problem(stretching & (plane.end - origin[:, 1] > _MOST_STRETCH * rest), origin_columns, cause, remedy)
    check_covariates(table, covariates, design, strata)
    table.finish()
    notes += cumulative_notes(cases, list(with_late.values()), given["weight"])
    with_late = {level: with_late[level] for level in strata}
    return Records(table, cases, plane, covariates, strata, with_late, stretching, notes)


def _clipped(cases: Cases, plane: Plane) -> Cases:
    """Windows cut to what the design allows, so that every end is finite."""
    origin = np.clip(cases.origin, plane.start, plane.end)
    if cases.is_delay:
        second = np.minimum(cases.second, np.maximum(plane.end - origin[:, :1], cases.second[:, :1]))
    else:
        second = np.clip(cases.second, origin[:, :1], plane.end)
        origin[:, 1] = np.minimum(origin[:, 1], second[:, 1])
    report = None if cases.report is None else np.clip(cases.report, plane.start, plane.end)
    return replace(cases, origin=origin, second=second, report=report)
