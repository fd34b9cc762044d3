"""Read a line list, a table of counts or a wide triangle. What was reported after `now` is set apart here."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import number, whole_number
from bayeshiv.core.parameters import Level, for_level
from bayeshiv.core.totals import levels_to_add
from bayeshiv.errors import DataError, listing, one_of, plural
from bayeshiv.files import Table, column_names
from bayeshiv.files.read import read_source
from bayeshiv.files.table import READING
from bayeshiv.limits import within_limit
from bayeshiv.notes import Note
from bayeshiv.periods import Cadence, Ticks, named_by, spanned_by
from bayeshiv.units import DAYS

from .calendar import Calendar
from .study import Setup
from .triangle import Triangle

#: The effects have several steps for each period, and the work grows with the cube of their number.
MOST_DELAY, MOST_HISTORY = 180, 400
_STEPS = {"day": (False, 1), "week": (False, 7), "month": (True, 1), "quarter": (True, 3), "year": (True, 12)}


@dataclass(frozen=True, eq=False)
class Records:
    """`settled` has the arguments that were found from the data, or that must read the same without `date_format`."""

    table: Table
    triangles: dict[Level, Triangle]
    setup: Setup
    added: tuple[Level, ...]
    settled: dict[str, Any]
    notes: list[Note]


@dataclass(frozen=True, eq=False)
class _Columns:
    """`second` is the time of the report, or the delay. `cadence` is the origins', if longer than a day."""

    table: Table
    origin: np.ndarray
    second: np.ndarray
    weight: np.ndarray
    now: float | None
    cadence: Cadence | None


def _read_columns(data: object, given: Mapping[str, Any], unit: str | None) -> _Columns:
    if (given["delay"] is None) == (given["event"] is None):
        raise DataError("Give one of `event` and `delay`: the column with each case's date of report, or its delay.")
    roles = {key: given[key] for key in ("origin", "event", "delay", "weight", "by")}
    for key in (key for key, value in roles.items() if isinstance(value, list | tuple)):
        raise DataError(f"`{key}` takes one column name. For a wide triangle, use Nowcast.from_triangle.")
    table = Table(data, column_names(**roles), unit=unit, **{key: given[key] for key in READING})
    origin, weight = table.times(given["origin"]), np.ones(len(table))
    if given["event"] is None:
        second = table.numbers(given["delay"])
        table.problem(second < 0, given["delay"], "a delay cannot be negative", "Correct it.")
    else:
        second = table.times(given["event"]).left
    if given["weight"] is not None:
        weight = table.numbers(given["weight"], missing=True, whole=True)
        table.problem(weight % 1 > 0, given["weight"], "a count must be a whole number", "Give counts, not rates.")
    table.strata(given["by"])
    table.raise_problems()
    now = None if given["now"] is None else table.moment("now", given["now"], end=True)
    if now is not None and table.clock.dated:
        now -= 0.5 / 24 / DAYS[table.clock.units]  # within its last day
    cadence, known = None, (second if given["event"] else origin.left) <= (np.inf if now is None else now)
    if table.clock.dated and known.any():
        windows = np.column_stack([origin.left, origin.right])[known]
        cadence = spanned_by(table.clock, windows) or named_by(table.clock, windows[:, 0])
    return _Columns(table, origin.left, second, weight, now, cadence)


def _columns_in_their_unit(data: object, given: Mapping[str, Any]) -> _Columns:
    """With dates and no `unit`, it is the period that they are recorded to."""
    unit = given["unit"] or getattr(data, "attrs", {}).get("unit")
    columns = _read_columns(data, given, unit)
    if unit is not None or not columns.table.clock.dated:
        return columns
    if (cadence := columns.cadence) is None:
        return _read_columns(data, given, "days")
    unit = {3: "quarters", 12: "years"}.get(cadence.length, "months") if cadence.ticks.monthly else "weeks"
    columns = _read_columns(data, given, unit)
    in_days = given["delay"] is not None and columns.second.any() and not np.any(columns.second % 7)
    if in_days or not (isinstance(given["step"], str) or given["step"] in (None, 1)):
        raise DataError(
            f"The dates name periods of {cadence}, so `{'delay' if in_days else 'step'}` would be read in {unit}. "
            f'Give unit="{unit}" if that is right, or else its own `unit`, such as "days".'
        )
    return columns


