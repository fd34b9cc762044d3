"""How the table was recorded: by the week or month, or as running totals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeshiv.files import Table
from bayeshiv.notes import Note
from bayeshiv.numerics.rows import collapse
from bayeshiv.periods import Cadence, are_days, named_by, spanned_by
from bayeshiv.units import DAYS

from .cases import Cases

#: Fewer cases than this may share a weekday by chance.
_LEAST_CASES = 8


def by_period(table: Table, cases: Cases, step: float | None) -> tuple[Cases, Cadence | None]:
    """The periods that every time was recorded to, if longer than a day, with each date widened to its period."""
    clock = table.clock
    columns = {"origin": cases.origin, "second": None if cases.is_delay else cases.second, "report": cases.report}
    dates = {name: window for name, window in columns.items() if window is not None}
    windows = np.concatenate(list(dates.values()))
    if not clock.dated or not np.isfinite(windows).all() or not np.isfinite(cases.second).all():
        return cases, None
    named = are_days(clock, windows)
    if named and not cases.weight.sum() >= _LEAST_CASES:
        return cases, None
    cadence = named_by(clock, windows[:, 0]) if named else spanned_by(clock, windows)
    if cadence is not None:
        delays = cases.second / cadence.step if cases.is_delay else np.zeros(1)
        if np.abs(delays - np.round(delays)).max() < 0.02 and (step is None or step > 0.9 * cadence.step):
            if named:
                table.inferred.append(f"Each date names a period of {cadence}.")
            return replace(cases, **{name: cadence.around(item[:, 0]) for name, item in dates.items()}), cadence  # type: ignore[arg-type]
    if named and (step is None or step < 6.5 / DAYS[clock.units]):
        table.notes += _read_as_days(table, dates)
    return cases, None


def _read_as_days(table: Table, dates: dict[str, np.ndarray]) -> list[Note]:
    """A note if some column's dates seem to name periods, though they cannot all be read so."""
    clock, odd, found = table.clock, np.zeros(len(table), dtype=bool), {}
    for name, window in dates.items():
        codes, distinct = pd.factorize(window[:, 0])
        days, counts = clock.show(distinct).astype("datetime64[D]"), np.bincount(codes)
        ends_month = pd.DatetimeIndex(days).is_month_end
        for place in ((days - days.astype("datetime64[M]")).astype(int), ~ends_month * 1, days.astype(int) % 7):
            usual = place == np.bincount(place, counts).argmax()
            enough = np.average(usual, weights=counts) >= 0.9 and len(np.unique(days[usual])) >= 4
            if enough and (cadence := named_by(clock, distinct[usual])):
                found["event" if name == "second" else name], odd = cadence, odd | ~usual[codes]
                break
    if not found:
        return []
    cadence = next(iter(found.values()))
    but = f", but for {table.rows(odd)}" if odd.any() else ""
    message = (
        f"The dates of {' and '.join(f'`{name}`' for name in found)} are whole periods of {cadence} apart{but}. Each "
        f"is fitted as that one day. If it names a period, give `step={cadence.step:.4g}`"
        f"{' or correct the odd dates' * bool(but)}."
    )
    return [Note("check_design", message)]


def whole_periods(cadence: Cadence, cases: Cases, start: float, until: float, end: float) -> tuple[float, float, float]:
    """A study's limits, moved to the edges of the periods that its cases were recorded to.

    The date that names a period stands for all of it. A last period that is only partly observed is left out.
    """
    day = 1 / DAYS[cadence.ticks.clock.units]
    (first, second), (_, until), (left, right) = cadence.around(np.array([start, until - day / 2, end - day / 2]))
    is_name = abs(end - left - (cadence.named_on + 1) * day) < day / 2
    reached = np.any((cases.event if cases.report is None else cases.report)[cases.weight > 0, 0] > left - day / 2)
    end = right if end > right - day / 2 or (is_name and reached) else left
    begun = start < first + day / 2 or cases.origin[cases.weight > 0, 0].min() < second - day / 2
    return float(first if begun else second), float(min(until, end)), float(end)


def cumulative_notes(cases: Cases, groups: list[np.ndarray], column: str | None) -> list[Note]:
    """A note if each origin's counts keep rising with the delay and then level off, as running totals do."""
    rises = falls = 0
    growth: list[float] = []
    for mask in groups if column else ():
        own = cases.take(mask).distinct()
        series = collapse([own.origin, own.design], own.weight)[2]
        order = np.lexsort((own.second[:, 1], series))
        counts, same = own.weight[order], np.diff(series[order]) == 0
        rises, falls = rises + np.sum(np.diff(counts)[same] > 0), falls + np.sum(np.diff(counts)[same] < 0)
        longest = own.weight[order[series[order] == np.bincount(series).argmax()]]
        growth += [longest[-1] / longest[-2]] if len(longest) > 2 else []
    if rises < 10 or falls > 0.05 * rises or not growth or min(growth) > 1.3:
        return []
    message = (
        f"For each origin, the counts in column {column!r} rise with the delay and hardly ever fall, as running totals "
        "do. They are fitted as new cases. If they are cumulative, give each one less the one before."
    )
    return [Note("check_design", message)]


def far_before(origins: np.ndarray, used: np.ndarray, end: float) -> np.ndarray:
    """The few origins, if any, that precede all others by longer than the rest of the study lasts."""
    times = np.sort(origins[used & np.isfinite(origins)])
    few = times[: 2 + len(times) // 50] if len(times) >= 10 else times[:0]
    apart = np.flatnonzero(np.diff(few) > end - few[1:])
    return used & (origins <= few[apart[-1]]) if apart.size else np.zeros_like(used)
