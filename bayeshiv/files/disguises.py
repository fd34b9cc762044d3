"""Dates that are stored as numbers, and periods that are stored as one of their days."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshiv.errors import listing

from .conventions import Conventions
from .dates import POSSIBLE_FORMATS
from .problems import Problems

#: How rarely true days must fall in a pattern for it to be noted.
_CHANCE = 1e-4


def check_numbers_for_dates(
    problems: Problems, column: str, numbers: np.ndarray, conventions: Conventions, unit: str | None, *, refuse: bool
) -> None:
    """Note a column of times that was read as numbers but looks like dates, or `refuse` one that clearly does."""
    if not np.any(np.isfinite(numbers) & (numbers > 1900)):
        return
    values = numbers[np.isfinite(numbers)]
    low, high = values.min(), values.max()
    if low <= 1900 and high <= 100_000:
        return
    values = np.unique(values)
    if conventions.date_format is None and high > 100_000 and (advice := conventions.format_advice(column)):
        report = problems.cells if refuse else problems.doubt
        report(np.isfinite(numbers), [column], "these numbers look like dates", advice)
        return
    whole = not np.any(values % 1)
    read = f"Column {column!r} was read as numbers of {unit or 'time units'}, but they look like"
    months = np.round(values % 1 * 100, 6)
    advice = conventions.format_advice(column, POSSIBLE_FORMATS) if whole and low > 10_000 else None
    # Numbers of five digits fit some format easily, and are more often day numbers.
    if advice and (high > 60_000 or 0.4 ** len(values) < _CHANCE or unit == "quarters"):
        problems.note(f"{read} dates. {advice}")
    elif low > 1e7:
        problems.note(f"{read} dates, or a computer's count of seconds. If they are either, save them as dates.")
    # Calendar years × 12 reach 26,400. As days, day numbers are off only in being instants and not whole days.
    elif low > (26_400 if unit == "months" else 20_000) and high < 60_000 and (whole or unit not in ("days", "hours")):
        sentence = f'{read} Excel\'s day numbers. If they are dates, give `date_format` as "excel".'
        (problems.add if unit == "years" else problems.note)(sentence)
    elif whole and low > 3_000 and high <= 30_000 and unit in (None, "years", "quarters", "weeks"):
        problems.note(
            f"{read} the day numbers of R (from 1970) or of Stata and SAS (from 1960). If they are dates, save them "
            "as dates."
        )
    elif low > 1900 and high < 2100 and np.isin(months, np.arange(1, 54)).all() and _are_codes(values, months):
        kind, form = ("month", "%Y.%m") if months.max() <= 12 else ("week", "%G.%V")
        if np.isin(months, [10, 20, 30, 40]).all():
            kind, form = "quarter", "%Y.%q"
        problems.note(f'{read} a year and its {kind}. If they are, give `date_format` as "{form}".')


def _are_codes(values: np.ndarray, hundredths: np.ndarray) -> bool:
    """Whether years with a fraction would hardly all, over several years, keep to so early a part of each."""
    return np.ptp(np.floor(values)) > 0 and (max(hundredths.max(), 12) / 100) ** len(values) < _CHANCE


def _alike(days: pd.DatetimeIndex, places: pd.Index, choices: int) -> pd.DatetimeIndex:
    """The days at the commonest of so many places, if they are nine in ten and too many for chance; or else none."""
    usual = days[places == np.bincount(places, minlength=1).argmax()]
    is_rule = len(usual) >= 0.9 * len(days) and float(choices) ** (1 - len(usual)) < _CHANCE
    return usual if is_rule else days[:0]


def note_years(problems: Problems, column: str, values: np.ndarray) -> None:
    years = values[np.isfinite(values)]
    if np.all((years > 1900) & (years < 2100)) and not np.any(years % 1) and len(np.unique(years)) > 2:
        problems.note(
            f"Column {column!r} holds whole years, and each was read as the instant at which it starts. If each stands "
            'for its whole year, give `date_format` as "%Y".'
        )


def note_periods_named_by_a_day(
    problems: Problems, columns: Sequence[str], starts: np.ndarray, ends: np.ndarray, as_points: bool
) -> None:
    """Note days that all have one place in their week, month, quarter or year.

    The ends have a row for each column. A model that takes times `as_points` gains nothing from a period.
    """
    is_day = ends - starts == np.timedelta64(1, "D")
    widths = (starts[-1] - starts[0])[is_day.all(axis=0)] / np.timedelta64(1, "D")
    # Windows from the start of one period to the start of the next already say what they mean.
    if widths.size and widths.min() > 0 and np.ptp(widths) <= 3:
        return
    days = pd.DatetimeIndex(np.unique(starts[is_day]))
    usual = max(_alike(days, days.day, 30), _alike(days, days.days_in_month - days.day, 30), key=len)
    if len(usual):
        period = "year" if usual.month.nunique() == 1 else "quarter" if (usual.month % 3).nunique() == 1 else "month"
        in_month = "the last day" if usual.is_month_end.all() else f"day {usual.day[0]}"
        place = f"{in_month} of {usual.month_name()[0] if period == 'year' else 'a month'}"
    elif len(usual := _alike(days, days.day_of_week, 7)):
        period, place = "week", f"a {usual.day_name()[0]}"
    else:
        return
    if len(usual) < len(days):
        place += f", apart from {problems.rows((is_day & ~np.isin(starts, usual.to_numpy())).any(axis=0), columns)}"
    example = {"week": "2020-W14", "month": "2020-03", "quarter": "2020Q1", "year": "2020-01-01/2020-12-31"}[period]
    remedy = (
        f"the gaps between times may be wrong by up to a {period}, which the fit does not allow for. Give the true "
        "days if you have them"
        if as_points
        else f"write it as a period such as {example}, or give the {period}'s first and last days as a pair of columns"
    )
    problems.note(
        f"Every date in column{'s' * (len(columns) > 1)} {listing(map(repr, columns))} is {place}, and was read as "
        f"that one day. If each stands for its {period}, {remedy}."
    )