def _periods(columns: _Columns, step: object) -> tuple[Ticks, int]:
    """The ticks, and how many make a period."""
    clock, cadence = columns.table.clock, columns.cadence
    if not clock.dated:
        size = 1.0 if step is None else number("step", step, above=0)
        ticks = Ticks(clock, size=1.0 if size.is_integer() else size)
        return ticks, round(size / ticks.size)
    own = (False, 1) if cadence is None else (cadence.ticks.monthly, cadence.length)
    if isinstance(step, str):
        monthly, length = _STEPS[one_of("step", step.lower().removesuffix("s"), list(_STEPS))]
    elif step is None:
        monthly, length = own
    else:
        days = number("step", step, above=0) * DAYS[clock.units]
        monthly = abs(days / DAYS["months"] - max(round(days / DAYS["months"]), 1)) < 1e-6
        length = round(days / DAYS["months"] if monthly else days)
        if not monthly and abs(days - max(length, 1)) > 1e-6:
            raise DataError(
                f"`step` must be a whole number of days or months, not {clock.duration(number('step', step))}."
            )
    return Ticks(clock, monthly), length


def _in_ticks(columns: _Columns, ticks: Ticks, given: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The origins and the reports."""
    table, origin, second = columns.table, columns.origin, columns.second
    both = [given["origin"], given["event"] or given["delay"]]
    if not ticks.clock.dated:
        parts = np.column_stack([origin, second]) / ticks.size
        remedy = "Number the periods, or give `step`."
        cause = f"the time is no whole multiple of {ticks.size:g}"
        table.problem((np.abs(parts - np.round(parts)) > 1e-6).any(axis=1), both, cause, remedy)
    if given["event"] is not None:
        table.problem(second < origin - 1e-6, both, "the report comes before its origin", "Correct it.")
        return ticks.of(origin), ticks.of(second)
    second = np.minimum(second, 1e6 * ticks.duration)
    if ticks.monthly and not (columns.cadence and columns.cadence.ticks.monthly):
        return ticks.of(origin), ticks.of(origin + second)
    return ticks.of(origin), ticks.of(origin) + np.floor(second / ticks.duration + 0.02).astype(np.int64)


def _end(columns: _Columns, ticks: Ticks, length: int, now: int, by_delay: bool) -> int:
    """The tick after the last whole period. Periods end with `now`, unless the dates name them."""
    cadence, clock = columns.cadence, ticks.clock
    if cadence is None or cadence.ticks.monthly != ticks.monthly or length % cadence.length:
        if not ticks.monthly:
            return now + 1
        cadence = Cadence(ticks, 0, length if 12 % length == 0 else 1)
    start = now - (now - cadence.first) % cadence.length
    reports = columns.second + columns.origin * by_delay
    latest = reports.max() if columns.now is None else columns.now
    # Reports that are dated by period are whole as soon as the period is named.
    dates = np.append(columns.origin, reports)[np.tile(reports <= latest, 2)]
    named = cadence is columns.cadence and (by_delay or named_by(clock, dates) is not None)
    ended = ticks.of(latest + 1 / DAYS[clock.units]) >= start + cadence.length
    return start + cadence.length * bool(named or ended)


def _holidays(table: Table, given: object, calendar: Calendar, periods: np.ndarray) -> tuple[list, np.ndarray | None]:
    if given is None:
        return [], None
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise DataError(f"`holidays` must be a list of dates, not {given!r}.")
    days = list(given)
    times = np.array([table.moment("holidays", day, end=False) for day in days])
    texts = [
        table.moment_text("holidays", day) if table.clock.dated else time
        for day, time in zip(days, times.tolist(), strict=True)
    ]
    return texts, np.isin(periods, calendar.periods(times)) if days else None


def _longest(given: object, delays: np.ndarray, weight: np.ndarray, notes: list[Note]) -> int:
    if given is None:
        given = max(1, int(np.quantile(delays, 0.99, weights=np.abs(weight), method="inverted_cdf")))
        message = (
            f"No `max_delay` was given, so it is {plural(given, 'period')}, within which 99% of the reports so far "
            "came. A young series has not yet shown its long delays: give `max_delay` if you know better."
        )
        notes.append(Note("assumption", message))
    if (longest := whole_number("max_delay", given, least=1)) > MOST_DELAY:
        raise DataError(f"`max_delay` is {longest} periods, and the limit is {MOST_DELAY}. Give a longer `step`.")
    return longest


def _window(given: object, longest: int) -> int:
    size = max(longest + 35, 56) if given is None else whole_number("history", given, least=longest + 2)
    if size > MOST_HISTORY:
        raise DataError(f"`history` is {size} periods, and the limit is {MOST_HISTORY}.")
    return size


def _check_history(history: np.ndarray, level: Level, calendar: Calendar, notes: list[Note]) -> None:
    if (below := np.argwhere(np.cumsum(history, axis=1) < 0)).size:
        raise DataError(
            f"By a delay of {below[0, 1]}, more cases with an origin in {calendar.text(below[0, 0])}{for_level(level)} "
            "are withdrawn than were reported. A negative count corrects earlier reports of the same origin."
        )
    seen = np.add.outer(np.arange(len(history)), np.arange(1, history.shape[1])) < len(history)
    pairs = seen & (history[:, :-1] > 0)
    if pairs.sum() >= 20 and history.shape[1] > 3 and np.mean(np.diff(history)[pairs] >= 0) > 0.95:
        message = (
            f"The counts{for_level(level)} hardly ever fall as the delay grows, so they look like running totals. Give "
            "the new cases of each delay, or use Nowcast.from_triangle with cumulative=True."
        )
        notes.append(Note("check_data", message, level=level))


def read_records(data: object, given: Mapping[str, Any]) -> Records:
    columns, notes = _columns_in_their_unit(data, given), []
    table, weight = columns.table, np.nan_to_num(columns.weight)
    ticks, length = _periods(columns, given["step"])
    origin, report = _in_ticks(columns, ticks, given)
    table.raise_problems()
    if not weight.any():
        raise DataError(f"Every count in column {given['weight']!r} is 0 or empty, so there is nothing to fit.")
    last = int(report[weight != 0].max())
    now = last if columns.now is None else int(ticks.of(columns.now))
    end = _end(columns, ticks, length, now, given["event"] is None)
    known = (report < end) & (weight != 0)
    remedy = "Write 0 if nothing was reported. Only cells after `now` may be empty."
    table.problem(np.isnan(columns.weight) & (report < end), given["weight"] or [], "the count is missing", remedy)
    if not (known & (weight > 0)).any():
        table.fail(f"No case was reported by `now` ({given['now']}), or by the last whole period before it.")
    table.raise_problems()
    if (partial := (report >= end) & (report <= now) & (weight != 0)).any():
        cases = plural(weight[partial].sum(), "case")
        notes.append(Note("rows_left_out", f"{cases} reported in the last period, which `now` cuts short: held back."))

    origin, report = (origin - end) // length, (report - end) // length  # the last period is −1
    delay = report - origin
    longest = _longest(given["max_delay"], delay[known], weight[known], notes)
    if (late := known & (delay > longest)).any():
        cases = plural(np.abs(weight[late]).sum(), "case")
        message = f"{cases} with a delay above `max_delay` ({longest}): left out of all fits ({table.rows(late)})."
        notes.append(Note("rows_left_out", message))
    if not (used := known & ~late).any():
        raise DataError(f"Every case reported by `now` has a delay above `max_delay` ({longest}). Raise it.")
    count, size = -int(origin[used].min()), _window(given["history"], longest)
    within_limit("grid points", count, "Correct the earliest origins, or give a longer `step`.")
    calendar = Calendar(ticks, end - count * length, length, count=count)
    window = np.arange(count - size, count + longest)
    weekday = (calendar.first + window + 3 * ticks.clock.dated) % 7 if calendar.daily else None
    holidays, holiday = _holidays(table, given["holidays"], calendar, window)
    if (silent := -1 - int(report[used].max())) > max(longest, 7):
        message = f"Nothing was reported in the last {plural(silent, 'period')} up to `now`. Check that date."
        notes.append(Note("check_data", message))

    histories, eventual = {}, {}
    complete = np.arange(-count, 0) + longest <= max((last - end) // length, -1)
    if last - end >= 0 and (last + 1 - end) % length and columns.cadence is None:  # the table ends within a period
        complete &= np.arange(-count, 0) + longest < (last - end) // length
    for level, rows in table.strata(given["by"]).items():
        if (own := rows & used).any():
            histories[level] = np.zeros((count, longest + 1))
            np.add.at(histories[level], (origin[own] + count, delay[own]), weight[own])
            _check_history(histories[level], level, calendar, notes)
            own = rows & (delay <= longest) & (origin >= -count) & (origin < 0)
            eventual[level] = np.where(complete, np.bincount(origin[own] + count, weight[own], count), np.nan)
    if lost := [level for level in table.strata(given["by"], known) if level not in histories]:
        notes.append(Note("rows_left_out", f"No cases are left for {listing(lost)}, which is not fitted."))
    settled = {"max_delay": longest, "holidays": holidays or None}
    if given["now"] is not None:
        settled["now"] = table.moment_text("now", given["now"])
    triangles = {level: Triangle(history, size, weekday, holiday) for level, history in histories.items()}
    added, left_out = levels_to_add({level: own.sum(axis=1) for level, own in histories.items()})
    return Records(table, triangles, Setup(calendar, eventual), added, settled, notes + left_out)


def long_table(
    data: object, origin: str, delays: Sequence[object] | None, cumulative: bool, given: Mapping[str, Any]
) -> tuple[pd.DataFrame, object]:
    """A wide triangle with the columns `delay` and `count` in place of its own, and its last origin."""
    by = given.get("by")
    if isinstance(data, pd.DataFrame):
        data = (data.reset_index() if origin in data.index.names and origin not in data else data).rename(columns=str)
    if delays is None:
        names = map(str, read_source(data, [origin], given.get("sheet")).frame.columns)
        found = {name: re.fullmatch(r"\D*(\d+)\D*", name) for name in names if name not in (origin, by)}
        numbered = sorted((int(match[1]), name) for name, match in found.items() if match)
        if len(numbered) < 2 or [delay for delay, _ in numbered] != list(range(len(numbered))):
            raise DataError("The columns are not numbered 0, 1, 2 and so on. List them in `delays`, from a delay of 0.")
        delays = [name for _, name in numbered]
    if isinstance(delays, str) or len(delays) < 2:
        raise DataError("`delays` must list two or more columns, from a delay of 0.")
    if {origin, by} & {"delay", "count"}:
        raise DataError("The long table needs the column names 'delay' and 'count'. Rename yours.")
    names = list(map(str, delays))  # type: ignore[assignment]
    reading: dict[str, Any] = {key: given.get(key) for key in READING}
    table = Table(data, column_names(origin=origin, delays=names, by=by), **reading)
    last = int(np.argmax(np.nan_to_num(table.times(origin).left, nan=-np.inf)))
    counts = np.column_stack([table.numbers(name, missing=True, whole=True) for name in names])
    table.strata(by)
    table.raise_problems()
    kept = table.kept()
    long = kept[column_names(origin=origin, by=by)].iloc[np.arange(len(kept)).repeat(len(delays))]
    counts = np.diff(counts, prepend=0) if cumulative else counts
    long = long.assign(delay=np.tile(np.arange(len(delays)), len(kept)), count=counts.ravel())
    # Later errors name a row by its label, which must lead the user to the cell.
    cells = zip(long[origin].astype(str), list(map(str, delays)) * len(kept), strict=True)
    long.index = pd.Index([f"{time} under {name}" for time, name in cells])
    long.attrs = kept.attrs
    return long, kept[origin].iloc[last]
